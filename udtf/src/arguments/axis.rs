//! Turns one axis's arguments into its part of a path.

use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::logical_expr::Expr;
use datafusion_bitemporal_index::{Axis, AxisPath, Bounds, Closed, Match, Tick, Window};
use datafusion_bitemporal_table::{Layout, Length, TimeType, Zone};

use super::Constants;
use super::registry::{Arguments, AxisArguments, name_on};
use super::words::{MATCH_CHOICES, Matching, closed_name, match_name};

/// One axis's window, and what tells when it has gone far enough.
pub(super) struct ResolvedAxis {
    pub path: AxisPath,
    /// The signs of the paces of the window's start and end.
    pub directions: [i128; 2],
    pub until: Option<Tick>,
    /// The axis's first and last finite times.
    times: Bounds,
    pub description: String,
}

impl ResolvedAxis {
    pub fn still(path: AxisPath, description: &str) -> Self {
        Self {
            path,
            directions: [0; 2],
            until: None,
            times: Bounds::EMPTY,
            description: description.to_owned(),
        }
    }

    pub fn slides(&self) -> bool {
        self.directions != [0; 2]
    }

    /// Whether `window` has reached the last time in the data, or the first going backward.
    pub fn has_arrived(&self, window: Window) -> bool {
        let AxisPath::Sliding { closed, .. } = self.path else { return true };
        let Bounds { min: first, max: last } = window.instants(closed);
        match self.directions {
            _ if self.times.is_empty() => true,
            [_, 1] => last >= self.times.max,
            [1, 0] => first >= self.times.max,
            [-1, _] => first <= self.times.min,
            _ => last <= self.times.min,
        }
    }

    pub fn is_past_until(&self, window: Window) -> bool {
        self.until.is_some_and(|until| {
            (i128::from(window.end) - i128::from(until)).signum() == self.directions[1]
        })
    }
}

pub(super) struct AxisReader<'a> {
    pub axis: Axis,
    pub arguments: &'a AxisArguments,
    pub constants: Constants<'a>,
    pub time: &'a TimeType,
    pub zone: &'a Zone,
    pub month_end: bool,
}

pub(super) fn resolve_axis(
    axis: Axis,
    all: &Arguments,
    layout: &Layout,
    times: Bounds,
    zone: Option<&Zone>,
    constants: Constants,
) -> Result<ResolvedAxis> {
    let (arguments, month_end) = (&all.axes[axis], all.month_end);
    let Some(first_given) = arguments.first_given(axis, true) else {
        return Ok(match axis {
            Axis::System => ResolvedAxis::still(AxisPath::Current, "current"),
            Axis::Application => ResolvedAxis::still(AxisPath::All, "all"),
        });
    };
    let Some(period) = &layout.periods[axis] else {
        return plan_err!(
            "{first_given} needs {0} time, which this table lacks: leave it out, or give it {0}_time",
            axis.name()
        );
    };
    let zone = zone.unwrap_or(period.time.zone());
    AxisReader { axis, arguments, constants, time: &period.time, zone, month_end }.resolve(times)
}

impl AxisReader<'_> {
    fn name(&self, suffix: &str) -> String {
        name_on(self.axis, suffix)
    }

    pub fn read<T>(
        &self,
        suffix: &str,
        argument: &Option<Expr>,
        convert: fn(&TimeType, &str, &ScalarValue, &Zone) -> Result<T>,
    ) -> Result<Option<T>> {
        let name = self.name(suffix);
        let value = argument
            .as_ref()
            .map(|expr| self.constants.value(&name, expr, self.zone))
            .transpose()?;
        value.map(|value| convert(self.time, &name, &value, self.zone)).transpose()
    }

    /// Which ends belong to a window of this range.
    pub fn closed(&self, range: Length) -> Result<Closed> {
        let closed = self.arguments.closed.unwrap_or_default();
        if closed != Closed::Both && range.signum() == 0 {
            let (name, range) = (self.name("closed"), self.name("range"));
            return plan_err!(
                "{name} => '{}' needs a {range} of one tick or more, or the window is empty",
                closed_name(closed)
            );
        }
        Ok(closed)
    }

    pub fn matches(&self, is_instant: bool) -> Result<Vec<Match>> {
        let name = self.name("match");
        match &self.arguments.matches {
            Some(Matching::Tests(tests)) if !tests.is_empty() => Ok(tests.clone()),
            Some(_) => plan_err!("{name} holds no test, but must be {MATCH_CHOICES}"),
            None if is_instant => Ok(vec![Match::AtEnd]),
            None => plan_err!(
                "{name} is needed, because the window is longer than an instant: give {MATCH_CHOICES}"
            ),
        }
    }

    fn resolve(&self, times: Bounds) -> Result<ResolvedAxis> {
        let Self { arguments, time, zone, .. } = *self;
        if arguments.matches == Some(Matching::All) {
            return match arguments.first_given(self.axis, false) {
                Some(other) => {
                    plan_err!("{} => 'all' has no window: leave out {other}", self.name("match"))
                }
                None => Ok(ResolvedAxis::still(AxisPath::All, "all")),
            };
        }
        let range = self.read("range", &arguments.range, TimeType::range_of)?.unwrap_or_default();
        let slide = self.read("slide", &arguments.slide, TimeType::slide_of)?.unwrap_or_default();
        let start_slide =
            self.read("start_slide", &arguments.start_slide, TimeType::slide_of)?.unwrap_or(slide);
        let start = self.read("start", &arguments.start, TimeType::tick_of)?;
        let until = self.read("until", &arguments.until, TimeType::tick_of)?;
        let closed = self.closed(range)?;
        if until.is_some() && slide.signum() == 0 {
            return plan_err!(
                "{} needs {}, or the window's end never gets there",
                self.name("until"),
                self.name("slide")
            );
        }
        let matches = self.matches(is_instant(range, closed) && start_slide == slide)?;

        let directions = [start_slide.signum(), slide.signum()];
        let default_start =
            if matches!(directions, [_, -1] | [-1, 0]) { times.max } else { times.min };
        let Some(start) = start.or((!times.is_empty()).then_some(default_start)) else {
            // No row can match and there is no time to start from, so the window's edges are NULL.
            return Ok(ResolvedAxis {
                directions,
                ..ResolvedAxis::still(AxisPath::All, "no data")
            });
        };
        let track = time.track(start, range, [start_slide, slide], zone, self.month_end);
        let show = |window: Window| {
            let (open, close) = (
                if closed == Closed::Right { '(' } else { '[' },
                if closed == Closed::Left { ')' } else { ']' },
            );
            format!("{open}{}, {}{close}", time.show(window.start), time.show(window.end))
        };
        let mut description = matches.iter().copied().map(match_name).collect::<Vec<_>>().join(",");
        description.extend(track.window(0).map(|first| format!(" {}", show(first))));
        description.extend(
            track
                .window(1)
                .filter(|_| directions != [0; 2])
                .map(|next| format!(" then {}", show(next))),
        );
        Ok(ResolvedAxis {
            path: AxisPath::Sliding { track, closed, matches },
            directions,
            until,
            times,
            description,
        })
    }
}

pub(super) fn is_instant(range: Length, closed: Closed) -> bool {
    range == if closed == Closed::Both { Length::default() } else { Length::TICK }
}
