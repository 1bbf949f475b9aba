//! One worker's running state for every aggregate over a chunk.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, BooleanArray, Int64Array, RecordBatch, UInt32Array, make_comparator,
};
use arrow::buffer::NullBuffer;
use arrow::compute::{filter, filter_record_batch, not, take};
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::Span;
use datafusion_bitemporal_table::{chosen, evaluate_all, mask, own_bytes};

use super::kernels::{Deltas, Kernel};
use super::{Aggregation, Removal, Segments, filter_all};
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

/// Partial results, each of which stands for the rows of one segment.
pub(crate) struct PartialStates {
    rows: Vec<i64>,
    calls: Vec<CallStates>,
}

struct CallStates {
    /// How many rows the call has taken into each state.
    counts: Int64Array,
    states: ArrayRef,
}

impl PartialStates {
    /// Those at `places`.
    pub fn take(&self, places: &UInt32Array) -> Result<Self> {
        let counts =
            |all: &[i64]| places.values().iter().map(|&at| all[at as usize]).collect::<Vec<_>>();
        let call = |it: &CallStates| {
            Ok(CallStates {
                counts: counts(it.counts.values()).into(),
                states: take(&it.states, places, None)?,
            })
        };
        Ok(Self {
            rows: counts(&self.rows),
            calls: self.calls.iter().map(call).collect::<Result<_>>()?,
        })
    }

    /// How many there are.
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// Whether taking each of `leaving` out of the state at the same place would take away the very
    /// value that a call of `aggregation` has chosen.
    pub fn loses_a_choice(&self, leaving: &Self, aggregation: &Aggregation) -> Result<bool> {
        for ((own, gone), call) in self.calls.iter().zip(&leaving.calls).zip(&aggregation.calls) {
            if call.removal() == Removal::KeepsUnlessChosen {
                let order = make_comparator(&own.states, &gone.states, Default::default())?;
                if (0..self.len()).any(|at| gone.counts.value(at) > 0 && order(at, at).is_eq()) {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    pub fn bytes(&self) -> usize {
        let states: usize = self.calls.iter().map(|call| own_bytes(&call.states)).sum();
        states + (1 + self.calls.len()) * size_of_val(self.rows.as_slice())
    }
}

/// How many rows a call has counted in each segment.
fn counted(rows: &[i64], skipped: Option<Deltas<i64>>) -> Cow<'_, [i64]> {
    let Some(skipped) = skipped else { return rows.into() };
    rows.iter().zip(skipped.into_totals()).map(|(all, skipped)| all - skipped).collect()
}

impl Accumulators {
    pub fn new(
        aggregation: &Arc<Aggregation>,
        segments: impl Into<Segments>,
        memory: &MemoryReservation,
    ) -> Result<Self> {
        let all = segments.into();
        let segments = all.count;
        let calls = aggregation
            .calls
            .iter()
            .map(|call| Ok(CallAccumulator { kernel: call.kernel(&all)?, skipped: None }));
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
        self.count_in(row_spans, batch, false)
    }

    /// Takes rows that are in the partial results out of these `spans`. None of them may be a row
    /// that a call has chosen, and no call may be one that rereads.
    pub fn subtract(&mut self, spans: &[Span], batch: &RecordBatch) -> Result<()> {
        // In a difference array, a span that runs backwards is a negative one.
        let backwards = spans.iter().map(|span| Span { enter: span.exit, exit: span.enter });
        self.count_in(&RowSpans::Each(backwards.collect()), batch, true)
    }

    fn count_in(
        &mut self,
        row_spans: &RowSpans,
        batch: &RecordBatch,
        is_negative: bool,
    ) -> Result<()> {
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
            let checked = inputs.iter().take(call.inputs_without_nulls());
            let nulls = checked
                .fold(None, |all, it| NullBuffer::union(all.as_ref(), it.logical_nulls().as_ref()));
            if let Some(nulls) = nulls.filter(|nulls| nulls.null_count() > 0) {
                let kept = BooleanArray::new(nulls.into_inner(), None);
                skip(&kept)?;
                inputs = filter_all(&inputs, &kept)?;
            }
            let counts_only = is_negative && call.removal() != Removal::Subtracts;
            if !counts_only && inputs.first().is_some_and(|values| !values.is_empty()) {
                totals.kernel.add(narrowed.as_ref().unwrap_or(row_spans), &inputs)?;
            }
        }
        self.count_memory()
    }

    /// Adds each of `partial`, as if its rows had the span at its place in `row_spans`.
    pub fn add_states(&mut self, row_spans: &RowSpans, partial: &PartialStates) -> Result<()> {
        self.rows.add_all(row_spans, &partial.rows);
        for (CallStates { counts, states }, totals) in partial.calls.iter().zip(&mut self.calls) {
            if counts.values() != partial.rows.as_slice() {
                let skipped: Vec<_> =
                    partial.rows.iter().zip(counts.values()).map(|(all, own)| all - own).collect();
                let deltas = totals.skipped.get_or_insert_with(|| Deltas::new(self.segments));
                deltas.add_all(row_spans, &skipped);
            }
            let has_rows = BooleanArray::from_unary(counts, |count| count > 0);
            if has_rows.true_count() > 0 {
                totals
                    .kernel
                    .add_states(&row_spans.filter(&has_rows), filter(states, &has_rows)?)?;
            }
        }
        self.count_memory()
    }

    fn count_memory(&self) -> Result<()> {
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
        let values = self.calls.into_iter().map(|it| it.kernel.finish(&counted(&rows, it.skipped)));
        Ok(SegmentResults { values: values.collect::<Result<_>>()?, rows })
    }

    /// Which segments have rows, and the partial results of those. Every call must be one that streams.
    pub fn into_states(self) -> Result<(BooleanArray, PartialStates)> {
        let rows = self.rows.into_totals();
        let has_rows = BooleanArray::from(rows.iter().map(|&count| count > 0).collect::<Vec<_>>());
        let calls = self.calls.into_iter().map(|CallAccumulator { kernel, skipped }| {
            let counts = counted(&rows, skipped);
            let states = filter(&kernel.into_states(&counts)?, &has_rows)?;
            Ok(CallStates { counts: chosen(&counts, &has_rows).into(), states })
        });
        let calls = calls.collect::<Result<_>>()?;
        let states = PartialStates { rows: chosen(&rows, &has_rows), calls };
        Ok((has_rows, states))
    }
}
