//! Finds the rows of a partition that are in the window during a chunk.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_plan::metrics::Count;
use datafusion_bitemporal_index::{Morsel, SpannedRows, StepChunk};
use datafusion_bitemporal_table::{
    FetchRequest, FoundRows, IndexUse, Partition, PartitionCache, Predicate, chosen,
};

use super::WantedSteps;
use crate::aggregate::RowSpans;

/// Which rows a chunk wants of an index.
#[derive(Clone)]
pub(super) struct IndexSweep {
    pub chunk: Arc<StepChunk>,
    pub filter: Option<Predicate>,
    /// If given, rows that are in the window at none of these steps are left out.
    pub wanted: Option<Arc<WantedSteps>>,
    /// Whether to find the rows that are in the window throughout the chunk.
    pub with_steady: bool,
    /// Where copies of much-read columns are kept, if they are.
    pub cache: Option<Arc<PartitionCache>>,
    pub rows_found: Count,
}

impl IndexSweep {
    /// What to fetch of each partition, for a reader of `columns`.
    pub fn request(&self, columns: &[usize]) -> FetchRequest {
        let tested = self.filter.iter().flat_map(|filter| filter.input.columns());
        FetchRequest {
            columns: columns.iter().chain(tested).copied().collect(),
            region: Some(*self.chunk.hull()),
            index: IndexUse::Always,
            ..FetchRequest::default()
        }
    }

    /// Gives `visit` all the partition's rows with their spans, a block at a time.
    pub fn sweep_all(
        &self,
        partition: &Partition,
        mut visit: impl FnMut(FoundRows, RowSpans) -> Result<()>,
    ) -> Result<()> {
        /// Fewer rows than this would cost more in calls than in work.
        const BLOCK_ROWS: usize = 1 << 13;
        let chunk = &self.chunk;
        if partition.has_time_index() {
            return partition
                .index
                .morsels(chunk.hull())
                .try_for_each(|it| self.sweep(partition, &it, &mut visit));
        }
        let mut found = SpannedRows::default();
        partition.scan_periods(chunk.hull(), |rows, periods| {
            for (span, row) in chunk.spans(rows.len(), &periods.0).into_iter().zip(rows) {
                if span.enter < span.exit && (self.with_steady || span != chunk.span()) {
                    found.rows.push(row);
                    found.spans.push(span);
                }
            }
            match found.rows.len() >= BLOCK_ROWS {
                true => self.pass_on(
                    partition,
                    None,
                    Vec::new(),
                    std::mem::take(&mut found),
                    &mut visit,
                ),
                false => Ok(()),
            }
        })?;
        self.pass_on(partition, None, Vec::new(), found, visit)
    }

    /// All the partition's rows with their spans, in order of row.
    pub fn sorted(&self, partition: &Partition) -> Result<SpannedRows> {
        let mut found = SpannedRows::default();
        self.sweep_all(partition, |rows, row_spans| {
            found.spans.extend(row_spans.into_spans(rows.count()));
            found.rows.extend_from_slice(rows.rows().values());
            Ok(())
        })?;
        Ok(found.sorted(partition.rows()))
    }

    /// Gives `visit` the morsel's rows with their spans, in up to two calls, of which none is empty.
    pub fn sweep(
        &self,
        partition: &Partition,
        morsel: &Morsel,
        visit: impl FnMut(FoundRows, RowSpans) -> Result<()>,
    ) -> Result<()> {
        let Self { chunk, wanted, .. } = self;
        let mut steady = Vec::new();
        if self.with_steady && wanted.as_ref().is_none_or(|wanted| wanted.meets(chunk.span())) {
            steady = partition.index.slots_in(morsel, chunk.core());
        }
        self.pass_on(
            partition,
            Some(*morsel),
            steady,
            partition.index.changes(morsel, chunk),
            visit,
        )
    }

    /// Gives `visit` those of the rows that are wanted and pass the filter. Those of a `morsel` are slots.
    fn pass_on(
        &self,
        partition: &Partition,
        morsel: Option<Morsel>,
        steady: Vec<u32>,
        mut moving: SpannedRows,
        mut visit: impl FnMut(FoundRows, RowSpans) -> Result<()>,
    ) -> Result<()> {
        let Self { chunk, filter, wanted, .. } = self;
        self.rows_found.add(steady.len() + moving.rows.len());
        if let Some(wanted) = wanted {
            let mask = wanted.mask(&moving.spans);
            (moving.rows, moving.spans) =
                (chosen(&moving.rows, &mask), chosen(&moving.spans, &mask));
        }
        for (rows, mut row_spans) in
            [(steady, RowSpans::Same(chunk.span())), (moving.rows, RowSpans::Each(moving.spans))]
        {
            let mut rows = FoundRows::new(partition, rows, morsel, self.cache.as_deref());
            if let Some(filter) = filter.as_ref().filter(|_| rows.count() > 0) {
                let mask = filter.test(rows.count(), |column| rows.column(column))?;
                (rows, row_spans) = (rows.filter(&mask), row_spans.filter(&mask));
            }
            if rows.count() > 0 {
                visit(rows, row_spans)?;
            }
        }
        Ok(())
    }
}
