//! Finds a system time in a list of events, while touching little of the list.

use std::ops::Range;
use std::sync::Arc;

use crate::{Bounds, Tick};

/// There is one entry for this many events.
const STRIDE: usize = FAN_OUT * FAN_OUT;
/// A search waits for memory and not for comparisons, so each round reads this many events at once.
const FAN_OUT: usize = 8;

/// The time of the first event of each block.
#[derive(Clone, Debug)]
pub(crate) struct VersionMap(pub Arc<[Tick]>);

impl VersionMap {
    pub fn new(times: impl Iterator<Item = Tick>) -> Self {
        Self(times.step_by(STRIDE).collect())
    }
}

/// The events of a list that are before [`OPEN`](crate::OPEN).
#[derive(Clone, Copy, Debug)]
pub(crate) struct FiniteEvents {
    pub count: usize,
    /// The time of the last one. A query of the present is mostly after it.
    pub last: Tick,
}

/// Events in order of time.
pub(crate) struct EventList<'a, F> {
    pub versions: &'a VersionMap,
    pub len: usize,
    pub finite: FiniteEvents,
    /// Holds every event's time.
    pub extent: Bounds,
    pub time: F,
}

impl<F: Fn(usize) -> Tick> EventList<'_, F> {
    /// How many events are before `tick`, if that needs no search.
    #[inline]
    fn known(&self, tick: Tick) -> Option<usize> {
        match tick {
            _ if tick <= self.extent.min => Some(0),
            _ if tick > self.extent.max => Some(self.len),
            _ => (tick > self.finite.last).then_some(self.finite.count),
        }
    }

    /// Where the block begins that has the last event before `tick`, which there is.
    #[inline]
    fn block(&self, tick: Tick) -> usize {
        let versions = &*self.versions.0;
        let group = versions.iter().step_by(FAN_OUT).filter(|&&it| it < tick).count() - 1;
        let within = versions[group * FAN_OUT..].iter().take(FAN_OUT);
        (group * FAN_OUT + within.filter(|&&it| it < tick).count() - 1) * STRIDE
    }

    /// The last event before `tick`, among the one at `first` and a round of those `step` apart.
    #[inline]
    fn probe(&self, first: usize, step: usize, tick: Tick) -> usize {
        let mut passed = 0;
        for event in (1..FAN_OUT).map(|it| first + it * step) {
            // No branch waits for a read, and one past the end repeats the last.
            passed +=
                usize::from((event < self.len) & ((self.time)(event.min(self.len - 1)) < tick));
        }
        first + step * passed
    }

    /// How many events are before `tick`.
    #[inline]
    fn before(&self, tick: Tick) -> usize {
        let search = || self.probe(self.probe(self.block(tick), FAN_OUT, tick), 1, tick) + 1;
        self.known(tick).unwrap_or_else(search)
    }

    /// The same, where there are `least` at least, and mostly few more.
    #[inline]
    fn before_from(&self, least: usize, tick: Tick) -> usize {
        let near = || {
            (least..least + FAN_OUT).find(|&event| event == self.len || (self.time)(event) >= tick)
        };
        self.known(tick).or_else(near).unwrap_or_else(|| self.before(tick))
    }

    /// The events with a time within `bounds`.
    pub fn within(&self, bounds: Bounds) -> Range<usize> {
        let start = self.before(bounds.min);
        start..bounds.max.checked_add(1).map_or(self.len, |next| self.before(next)).max(start)
    }

    /// The same to within a block, without reading any event.
    pub fn roughly_within(&self, bounds: Bounds) -> Range<usize> {
        let before = |tick| self.known(tick).unwrap_or_else(|| self.block(tick));
        before(bounds.min)..bounds.max.checked_add(1).map_or(self.len, before)
    }

    /// The events within `outer`, and those within `inner`, which lies inside it and is not empty.
    pub fn nested(&self, outer: Bounds, inner: Bounds) -> [Range<usize>; 2] {
        let first = self.before(outer.min);
        let start = if inner.min == outer.min { first } else { self.before_from(first, inner.min) };
        let end = inner.max.checked_add(1).map_or(self.len, |next| self.before(next));
        let last = match outer.max.checked_add(1) {
            Some(next) if outer.max != inner.max => self.before_from(end, next),
            Some(_) => end,
            None => self.len,
        };
        [first..last, start..end]
    }
}
