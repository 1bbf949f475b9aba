//! Collects the first few times after a given one.

use std::collections::BTreeSet;

use crate::{Bounds, OPEN, Tick};

/// The least distinct finite times offered to it, up to a limit.
#[derive(Debug)]
pub struct EarliestTimes {
    wanted: Bounds,
    limit: usize,
    times: BTreeSet<Tick>,
}

impl EarliestTimes {
    /// Keeps up to `limit` times, none before `first`.
    pub fn new(first: Tick, limit: usize) -> Self {
        Self { wanted: Bounds { min: first, max: OPEN - 1 }, limit, times: BTreeSet::new() }
    }

    /// The times that could still be kept.
    pub fn wanted(&self) -> Bounds {
        self.wanted
    }

    /// Takes a time. Returns false if it is too late to be kept, as any later one would be.
    pub fn offer(&mut self, time: Tick) -> bool {
        if self.wanted.contains(time) && self.times.insert(time) && self.times.len() > self.limit {
            self.wanted.max = self.times.pop_last().map_or(Tick::MIN, |dropped| dropped - 1);
        }
        time <= self.wanted.max
    }

    /// The times, in order.
    pub fn into_times(self) -> Vec<Tick> {
        self.times.into_iter().collect()
    }
}
