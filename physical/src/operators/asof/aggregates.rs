//! Aggregates the versions that each lookup sees, with the kernels that windows use.
//!
//! A kernel needs each row to cover consecutive segments. That holds along a *chain*: lookups
//! whose times never go back on either axis, as a window's steps do. Times that come from one
//! column make one chain for each key, and unrelated ones about `2√n`.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::take;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::Span;
use datafusion_bitemporal_table::evaluate_all;

use super::search::{Lookup, Version};
use crate::aggregate::{Accumulators, Aggregation, RowSpans};

/// Rows go to the kernels this many at a time.
const BATCH_ROWS: usize = 1 << 14;

/// Gives each left row a segment.
pub(super) struct LookupAggregates<'a> {
    aggregation: &'a Aggregation,
    /// The right rows, from which the aggregation chooses its input.
    right: &'a RecordBatch,
    totals: Accumulators,
    /// The left row of each segment so far.
    lefts: Vec<u32>,
    rows: Vec<u32>,
    spans: Vec<Span>,
}

/// Divides `lookups` into chains, as patience sorting does.
fn chains(lookups: &mut [Lookup]) -> Vec<Vec<Lookup>> {
    lookups.sort_unstable_by_key(|it| (it.system, it.application, it.earliest));
    // In falling order of their last application time.
    let (mut growing, mut ended) = (Vec::<Vec<Lookup>>::new(), Vec::new());
    for &lookup in lookups.iter() {
        let last = |chain: &[Lookup]| chain[chain.len() - 1];
        let place = growing.partition_point(|it| last(it).application > lookup.application);
        match growing.get_mut(place) {
            None => growing.push(vec![lookup]),
            Some(chain) if last(chain).earliest <= lookup.earliest => chain.push(lookup),
            // A month before 31 March at 01:00 is earlier than a month before 30 March at 23:00.
            Some(chain) => ended.push(std::mem::replace(chain, vec![lookup])),
        }
    }
    ended.extend(growing);
    ended
}

impl<'a> LookupAggregates<'a> {
    pub fn new(
        aggregation: &'a Arc<Aggregation>,
        left_rows: usize,
        right: &'a RecordBatch,
        memory: &MemoryReservation,
    ) -> Result<Self> {
        let totals = Accumulators::new(aggregation, left_rows, memory)?;
        let (lefts, rows, spans) = (Vec::with_capacity(left_rows), Vec::new(), Vec::new());
        Ok(Self { aggregation, right, totals, lefts, rows, spans })
    }

    /// Adds the lookups of one key, whose `versions` are in order of application start.
    pub fn add(&mut self, lookups: &mut [Lookup], versions: &[Version]) -> Result<()> {
        match lookups {
            [] => Ok(()),
            [_] => self.add_chain(lookups, versions),
            _ => chains(lookups).iter().try_for_each(|chain| self.add_chain(chain, versions)),
        }
    }

    fn add_chain(&mut self, chain: &[Lookup], mut versions: &[Version]) -> Result<()> {
        let first_segment = self.lefts.len();
        self.lefts.extend(chain.iter().map(|lookup| lookup.row));
        // The lookups from `enter` to `exit` take the application start of the next version.
        let (mut enter, mut exit) = (0, 0);
        while let [Version { system, application, row }, later @ ..] = versions {
            enter +=
                chain[enter..].iter().take_while(|it| it.application < application.from).count();
            exit += chain[exit..].iter().take_while(|it| it.earliest <= application.from).count();
            let Some(next) = chain.get(enter) else { break };
            if exit <= enter {
                let skipped = versions.partition_point(|it| it.application.from < next.earliest);
                versions = &versions[skipped..];
                continue;
            }
            let some = &chain[enter..exit];
            let segment_at = |time| {
                let earlier = match time {
                    _ if time <= next.system => 0,
                    _ if time > some[some.len() - 1].system => some.len(),
                    _ => some.partition_point(|it| it.system < time),
                };
                (first_segment + enter + earlier) as u32
            };
            let span = Span { enter: segment_at(system.from), exit: segment_at(system.to) };
            if span.enter < span.exit {
                self.rows.push(*row);
                self.spans.push(span);
                if self.rows.len() == BATCH_ROWS {
                    self.flush()?;
                }
            }
            versions = later;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let rows = UInt32Array::from(std::mem::take(&mut self.rows));
        let fetch = |at| Ok(take(self.right.column(at), &rows, None)?);
        let batch = self.aggregation.input.batch(rows.len(), fetch)?;
        self.totals.add(&RowSpans::Each(std::mem::take(&mut self.spans)), &batch)
    }

    /// The left rows, ending with the `lone` ones that were not added, and the results for each.
    pub fn finish(mut self, lone: &[u32]) -> Result<(Vec<u32>, Vec<ArrayRef>)> {
        if !self.rows.is_empty() {
            self.flush()?;
        }
        self.lefts.extend(lone);
        let values = self.totals.finish()?.values;
        let values =
            self.aggregation.values.batch(self.lefts.len(), |at| Ok(Arc::clone(&values[at])))?;
        Ok((self.lefts, evaluate_all(&self.aggregation.results, &values)?))
    }
}
