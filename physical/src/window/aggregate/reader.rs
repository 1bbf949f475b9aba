//! Reads the results of a chunk's segments out step by step.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_table::{evaluate_all, own_bytes};

use super::grouping::{GroupSegment, SegmentNumbering};
use super::pages::{Edit, Pages, ValueSource};
use crate::aggregate::{Accumulators, Aggregation, SegmentResults};
use crate::window::StepReader;

const ABSENT: u32 = u32::MAX;

pub(super) struct AggregateReader {
    aggregation: Arc<Aggregation>,
    keys: Vec<ArrayRef>,
    segments: SegmentNumbering,
    results: SegmentResults,
    /// The groups that have a row at this step, each with its segment.
    current: Vec<GroupSegment>,
    /// Where each group is in `current`, when segments are sparse.
    places: Vec<u32>,
    pages: Pages,
}

impl AggregateReader {
    pub fn new(
        aggregation: &Arc<Aggregation>,
        keys: Vec<ArrayRef>,
        segments: SegmentNumbering,
        totals: Accumulators,
        memory: &MemoryReservation,
        batch_size: usize,
    ) -> Result<Self> {
        let results = totals.finish()?;
        let values: usize = results.values.iter().map(own_bytes).sum();
        memory.try_grow(values + size_of_val(results.rows.as_slice()))?;
        Ok(Self {
            aggregation: Arc::clone(aggregation),
            places: vec![ABSENT; keys.first().map_or(0, |key| key.len())],
            keys,
            segments,
            results,
            current: Vec::new(),
            pages: Pages::new(batch_size),
        })
    }

    fn source(&self, column: usize) -> ValueSource<'_> {
        match self.keys.get(column) {
            Some(key) => ValueSource::ByGroup(key),
            None => ValueSource::BySegment(&self.results.values[column - self.keys.len()]),
        }
    }
}

impl StepReader for AggregateReader {
    type Item = GroupSegment;

    fn advance(&mut self, step: u32) -> Result<()> {
        let keeps_empty = self.aggregation.keeps_empty_steps && self.keys.is_empty();
        let has_row =
            |start: &GroupSegment| keeps_empty || self.results.rows[start.segment as usize] > 0;
        match &self.segments {
            SegmentNumbering::Dense { groups, steps } => {
                let all =
                    (0..*groups).map(|group| GroupSegment { group, segment: group * steps + step });
                self.current.clear();
                self.current.extend(all.filter(has_row));
            }
            SegmentNumbering::Sparse { starts, .. } => {
                // These reads miss the cache, and only overlap in a loop with no branches.
                let have_rows: Vec<bool> = starts.at(step).iter().map(has_row).collect();
                for (start, has_row) in starts.at(step).iter().zip(have_rows) {
                    let place = &mut self.places[start.group as usize];
                    match (*place, has_row) {
                        (ABSENT, false) => {}
                        (ABSENT, true) => {
                            *place = self.current.len() as u32;
                            self.pages.mark(self.current.len(), Edit::Group);
                            self.current.push(*start);
                        }
                        (place, true) => {
                            self.current[place as usize] = *start;
                            self.pages.mark(place as usize, Edit::Segment);
                        }
                        (vacated, false) => {
                            *place = ABSENT;
                            self.current.swap_remove(vacated as usize);
                            if let Some(moved) = self.current.get(vacated as usize) {
                                self.places[moved.group as usize] = vacated;
                                self.pages.mark(vacated as usize, Edit::Group);
                            }
                        }
                    }
                }
            }
        }
        Ok(())
    }

    fn items(&self) -> &[GroupSegment] {
        &self.current
    }

    fn columns(&self, starts: &[GroupSegment]) -> Result<Vec<ArrayRef>> {
        let values = self
            .aggregation
            .values
            .batch(starts.len(), |column| self.source(column).take(starts))?;
        evaluate_all(&self.aggregation.results, &values)
    }

    fn page(&mut self, number: usize, items: Range<usize>) -> Result<Vec<ArrayRef>> {
        if matches!(self.segments, SegmentNumbering::Dense { .. }) {
            return self.columns(&self.current[items]);
        }
        let mut pages = std::mem::take(&mut self.pages);
        let values =
            pages.refresh(number, &self.current[items], &self.aggregation.values, |column| {
                self.source(column)
            });
        self.pages = pages;
        evaluate_all(&self.aggregation.results, &values?)
    }
}
