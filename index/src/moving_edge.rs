//! One edge of a window over the steps of a chunk.

use crate::step_lookup::StepLookup;
use crate::{Span, Tick};

/// An edge that rises, falls or stays where it is.
#[derive(Debug)]
pub struct MovingEdge {
    positions: Vec<Tick>,
    /// `None` if it stays.
    passes: Option<StepLookup>,
    is_falling: bool,
}

impl MovingEdge {
    /// The edge that is at `positions`, of which there is one at least.
    pub fn new(positions: Vec<Tick>) -> Self {
        let (first, last) = (positions[0], positions[positions.len() - 1]);
        let passes = (first != last).then(|| StepLookup::new(0, positions.clone()));
        Self { positions, passes, is_falling: last < first }
    }

    /// Where it is at `step`.
    pub fn at(&self, step: u32) -> Tick {
        self.positions[step as usize]
    }

    /// The step at which it passes each of `times`, for [`Self::split`].
    #[inline]
    pub fn passings(&self, times: &[Tick]) -> Vec<u32> {
        let (times, position) = (times.iter(), self.positions[0]);
        match &self.passes {
            Some(StepLookup::Even(lookup)) => times.map(|&time| lookup.step(time)).collect(),
            Some(StepLookup::Uneven(lookup)) => times.map(|&time| lookup.step(time)).collect(),
            None => times.map(|&time| if position > time { 0 } else { u32::MAX }).collect(),
        }
    }

    /// The steps of `span` at which it is at a time or before, and those at which it is after.
    #[inline]
    pub fn split(&self, span: Span, passing: u32) -> [Span; 2] {
        let passed = passing.max(span.enter).min(span.exit);
        let (before, after) = (Span { exit: passed, ..span }, Span { enter: passed, ..span });
        if self.is_falling { [after, before] } else { [before, after] }
    }
}
