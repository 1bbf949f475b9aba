//! A stretch of a path, prepared for sweeping.

use std::ops::Range;

use crate::step_lookup::StepLookup;
use crate::{Axis, AxisPath, Bounds, Endpoint, Path, PerAxis, Period, Region, Tick, Window};

/// The steps from `enter` up to, but not including, `exit`, counted from the start of a chunk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// The first step inside.
    pub enter: u32,
    /// The first step after `enter` that is outside.
    pub exit: u32,
}

/// Rows, each with the steps at which it is in the window.
#[derive(Debug, Default)]
pub struct SpannedRows {
    /// The rows or their slots, in no order.
    pub rows: Vec<u32>,
    /// The span of each row.
    pub spans: Vec<Span>,
}

impl SpannedRows {
    pub(crate) fn reserve(&mut self, more: usize) {
        self.rows.reserve(more);
        self.spans.reserve(more);
    }

    /// The same in order of row. The rows are distinct, and below `limit`.
    pub fn sorted(self, limit: usize) -> Self {
        if self.rows.len() < limit / 512 {
            let mut pairs: Vec<_> = self.rows.into_iter().zip(self.spans).collect();
            pairs.sort_unstable_by_key(|&(row, _)| row);
            let (rows, spans) = pairs.into_iter().unzip();
            return Self { rows, spans };
        }
        // A row's place is its rank in a bitmap of them all, which stays in the cache.
        let mut bits = vec![0_u64; limit.div_ceil(64)];
        self.rows.iter().for_each(|&row| bits[row as usize / 64] |= 1 << (row % 64));
        let ranks: Vec<u32> = bits
            .iter()
            .scan(0, |sum, word| Some(std::mem::replace(sum, *sum + word.count_ones())))
            .collect();
        let (mut rows, mut spans) =
            (vec![0; self.rows.len()], vec![Span::default(); self.rows.len()]);
        for (row, span) in self.rows.into_iter().zip(self.spans) {
            let word = row as usize / 64;
            let place = ranks[word] + (bits[word] & ((1 << (row % 64)) - 1)).count_ones();
            (rows[place as usize], spans[place as usize]) = (row, span);
        }
        Self { rows, spans }
    }
}

/// Consecutive steps of a path, few enough to hold in memory, prepared for the sweep.
///
/// The sweep visits rows, not steps. At each step the window is a `Region`: bounds on a row's four
/// times. Each bound moves one way only, so a row is inside for one unbroken `Span` of steps, which
/// follows from the row's own times:
///
/// 1. The regions of the first and last steps give the *hull*, which covers every step's region,
///    and the *core*, which every step's region covers.
/// 2. A row outside the hull is never in the window, and a row in the core always is. Neither
///    needs a span worked out: `Bisw::slots_in` finds the core's rows, and `Bisw::changes` those
///    between the core and the hull.
/// 3. Each bound that moves is a `MovingBound`, whose `StepLookup` gives the step at which it
///    passes a time. A bound that widens the region lets rows in, and one that narrows it shuts
///    them out.
/// 4. A row enters at the latest step that lets it in, and exits at the earliest that shuts it
///    out. If that leaves no step, the window has jumped over the row.
///
/// For example, take four tumbling windows of 10 ticks, closed on the left, and the periods
/// `[from, to)` that overlap them:
///
/// ```text
///   step          0         1          2          3
///   window        [0, 10)   [10, 20)   [20, 30)   [30, 40)
///   from <=       9         19         29         39          lets rows in
///   to >=         1         11         21         31          shuts rows out
///
///   hull: from <= 39 and to >= 1        core: from <= 9 and to >= 31
///
///   period        let in at   shut out at   span
///   [5, 25)       0           3             0..3
///   [12, 18)      1           2             1..2
///   [20, open)    2           never         2..4
///   [2, 50)       in the core               0..4
///   [45, 60)      outside the hull          none
/// ```
///
/// So a row costs at most one lookup for each moving bound, however many steps it stays for.
#[derive(Debug)]
pub struct StepChunk {
    steps: Range<u64>,
    windows: PerAxis<Vec<Window>>,
    /// The steps at which no axis's window is empty.
    pub(crate) alive: Span,
    /// A region that covers the window at every step.
    pub(crate) hull: Region,
    core: Region,
    pub(crate) moving_bounds: Vec<MovingBound>,
}

/// A side of the window's region that moves during a chunk.
#[derive(Debug)]
pub(crate) struct MovingBound {
    pub endpoint: Endpoint,
    /// The times that this bound never shuts out.
    pub clear: Bounds,
    /// Whether passing a row lets it in, rather than shutting it out.
    pub admits: bool,
    /// The step at which the bound passes each time.
    pub passes: StepLookup,
}

impl MovingBound {
    /// Shortens a row's `span` to begin or end at the step when the bound passes its `time`.
    #[inline(always)]
    pub fn narrow(&self, span: &mut Span, time: Tick) {
        let step = self.passes.step(time);
        match self.admits {
            true => span.enter = span.enter.max(step),
            false => span.exit = span.exit.min(step),
        }
    }
}

impl Path {
    /// A chunk over `steps`, which must not be empty. It may stop early, but not before its third
    /// step.
    pub fn chunk(&self, steps: Range<u64>) -> StepChunk {
        StepChunk::new(
            self,
            steps.clone(),
            PerAxis::from_fn(|axis| self.windows(axis, steps.clone())),
        )
    }
}

impl StepChunk {
    fn new(path: &Path, steps: Range<u64>, windows: PerAxis<Vec<Window>>) -> Self {
        let is_alive = |at: &u32| {
            Axis::BOTH.iter().all(|&axis| match path.axes[axis] {
                AxisPath::Sliding { closed, .. } => {
                    !windows[axis][*at as usize].instants(closed).is_empty()
                }
                AxisPath::All | AxisPath::Current => true,
            })
        };
        // Calendar paces can empty a window and fill it again. A chunk stops short of that, so that
        // each row still has one span.
        let asked = (steps.end - steps.start) as u32;
        let enter = (0..asked).find(is_alive).unwrap_or(asked);
        let exit = (enter..asked).find(|at| !is_alive(at)).unwrap_or(asked);
        let len = (exit..asked).find(is_alive).unwrap_or(asked);

        let (mut hull, mut core, mut moving_bounds) = (Region::EMPTY, Region::EMPTY, Vec::new());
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
                let lookup = |position: Tick, follows_start: bool| {
                    let edge =
                        |window: &Window| if follows_start { window.start } else { window.end };
                    let distance = position - edge(&alive[0]);
                    StepLookup::new(
                        enter,
                        alive.iter().map(|window| edge(window) + distance).collect(),
                    )
                };
                if first.min != last.min {
                    let (clear, admits) =
                        (Bounds::at_least(core[endpoint].min), last.min < first.min);
                    moving_bounds.push(MovingBound {
                        endpoint,
                        clear,
                        admits,
                        passes: lookup(first.min, nudged.min != first.min),
                    });
                }
                if first.max != last.max {
                    let (clear, admits) =
                        (Bounds::at_most(core[endpoint].max), last.max > first.max);
                    moving_bounds.push(MovingBound {
                        endpoint,
                        clear,
                        admits,
                        passes: lookup(first.max + 1, nudged.max != first.max),
                    });
                }
            }
        }
        if exit - enter < len {
            core = Region::EMPTY;
        }
        let steps = steps.start..steps.start + u64::from(len);
        Self { steps, windows, alive: Span { enter, exit }, hull, core, moving_bounds }
    }

    /// The path's steps that the chunk covers.
    pub fn steps(&self) -> Range<u64> {
        self.steps.clone()
    }

    /// All of the chunk's steps.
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

    /// The span of each of `rows` rows that no index holds. It is empty for a row that is never in
    /// the window. An axis with no `periods` is one that the rows lack.
    pub fn spans(&self, rows: usize, periods: &PerAxis<Option<Vec<Period>>>) -> Vec<Span> {
        let mut spans = vec![if self.hull.is_empty() { Span::default() } else { self.alive }; rows];
        for axis in Axis::BOTH {
            let (Some(periods), [from, to]) = (&periods[axis], Endpoint::of(axis)) else {
                continue;
            };
            let (starts, ends) = (self.hull[from], self.hull[to]);
            for (span, period) in spans.iter_mut().zip(periods) {
                let may_match =
                    starts.contains(period.from) & ends.contains(period.to) & !period.is_empty();
                span.exit *= u32::from(may_match);
            }
            for bound in self.moving_bounds.iter().filter(|it| [from, to].contains(&it.endpoint)) {
                for (span, period) in spans.iter_mut().zip(periods) {
                    bound
                        .narrow(span, if bound.endpoint == from { period.from } else { period.to });
                }
            }
        }
        spans
    }

    /// About how much memory the chunk holds.
    pub fn heap_bytes(&self) -> usize {
        let windows = self.windows.system.len() + self.windows.application.len();
        let lookup = self.moving_bounds.len() * self.span().exit as usize;
        windows * size_of::<Window>() + lookup * (size_of::<Tick>() + size_of::<u32>())
    }
}
