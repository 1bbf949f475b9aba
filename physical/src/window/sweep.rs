//! Sweeps one chunk over every partition, on all cores.

use std::sync::Arc;

use arrow::array::UInt32Array;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_plan::metrics::Count;
use datafusion_bitemporal_index::{SpannedRows, StepChunk};
use datafusion_bitemporal_table::{Partition, Predicate, Snapshot, chosen};

use super::WantedSteps;
use crate::aggregate::RowSpans;
use crate::workers::Workers;

/// Rows of one partition that pass the filter and are in the window at some step of a chunk.
pub(crate) struct MatchedRows<'a> {
    pub partition: &'a Partition,
    /// The partition's place in the snapshot.
    pub number: usize,
    pub rows: UInt32Array,
    pub row_spans: RowSpans,
}

/// What a reader needs to work through one chunk.
pub(crate) struct Sweep {
    pub snapshot: Arc<Snapshot>,
    pub filter: Option<Predicate>,
    pub chunk: Arc<StepChunk>,
    /// If given, rows that are in the window at none of these steps are left out.
    pub wanted: Option<Arc<WantedSteps>>,
    pub workers: Workers,
    /// Holds whatever is kept for this chunk.
    pub memory: Arc<MemoryReservation>,
    pub rows_found: Count,
    pub partitions_pruned: Count,
}

impl Sweep {
    /// Folds all that is found into one state for each worker. Rows that are in the window
    /// throughout the chunk are left out unless `with_steady`.
    pub async fn fold<S: Send + 'static>(
        &self,
        with_steady: bool,
        start: impl Fn() -> Result<S>,
        add: impl Fn(&mut S, MatchedRows) -> Result<()> + Send + Sync + 'static,
    ) -> Result<Vec<S>> {
        let mut morsels = Vec::new();
        for (number, partition) in self.snapshot.partitions().iter().enumerate() {
            let before = morsels.len();
            morsels
                .extend(partition.index.morsels(self.chunk.hull()).map(|morsel| (number, morsel)));
            self.partitions_pruned.add(usize::from(morsels.len() == before));
        }
        let (snapshot, chunk) = (Arc::clone(&self.snapshot), Arc::clone(&self.chunk));
        let (filter, rows_found) = (self.filter.clone(), self.rows_found.clone());
        let wanted = self.wanted.clone();
        let work = move |state: &mut S, (number, morsel): (usize, _)| {
            let partition = &snapshot.partitions()[number];
            let (mut steady, mut moving) = (Vec::new(), SpannedRows::default());
            if with_steady && wanted.as_ref().is_none_or(|wanted| wanted.meets(chunk.span())) {
                partition.index.rows_in(&morsel, chunk.core(), &mut steady);
            }
            partition.index.changes(&morsel, &chunk, &mut moving);
            rows_found.add(steady.len() + moving.rows.len());
            if let Some(wanted) = &wanted {
                let mask = wanted.mask(&moving.spans);
                (moving.rows, moving.spans) =
                    (chosen(&moving.rows, &mask), chosen(&moving.spans, &mask));
            }
            for (rows, mut row_spans) in [
                (steady, RowSpans::Same(chunk.span())),
                (moving.rows, RowSpans::Each(moving.spans)),
            ] {
                let mut rows = UInt32Array::from(rows);
                if let Some(filter) = filter.as_ref().filter(|_| !rows.is_empty()) {
                    let mask = partition.test(filter, &rows)?;
                    (rows, row_spans) =
                        (chosen(rows.values(), &mask).into(), row_spans.filter(&mask));
                }
                if !rows.is_empty() {
                    add(state, MatchedRows { partition, number, rows, row_spans })?;
                }
            }
            Ok(())
        };
        self.workers.fold(morsels, start, work).await
    }
}
