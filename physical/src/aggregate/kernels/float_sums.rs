//! Exact sums of floats, which may be infinite.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, LargeBinaryBuilder};
use datafusion::common::{Result, internal_err};
use datafusion_bitemporal_index::Span;
use rayon::iter::{IndexedParallelIterator, IntoParallelIterator, ParallelIterator};

use super::Deltas;
use super::exact_sums::{ExactSums, ExactTotals, Scaled};
use super::terms::TermBlock;
use crate::aggregate::RowSpans;

/// A sum of floats for each segment.
pub(super) struct FloatSums {
    segments: usize,
    pub finite: ExactSums,
    /// How many values push the sum up and down without bound. NaN does both.
    infinities: Option<[Deltas<i64>; 2]>,
}

impl FloatSums {
    pub fn new(segments: usize) -> Self {
        Self { segments, finite: ExactSums::new(segments), infinities: None }
    }

    fn infinities(&mut self) -> &mut [Deltas<i64>; 2] {
        self.infinities.get_or_insert_with(|| [(); 2].map(|()| Deltas::new(self.segments)))
    }

    /// Adds a value that is not finite.
    pub fn add_infinity(&mut self, span: Span, value: f64) {
        let [up, down] = self.infinities();
        up.add(span, (value != f64::NEG_INFINITY).into());
        down.add(span, (value != f64::INFINITY).into());
    }

    /// Adds `values`, and returns their terms.
    pub fn add(&mut self, row_spans: &RowSpans, values: &[f64]) -> TermBlock {
        let block = TermBlock::of_floats(values);
        self.finite.add_block(row_spans, &block);
        for &(row, _) in block.outliers.iter().filter(|it| !values[it.0].is_finite()) {
            self.add_infinity(row_spans.of(row), values[row]);
        }
        block
    }

    /// Adds the sum that [`FloatTotals::write`] put at the start of `bytes`, and returns the rest.
    pub fn add_written<'a>(&mut self, span: Span, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let (&is_unbounded, mut rest) = self.finite.add_written(span, bytes)?.split_first()?;
        for way in 0..2 * usize::from(is_unbounded) {
            let (count, after) = rest.split_first_chunk()?;
            self.infinities().get_mut(way)?.add(span, i64::from_le_bytes(*count));
            rest = after;
        }
        Some(rest)
    }

    pub fn merge(&mut self, other: &Self) {
        self.finite.merge(&other.finite);
        if let Some(infinities) = &other.infinities {
            self.infinities().iter_mut().zip(infinities).for_each(|(own, other)| own.merge(other));
        }
    }

    pub fn bytes(&self) -> usize {
        self.finite.bytes() + self.infinities.iter().flatten().map(Deltas::bytes).sum::<usize>()
    }

    pub fn into_totals(self) -> FloatTotals {
        let infinities = self.infinities.map(|both| both.map(Deltas::into_totals));
        FloatTotals { finite: self.finite.into_totals(), infinities }
    }
}

/// The finished sums.
pub(super) struct FloatTotals {
    finite: ExactTotals,
    infinities: Option<[Vec<i64>; 2]>,
}

impl FloatTotals {
    /// How many values push the sum up without bound, and how many down.
    fn up_and_down(&self, segment: usize) -> [i64; 2] {
        [0, 1].map(|way| self.infinities.as_ref().map_or(0, |it| it[way][segment]))
    }

    /// The sum, if it is not finite.
    pub fn unbounded(&self, segment: usize) -> Option<f64> {
        match self.up_and_down(segment) {
            [0, 0] => None,
            [_, 0] => Some(f64::INFINITY),
            [0, _] => Some(f64::NEG_INFINITY),
            _ => Some(f64::NAN),
        }
    }

    /// The float nearest to the sum over `divisor * 2^bias`.
    pub fn divided(&self, segment: usize, divisor: f64, bias: i64) -> f64 {
        let finite = || self.finite.rounded(segment).divided(divisor, bias);
        self.unbounded(segment).unwrap_or_else(finite)
    }

    // Sums that were rounded on each machine would not add up to the one that is rounded once.
    pub fn write(&self, segment: usize, bytes: &mut Vec<u8>) {
        self.finite.write(segment, bytes);
        let counts = Some(self.up_and_down(segment)).filter(|&counts| counts != [0, 0]);
        bytes.push(counts.is_some().into());
        bytes.extend(counts.into_iter().flatten().flat_map(i64::to_le_bytes));
    }
}

/// `count * sum(x * y) - sum(x) * sum(y)`, in units of 2^(-2 × [`BIAS`]). In floats the subtraction
/// would lose every digit that matters.
pub(super) fn comoment(
    [xs, ys]: [&FloatTotals; 2],
    products: &ExactTotals,
    segment: usize,
    count: i64,
) -> Scaled {
    let (xs, ys) = (&xs.finite, &ys.finite);
    let unit = products.unit().min(xs.unit() + ys.unit());
    let exact = ((products.exact(segment) * count) << (products.unit() - unit))
        - ((xs.exact(segment) * ys.exact(segment)) << (xs.unit() + ys.unit() - unit));
    Scaled::round(&exact, unit.into())
}

/// The `value` of each of `segments`. Rounding an exact sum is slow enough to share among the cores.
pub(super) fn float_results(
    segments: usize,
    value: impl Fn(usize) -> Option<f64> + Sync + Send,
) -> ArrayRef {
    let values: Vec<_> = (0..segments).into_par_iter().with_min_len(1 << 13).map(value).collect();
    Arc::new(Float64Array::from(values))
}

/// The state of each of `segments`, as the bytes that `write` appends.
pub(super) fn write_states(segments: usize, write: impl Fn(usize, &mut Vec<u8>)) -> ArrayRef {
    let (mut states, mut bytes) = (LargeBinaryBuilder::new(), Vec::new());
    for segment in 0..segments {
        bytes.clear();
        write(segment, &mut bytes);
        states.append_value(&bytes);
    }
    Arc::new(states.finish())
}

/// Gives `read` each of `states` with its span. That returns the bytes that it has not used.
pub(super) fn read_states(
    row_spans: &RowSpans,
    states: &ArrayRef,
    mut read: impl FnMut(Span, &[u8]) -> Option<&[u8]>,
) -> Result<()> {
    for (row, state) in states.as_binary::<i64>().iter().flatten().enumerate() {
        if read(row_spans.of(row), state) != Some(&[]) {
            return internal_err!("a partial sum cannot be read");
        }
    }
    Ok(())
}
