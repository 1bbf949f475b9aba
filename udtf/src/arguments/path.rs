//! Turns the arguments into a path, and finds where it ends.

use std::sync::Arc;

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::Expr;
use datafusion_bitemporal_index::{
    Axis, AxisPath, Bounds, Endpoint, Path, PerAxis, Ratio, first_where,
};
use datafusion_bitemporal_physical::{Details, Follow};
use datafusion_bitemporal_table::{Snapshot, SnapshotSource, Zone, whole_number};

use super::axis::{ResolvedAxis, resolve_axis};
use super::follow::follow;
use super::registry::name_on;
use super::words::bad_ratio;
use super::{Arguments, Constants, Matching};
use crate::Settings;

/// More commits than a table will ever have.
const ENDLESS: u64 = 1 << 62;

/// A path, and what `EXPLAIN` says of it.
pub(crate) struct ResolvedPath {
    pub path: Path,
    pub follow: Option<Follow>,
    pub details: Details,
}

/// The table as indexed by the application period that `app_period` names.
pub(crate) fn choose_period(arguments: &Arguments, table: Arc<Snapshot>) -> Result<Arc<Snapshot>> {
    let Some(name) = &arguments.app_period else { return Ok(table) };
    let periods = || table.periods().filter(|period| period.layout().periods.application.is_some());
    table.period_named(name).cloned().ok_or_else(|| {
        let known: Vec<_> = periods().map(|period| format!("'{}'", period.layout().period_name)).collect();
        plan_datafusion_err!(
            "app_period is '{name}', but the table's application periods are [{}]: choose one, or load it with 'bitemporal.period.{name}'",
            known.join(", ")
        )
    })
}

/// Whether the path takes a start or an end from the data.
pub(crate) fn needs_times(arguments: &Arguments) -> bool {
    let axes = Axis::BOTH.map(|axis| &arguments.axes[axis]);
    let lacks_start = Axis::BOTH.into_iter().zip(axes).any(|(axis, given)| {
        given.start.is_none()
            && given.matches != Some(Matching::All)
            && given.first_given(axis, true).is_some()
    });
    let slides = axes.iter().any(|given| given.slide.is_some() || given.start_slide.is_some());
    lacks_start
        || slides && arguments.slides.is_none() && axes.iter().all(|given| given.until.is_none())
}

/// `times` are the input's first and last on each axis. Only a bitemporal table has a `source`.
pub(crate) fn resolve_path(
    arguments: &Arguments,
    source: Option<&Arc<dyn SnapshotSource>>,
    snapshot: &Snapshot,
    times: PerAxis<Bounds>,
    constants: Constants,
    mut details: Details,
) -> Result<ResolvedPath> {
    let zone = arguments.time_zone.as_deref().map(str::parse::<Zone>).transpose()?;
    let follow = follow(arguments, source, snapshot, times.application, zone.as_ref(), constants)?;
    let axes = PerAxis::try_from_fn(|axis| match (axis, &follow) {
        (Axis::System, Some(_)) => Ok(ResolvedAxis::still(AxisPath::Current, "each commit")),
        _ => {
            resolve_axis(axis, arguments, snapshot.layout(), times[axis], zone.as_ref(), constants)
        }
    })?;
    let ratio = arguments.ratio.map(|ratio| check_ratio(ratio, &axes)).transpose()?;
    let slides =
        arguments.slides.as_ref().map(|slides| read_slides(slides, constants)).transpose()?;

    let mut path = Path { axes: PerAxis::from_fn(|axis| axes[axis].path.clone()), ratio, steps: 0 };
    let max_steps = Settings::of(constants.options).max_steps;
    path.steps = match follow {
        Some(_) => {
            let has_left =
                |step| axes.application.slides() && path.window(Axis::Application, step).is_none();
            count_steps(&path, &axes, slides.or(Some(ENDLESS)), first_where(1..ENDLESS, has_left))
        }
        None => count_steps(&path, &axes, slides, max_steps + 1),
    };
    check_range(&path, snapshot)?;
    if path.steps > max_steps && follow.is_none() {
        return plan_err!(
            "the path has more than {max_steps} steps: use a longer slide, end it with slides, sys_until or app_until, \
             or raise bitemporal.max_steps"
        );
    }
    if !snapshot.layout().history {
        check_only_present(&path, snapshot)?;
    }

    for axis in Axis::BOTH.into_iter().filter(|&axis| snapshot.layout().periods[axis].is_some()) {
        details.add(axis.prefix(), &axes[axis].description);
    }
    if arguments.month_end {
        details.add("month_end", true);
    }
    if arguments.app_period.is_some() {
        details.add("app_period", &snapshot.layout().period_name);
    }
    if let Some(ratio) = ratio {
        details.add("ratio", format_args!("{}:{}", ratio.system, ratio.application));
    }
    Ok(ResolvedPath { path, follow, details })
}

fn check_ratio(ratio: Ratio, axes: &PerAxis<ResolvedAxis>) -> Result<Ratio> {
    let text = format!("{}:{}", ratio.system, ratio.application);
    if ratio == Ratio::default() {
        return Err(bad_ratio("ratio", &text));
    }
    for axis in Axis::BOTH {
        if ratio[axis] > 0 && !axes[axis].slides() {
            let slide = name_on(axis, "slide");
            return plan_err!(
                "ratio '{text}' slides {} time, so it needs {slide}, or a 0 on that side",
                axis.name()
            );
        }
        if ratio[axis] == 0 && axes[axis].until.is_some() {
            return plan_err!(
                "ratio '{text}' never slides {} time: leave out {}",
                axis.name(),
                name_on(axis, "until")
            );
        }
    }
    Ok(ratio)
}

fn read_slides(expr: &Expr, constants: Constants) -> Result<u64> {
    let value = constants.value("slides", expr, &Zone::default())?;
    match whole_number(&value) {
        Some(slides @ 0..) => Ok(slides.try_into().unwrap_or(u64::MAX)),
        _ => plan_err!("slides must be a whole number, 0 or more, but it is {value}"),
    }
}

/// How many steps the path has, or `limit` if that is fewer. A window that has left its axis is
/// past everything.
fn count_steps(path: &Path, axes: &PerAxis<ResolvedAxis>, slides: Option<u64>, limit: u64) -> u64 {
    let asked = slides.map(|slides| slides.saturating_add(1).min(limit));
    if Axis::BOTH.iter().any(|&axis| axes[axis].until.is_some()) {
        let is_past = |axis: Axis, step| {
            axes[axis].until.is_some()
                && path.window(axis, step).is_none_or(|window| axes[axis].is_past_until(window))
        };
        return first_where(0..asked.unwrap_or(limit), |step| {
            Axis::BOTH.iter().any(|&axis| is_past(axis, step))
        });
    }
    asked.unwrap_or_else(|| {
        let moves =
            |axis: Axis| axes[axis].slides() && path.ratio.is_none_or(|ratio| ratio[axis] > 0);
        let is_done = |axis: Axis, step| {
            !moves(axis) || path.window(axis, step).is_none_or(|w| axes[axis].has_arrived(w))
        };
        first_where(0..limit - 1, |step| Axis::BOTH.iter().all(|&axis| is_done(axis, step))) + 1
    })
}

fn check_range(path: &Path, snapshot: &Snapshot) -> Result<()> {
    for axis in Axis::BOTH {
        let (AxisPath::Sliding { .. }, Some(period)) =
            (&path.axes[axis], &snapshot.layout().periods[axis])
        else {
            continue;
        };
        let is_outside = |step| path.window(axis, step).is_none();
        if is_outside(0) || is_outside(path.steps.saturating_sub(1)) {
            let step = if is_outside(0) { 0 } else { first_where(0..path.steps, is_outside) };
            let [start, range, slide, until] =
                ["start", "range", "slide", "until"].map(|suffix| name_on(axis, suffix));
            return plan_err!(
                "at step {step} the {} window leaves the range of {}: change {start}, {range} or {slide}, \
                 or end the path sooner with slides or {until}",
                axis.name(),
                period.time.data_type()
            );
        }
    }
    Ok(())
}

/// Refuses a path that a row that is no longer current could match.
fn check_only_present(path: &Path, snapshot: &Snapshot) -> Result<()> {
    let Some(period) = &snapshot.layout().periods.system else { return Ok(()) };
    let latest = snapshot.times(Axis::System).max;
    let asks_for_past = |step: u64| {
        let ends = path.chunk(step..step + 1).hull()[Endpoint::SystemTo];
        !ends.is_empty() && ends.min <= latest
    };
    // The bound moves one way, so it is least at the first or the last step with a window.
    let last = first_where(0..path.steps, |step| path.chunk(step..step + 1).hull().is_empty())
        .saturating_sub(1);
    if path.steps > 0 && (asks_for_past(0) || asks_for_past(last)) {
        return plan_err!(
            "this table was loaded with history = false, so its system window must match with 'at_end' or 'covers' \
             and end at {} or later: leave out the sys_ arguments, or load the table with history",
            period.time.show(latest)
        );
    }
    Ok(())
}
