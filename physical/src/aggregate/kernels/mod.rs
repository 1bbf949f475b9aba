//! Typed, batched aggregates over ranges of segments.

mod approx_distinct;
mod bits;
mod bivariate;
mod buffered;
mod count_sum;
mod deltas;
mod distinct;
mod duration;
mod exact_sums;
mod extreme;
mod extreme_row;
mod extremum;
mod float;
mod float_sums;
mod partial;
mod quantile;
mod rank_set;
mod recompute;
mod sparse_table;
mod state_tree;
mod terms;

use std::any::Any;

use arrow::array::ArrayRef;
use arrow::buffer::NullBuffer;
use datafusion::common::{Result, internal_datafusion_err};

pub(super) use approx_distinct::approx_distinct;
pub(super) use bits::{BitOperation, bitwise};
pub(super) use bivariate::{BivariateStatistic, Product, Variable, bivariate};
pub(super) use count_sum::{WIDE_SUM, count, sum, whole_average};
pub(super) use deltas::Deltas;
pub(super) use distinct::distinct;
pub(super) use duration::by_duration;
pub(super) use extreme::extreme;
pub(super) use extreme_row::first_or_last;
pub(super) use extremum::Extremum;
pub(super) use float::{FloatStatistic, float_moment};
pub(super) use partial::{combined, partial, partial_fields};
pub(super) use quantile::{Quantile, quantile};
pub(super) use recompute::recompute;

use crate::aggregate::RowSpans;

/// One worker's state for one aggregate.
pub(super) trait Kernel: Any + Send {
    /// Adds each row to the segments that it covers. Those that its call skips for a NULL are left out.
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()>;

    /// Takes in the state of another worker's kernel of the same kind.
    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()>;

    /// The value for each segment, given how many rows were added to each.
    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef>;

    /// What `add_states` needs of each segment to stand for its rows.
    fn into_states(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        self.finish(counts)
    }

    /// Adds each state, which is of one row or more, to the segments that it covers.
    fn add_states(&mut self, row_spans: &RowSpans, states: ArrayRef) -> Result<()> {
        self.add(row_spans, &[states])
    }

    /// The memory that it holds.
    fn bytes(&self) -> usize;
}

fn same_kind<K: Kernel>(other: Box<dyn Kernel>) -> Result<K> {
    let other: Box<dyn Any> = other;
    other
        .downcast()
        .map(|kernel| *kernel)
        .map_err(|_| internal_datafusion_err!("kernels of two kinds were merged"))
}

/// Marks as NULL the segments with fewer than `least` rows.
fn null_below(least: i64, counts: &[i64]) -> Option<NullBuffer> {
    let valid = arrow::buffer::BooleanBuffer::collect_bool(counts.len(), |at| counts[at] >= least);
    Some(NullBuffer::new(valid)).filter(|nulls| nulls.null_count() > 0)
}
