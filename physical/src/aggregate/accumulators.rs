//! One worker's running state for every aggregate over a chunk.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch};
use arrow::compute::{filter, filter_record_batch, not};
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_table::{evaluate_all, mask};

use super::Aggregation;
use super::kernels::{Deltas, Kernel};
use crate::aggregate::RowSpans;

pub(crate) struct Accumulators {
    aggregation: Arc<Aggregation>,
    segments: usize,
    rows: Deltas<i64>,
    calls: Vec<CallAccumulator>,
    memory: MemoryReservation,
}

struct CallAccumulator {
    kernel: Box<dyn Kernel>,
    /// The rows that the call ignores. There are mostly none, and so all calls share one count.
    skipped: Option<Deltas<i64>>,
}

/// The row count and each call's value, for each segment.
pub(crate) struct SegmentResults {
    pub rows: Vec<i64>,
    pub values: Vec<ArrayRef>,
}

impl Accumulators {
    pub fn new(
        aggregation: &Arc<Aggregation>,
        segments: usize,
        memory: &MemoryReservation,
    ) -> Result<Self> {
        let calls = aggregation
            .calls
            .iter()
            .map(|call| Ok(CallAccumulator { kernel: call.kernel(segments)?, skipped: None }));
        Ok(Self {
            aggregation: Arc::clone(aggregation),
            segments,
            rows: Deltas::new(segments),
            calls: calls.collect::<Result<_>>()?,
            memory: memory.new_empty(),
        })
    }

    /// Adds the rows of `batch`, which has the aggregation's input columns.
    pub fn add(&mut self, row_spans: &RowSpans, batch: &RecordBatch) -> Result<()> {
        self.rows.count(row_spans, batch.num_rows());
        for (call, totals) in self.aggregation.calls.iter().zip(&mut self.calls) {
            let mut narrowed: Option<RowSpans> = None;
            let mut skip = |kept: &BooleanArray| -> Result<()> {
                let current = narrowed.as_ref().unwrap_or(row_spans);
                let skipped = totals.skipped.get_or_insert_with(|| Deltas::new(self.segments));
                skipped.count(&current.filter(&not(kept)?), kept.false_count());
                narrowed = Some(current.filter(kept));
                Ok(())
            };
            // The filter comes first, as it may guard an argument that would fail.
            let mut inputs = match &call.filter {
                Some(predicate) => {
                    let kept = mask(predicate.as_ref(), batch)?;
                    skip(&kept)?;
                    evaluate_all(&call.inputs, &filter_record_batch(batch, &kept)?)?
                }
                None => evaluate_all(&call.inputs, batch)?,
            };
            let nulls = inputs
                .first()
                .filter(|_| call.is_incremental())
                .and_then(|values| values.logical_nulls());
            if let Some(nulls) = nulls.filter(|nulls| nulls.null_count() > 0) {
                let kept = BooleanArray::new(nulls.into_inner(), None);
                skip(&kept)?;
                inputs[0] = filter(&inputs[0], &kept)?;
            }
            if inputs.first().is_some_and(|values| !values.is_empty()) {
                totals.kernel.add(narrowed.as_ref().unwrap_or(row_spans), &inputs)?;
            }
        }
        let counts = 1 + self.calls.iter().filter(|call| call.skipped.is_some()).count();
        let kernels: usize = self.calls.iter().map(|call| call.kernel.bytes()).sum();
        self.memory.try_resize(counts * self.rows.bytes() + kernels)
    }

    pub fn merge(mut self, other: Self) -> Result<Self> {
        self.rows.merge(&other.rows);
        for (own, other) in self.calls.iter_mut().zip(other.calls) {
            own.kernel.merge(other.kernel)?;
            if let Some(skipped) = other.skipped {
                own.skipped.get_or_insert_with(|| Deltas::new(self.segments)).merge(&skipped);
            }
        }
        self.memory.grow(other.memory.free());
        Ok(self)
    }

    pub fn finish(self) -> Result<SegmentResults> {
        let rows = self.rows.into_totals();
        let values =
            self.calls.into_iter().map(|CallAccumulator { kernel, skipped }| match skipped {
                Some(skipped) => {
                    let counted =
                        rows.iter().zip(skipped.into_totals()).map(|(all, skipped)| all - skipped);
                    kernel.finish(&counted.collect::<Vec<_>>())
                }
                None => kernel.finish(&rows),
            });
        Ok(SegmentResults { values: values.collect::<Result<_>>()?, rows })
    }
}
