//! The two halves of an aggregate whose rows are on several machines.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Int64Array, StructArray};
use arrow::compute::filter;
use arrow::datatypes::{DataType, Field, Fields, Int64Type};
use datafusion::common::Result;

use super::{Deltas, Kernel, same_kind};
use crate::aggregate::RowSpans;

/// How many rows a partial result is of, and the state that they left.
pub(crate) fn partial_fields(state: DataType) -> Fields {
    [Field::new("count", DataType::Int64, true), Field::new("state", state, true)]
        .into_iter()
        .collect()
}

/// Gives the partial results of `inner`.
pub(crate) fn partial(inner: Box<dyn Kernel>) -> Box<dyn Kernel> {
    Box::new(Partial(inner))
}

/// Gives the results of `inner`, from partial ones.
pub(crate) fn combined(inner: Box<dyn Kernel>, segments: usize) -> Box<dyn Kernel> {
    Box::new(Combined { inner, counts: Deltas::new(segments) })
}

struct Partial(Box<dyn Kernel>);

impl Kernel for Partial {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        self.0.add(row_spans, inputs)
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        self.0.merge(same_kind::<Self>(other)?.0)
    }

    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let states = self.0.into_states(counts)?;
        let fields = partial_fields(states.data_type().clone());
        let columns = vec![Arc::new(Int64Array::from(counts.to_vec())), states];
        Ok(Arc::new(StructArray::try_new(fields, columns, None)?))
    }

    fn into_states(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        self.0.into_states(counts)
    }

    fn add_states(&mut self, row_spans: &RowSpans, states: ArrayRef) -> Result<()> {
        self.0.add_states(row_spans, states)
    }

    fn bytes(&self) -> usize {
        self.0.bytes()
    }
}

struct Combined {
    inner: Box<dyn Kernel>,
    counts: Deltas<i64>,
}

impl Kernel for Combined {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        let partials = inputs[0].as_struct();
        let counts = partials.column(0).as_primitive::<Int64Type>();
        self.counts.add_all(row_spans, counts.values());
        let has_rows = BooleanArray::from_unary(counts, |count| count > 0);
        self.inner.add_states(&row_spans.filter(&has_rows), filter(partials.column(1), &has_rows)?)
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        let other = same_kind::<Self>(other)?;
        self.counts.merge(&other.counts);
        self.inner.merge(other.inner)
    }

    fn finish(self: Box<Self>, _: &[i64]) -> Result<ArrayRef> {
        self.inner.finish(&self.counts.into_totals())
    }

    fn bytes(&self) -> usize {
        self.inner.bytes() + self.counts.bytes()
    }
}
