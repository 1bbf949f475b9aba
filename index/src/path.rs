//! Where the window is at each step.

use std::any::Any;
use std::fmt::Debug;
use std::ops::Range;
use std::sync::Arc;

use crate::{Axis, Bounds, Closed, Endpoint, Match, OPEN, PerAxis, Region, Tick, Window};

/// One axis's window after any number of slides.
///
/// Each edge must move one way only, or stand still.
pub trait Track: Any + Debug + Send + Sync {
    /// The window after `slides` slides, or `None` once an edge has left the axis.
    fn window(&self, slides: u64) -> Option<Window>;

    /// The windows for a range of slides, none of which has left the axis.
    fn windows(&self, slides: Range<u64>) -> Vec<Window>;
}

/// A track whose edges move a fixed number of ticks at each slide.
#[derive(Clone, Copy, Debug)]
pub struct EvenTrack {
    /// The first window's start.
    pub start: Tick,
    /// The first window's length.
    pub range: i128,
    /// How far a slide moves the start.
    pub start_slide: i128,
    /// How far a slide moves the end.
    pub end_slide: i128,
    /// Where edges may lie.
    pub axis: Bounds,
}

impl Track for EvenTrack {
    fn window(&self, slides: u64) -> Option<Window> {
        let edge = |offset: i128, slide: i128| {
            let moved = slide.checked_mul(slides.into())?.checked_add(offset)?;
            let tick = Tick::try_from(moved.checked_add(self.start.into())?).ok()?;
            self.axis.contains(tick).then_some(tick)
        };
        Some(Window { start: edge(0, self.start_slide)?, end: edge(self.range, self.end_slide)? })
    }

    fn windows(&self, slides: Range<u64>) -> Vec<Window> {
        let Some(first) = self.window(slides.start) else { return Vec::new() };
        // Every edge fits a tick, so arithmetic that wraps on the way still arrives there.
        let edge = |first: Tick, slide: i128, made: u64| {
            first.wrapping_add((slide as Tick).wrapping_mul(made as Tick))
        };
        let window = |made| Window {
            start: edge(first.start, self.start_slide, made),
            end: edge(first.end, self.end_slide, made),
        };
        (0..slides.end - slides.start).map(window).collect()
    }
}

/// What a path asks of one axis.
#[derive(Clone, Debug)]
pub enum AxisPath {
    /// Every period matches.
    All,
    /// Periods that have not ended match.
    Current,
    /// Periods that pass every one of `matches` against a moving window.
    Sliding {
        /// The window's edges.
        track: Arc<dyn Track>,
        /// Which edges belong to the window.
        closed: Closed,
        /// The tests of a period against the window.
        matches: Vec<Match>,
    },
}

impl AxisPath {
    /// What a period's start and end must satisfy at `window`, which is not empty.
    pub(crate) fn limits(&self, window: Option<Window>) -> [Bounds; 2] {
        match (self, window) {
            (Self::Current, _) => [Bounds::ALL, Bounds::exactly(OPEN)],
            (Self::Sliding { closed, matches, .. }, Some(window)) => {
                matches.iter().fold([Bounds::ALL; 2], |[from, to], test| {
                    let limits = test.limits(window.instants(*closed));
                    [from.intersect(limits[0]), to.intersect(limits[1])]
                })
            }
            _ => [Bounds::ALL; 2],
        }
    }
}

/// How many slides each axis makes in its turn. System time goes first.
pub type Ratio = PerAxis<u32>;

/// The window on both axes at every step of a query.
#[derive(Clone, Debug)]
pub struct Path {
    /// Each axis's window.
    pub axes: PerAxis<AxisPath>,
    /// The turns that the axes take, of which one at least is not zero. `None` moves both at
    /// every step.
    pub ratio: Option<Ratio>,
    /// How many steps there are. No edge leaves its axis within them.
    pub steps: u64,
}

impl Path {
    /// How many slides `axis` has made at `step`.
    pub fn slides_at(&self, axis: Axis, step: u64) -> u64 {
        let Some(ratio) = self.ratio else { return step };
        let (system, application) = (u64::from(ratio.system), u64::from(ratio.application));
        let (rounds, turn) = (step / (system + application), step % (system + application));
        match axis {
            Axis::System => rounds * system + turn.min(system),
            Axis::Application => rounds * application + turn.saturating_sub(system),
        }
    }

    /// The window on `axis` at `step`, if that axis has one and it has not left the axis.
    pub fn window(&self, axis: Axis, step: u64) -> Option<Window> {
        match &self.axes[axis] {
            AxisPath::Sliding { track, .. } => track.window(self.slides_at(axis, step)),
            AxisPath::All | AxisPath::Current => None,
        }
    }

    /// A region that holds every row that is in the window at one of `steps`, which must not be empty.
    pub fn hull(&self, steps: Range<u64>) -> Region {
        let mut hull = Region::ALL;
        for axis in Axis::BOTH {
            let [from, to] = Endpoint::of(axis);
            let ends = self.window(axis, steps.start).zip(self.window(axis, steps.end - 1));
            let (AxisPath::Sliding { closed, matches, .. }, Some(ends)) = (&self.axes[axis], ends)
            else {
                [hull[from], hull[to]] = self.axes[axis].limits(None);
                continue;
            };
            // Each match's bounds move one way, which the tighter of two matches' need not.
            for test in matches {
                let [first, last] = [ends.0, ends.1].map(|it| test.limits(it.instants(*closed)));
                hull[from] = hull[from].intersect(first[0].hull(last[0]));
                hull[to] = hull[to].intersect(first[1].hull(last[1]));
            }
        }
        hull
    }

    pub(crate) fn windows(&self, axis: Axis, steps: Range<u64>) -> Vec<Window> {
        let AxisPath::Sliding { track, .. } = &self.axes[axis] else { return Vec::new() };
        let first = self.slides_at(axis, steps.start);
        let windows = track.windows(first..self.slides_at(axis, steps.end - 1) + 1);
        let Some(ratio) = self.ratio else { return windows };
        let round = u64::from(ratio.system) + u64::from(ratio.application);
        let (mut turn, mut made) = (steps.start % round, 0);
        let next = |_| {
            let window = windows[made];
            made += usize::from((turn < u64::from(ratio.system)) == (axis == Axis::System));
            turn = if turn + 1 == round { 0 } else { turn + 1 };
            window
        };
        steps.map(next).collect()
    }
}

/// The first of `steps` that passes `test`, or their end. Once it passes, `test` must keep passing.
pub fn first_where(steps: Range<u64>, mut test: impl FnMut(u64) -> bool) -> u64 {
    let (mut low, mut high) = (steps.start, steps.end.max(steps.start));
    while low < high {
        let middle = low + (high - low) / 2;
        if test(middle) { high = middle } else { low = middle + 1 }
    }
    low
}
