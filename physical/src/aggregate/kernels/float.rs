//! `sum`, `avg`, variance and standard deviation of floats, from exact sums.

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::Float64Type;
use datafusion::common::Result;

use super::exact_sums::ExactSums;
use super::float_sums::{FloatSums, comoment, float_results, read_states, write_states};
use super::terms::BIAS;
use super::{Kernel, same_kind};
use crate::aggregate::RowSpans;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FloatStatistic {
    Sum,
    Mean,
    Variance { sample: bool, root: bool },
}

struct FloatKernel {
    moment: FloatStatistic,
    sums: FloatSums,
    squares: ExactSums,
}

pub(crate) fn float_moment(moment: FloatStatistic, segments: usize) -> Box<dyn Kernel> {
    let (sums, squares) = (FloatSums::new(segments), ExactSums::new(segments));
    Box::new(FloatKernel { moment, sums, squares })
}

impl Kernel for FloatKernel {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        let values = inputs[0].as_primitive::<Float64Type>().values();
        let terms = self.sums.add(row_spans, values);
        if matches!(self.moment, FloatStatistic::Variance { .. }) {
            self.squares.add_products(row_spans, &terms, &terms);
        }
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        let other = same_kind::<Self>(other)?;
        self.sums.merge(&other.sums);
        self.squares.merge(&other.squares);
        Ok(())
    }

    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let (sums, squares) = (self.sums.into_totals(), self.squares.into_totals());
        Ok(float_results(counts.len(), |segment| match (self.moment, counts[segment]) {
            (_, 0) => None,
            (FloatStatistic::Sum, _) => Some(sums.divided(segment, 1.0, BIAS)),
            (FloatStatistic::Mean, count) => Some(sums.divided(segment, count as f64, BIAS)),
            (FloatStatistic::Variance { sample, .. }, 1) => (!sample).then_some(0.0),
            _ if sums.unbounded(segment).is_some() => Some(f64::NAN),
            (FloatStatistic::Variance { sample, root }, count) => {
                let divisor = count as f64 * (count - i64::from(sample)) as f64;
                let variance =
                    comoment([&sums; 2], &squares, segment, count).divided(divisor, 2 * BIAS);
                Some(if root { variance.sqrt() } else { variance })
            }
        }))
    }

    fn into_states(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let (sums, squares) = (self.sums.into_totals(), self.squares.into_totals());
        Ok(write_states(counts.len(), |segment, bytes| {
            sums.write(segment, bytes);
            squares.write(segment, bytes);
        }))
    }

    fn add_states(&mut self, row_spans: &RowSpans, states: ArrayRef) -> Result<()> {
        read_states(row_spans, &states, |span, bytes| {
            self.squares.add_written(span, self.sums.add_written(span, bytes)?)
        })
    }

    fn bytes(&self) -> usize {
        self.sums.bytes() + self.squares.bytes()
    }
}
