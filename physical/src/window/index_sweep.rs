//! Finds the rows of one morsel of an index that are in the window during a chunk.

use std::sync::Arc;

use arrow::array::UInt32Array;
use datafusion::common::Result;
use datafusion::physical_plan::metrics::Count;
use datafusion_bitemporal_index::{Morsel, SpannedRows, StepChunk};
use datafusion_bitemporal_table::{Partition, Predicate, chosen};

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
    pub rows_found: Count,
}

impl IndexSweep {
    /// Gives `visit` the morsel's rows with their spans, in up to two lots, of which none is empty.
    pub fn sweep(
        &self,
        partition: &Partition,
        morsel: &Morsel,
        mut visit: impl FnMut(UInt32Array, RowSpans) -> Result<()>,
    ) -> Result<()> {
        let Self { chunk, filter, wanted, .. } = self;
        let (mut steady, mut moving) = (Vec::new(), SpannedRows::default());
        if self.with_steady && wanted.as_ref().is_none_or(|wanted| wanted.meets(chunk.span())) {
            partition.index.rows_in(morsel, chunk.core(), &mut steady);
        }
        partition.index.changes(morsel, chunk, &mut moving);
        self.rows_found.add(steady.len() + moving.rows.len());
        if let Some(wanted) = wanted {
            let mask = wanted.mask(&moving.spans);
            (moving.rows, moving.spans) =
                (chosen(&moving.rows, &mask), chosen(&moving.spans, &mask));
        }
        for (rows, mut row_spans) in
            [(steady, RowSpans::Same(chunk.span())), (moving.rows, RowSpans::Each(moving.spans))]
        {
            let mut rows = UInt32Array::from(rows);
            if let Some(filter) = filter.as_ref().filter(|_| !rows.is_empty()) {
                let mask = partition.test(filter, &rows)?;
                (rows, row_spans) = (chosen(rows.values(), &mask).into(), row_spans.filter(&mask));
            }
            if !rows.is_empty() {
                visit(rows, row_spans)?;
            }
        }
        Ok(())
    }
}
