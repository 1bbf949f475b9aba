//! A stretch of a path, prepared for sweeping.

use std::ops::Range;

use crate::staircase::Staircase;
use crate::{Axis, AxisPath, Bounds, Endpoint, Path, PerAxis, Region, Tick, Window};

/// The steps from `enter` up to, but not including, `exit`, counted from the start of a leg.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// The first step inside.
    pub enter: u32,
    /// The first step after that.
    pub exit: u32,
}

/// Consecutive steps of a path, few enough to hold in memory.
#[derive(Debug)]
pub struct Leg {
    steps: Range<u64>,
    windows: PerAxis<Vec<Window>>,
    /// The steps at which no axis's window is empty.
    pub(crate) alive: Span,
    /// Covers the window at every step.
    pub(crate) hull: Region,
    core: Region,
    pub(crate) walls: Vec<Wall>,
}

/// A side of the window's region that moves during a leg.
#[derive(Debug)]
pub(crate) struct Wall {
    pub endpoint: Endpoint,
    /// The times that this wall never shuts out.
    pub clear: Bounds,
    /// Whether passing a row lets it in, rather than shutting it out.
    pub admits: bool,
    /// The step at which the wall passes each time.
    pub passes: Staircase,
}

impl Leg {
    pub(crate) fn new(path: &Path, steps: Range<u64>, windows: PerAxis<Vec<Window>>) -> Self {
        let is_alive = |at: &u32| {
            Axis::BOTH.iter().all(|&axis| match path.axes[axis] {
                AxisPath::Sliding { closed, .. } => {
                    !windows[axis][*at as usize].instants(closed).is_empty()
                }
                AxisPath::All | AxisPath::Current => true,
            })
        };
        // Calendar paces can empty a window and fill it again. A leg stops short of that, so that
        // each row still has one span.
        let asked = (steps.end - steps.start) as u32;
        let enter = (0..asked).find(is_alive).unwrap_or(asked);
        let exit = (enter..asked).find(|at| !is_alive(at)).unwrap_or(asked);
        let len = (exit..asked).find(is_alive).unwrap_or(asked);

        let (mut hull, mut core, mut walls) = (Region::EMPTY, Region::EMPTY, Vec::new());
        for axis in Axis::BOTH.into_iter().filter(|_| enter < exit) {
            let alive = windows[axis].get(enter as usize..exit as usize).unwrap_or_default();
            let limits = |window: Option<Window>| path.axes[axis].limits(window);
            let (first, last) = (limits(alive.first().copied()), limits(alive.last().copied()));
            // Each limit keeps its distance from one edge. Nudging the start shows which.
            let nudged =
                limits(alive.first().map(|window| Window { start: window.start - 1, ..*window }));
            for (side, endpoint) in Endpoint::of(axis).into_iter().enumerate() {
                let (first, last, nudged) = (first[side], last[side], nudged[side]);
                hull[endpoint] = first.hull(last);
                core[endpoint] = first.intersect(last);
                let stairs = |position: Tick, follows_start: bool| {
                    let edge =
                        |window: &Window| if follows_start { window.start } else { window.end };
                    let distance = position - edge(&alive[0]);
                    Staircase::new(
                        enter,
                        alive.iter().map(|window| edge(window) + distance).collect(),
                    )
                };
                if first.min != last.min {
                    let (clear, admits) =
                        (Bounds::at_least(core[endpoint].min), last.min < first.min);
                    walls.push(Wall {
                        endpoint,
                        clear,
                        admits,
                        passes: stairs(first.min, nudged.min != first.min),
                    });
                }
                if first.max != last.max {
                    let (clear, admits) =
                        (Bounds::at_most(core[endpoint].max), last.max > first.max);
                    walls.push(Wall {
                        endpoint,
                        clear,
                        admits,
                        passes: stairs(first.max + 1, nudged.max != first.max),
                    });
                }
            }
        }
        if exit - enter < len {
            core = Region::EMPTY;
        }
        let steps = steps.start..steps.start + u64::from(len);
        Self { steps, windows, alive: Span { enter, exit }, hull, core, walls }
    }

    /// The path's steps that the leg covers.
    pub fn steps(&self) -> Range<u64> {
        self.steps.clone()
    }

    /// All of the leg's steps.
    pub fn span(&self) -> Span {
        Span { enter: 0, exit: (self.steps.end - self.steps.start) as u32 }
    }

    /// The window on `axis` at each step. It is empty for an axis with no window.
    pub fn windows(&self, axis: Axis) -> &[Window] {
        &self.windows[axis]
    }

    /// The rows that are in the window at every step.
    pub fn core(&self) -> &Region {
        &self.core
    }

    /// A region that holds every row that is in the window at any step.
    pub fn hull(&self) -> &Region {
        &self.hull
    }

    /// About how much memory the leg holds.
    pub fn heap_bytes(&self) -> usize {
        let windows = self.windows.system.len() + self.windows.application.len();
        let stairs = self.walls.len() * self.span().exit as usize;
        windows * size_of::<Window>() + stairs * (size_of::<Tick>() + size_of::<u32>())
    }
}
