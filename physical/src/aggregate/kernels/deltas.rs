//! Sums over ranges, as differences between neighbouring segments.

use arrow::array::ArrowNativeTypeOp;
use datafusion_bitemporal_index::Span;

use crate::aggregate::RowSpans;

/// A difference array: how each segment's total differs from that of the one before.
///
/// A prefix sum gives the totals. Arithmetic wraps, as in DataFusion's `sum`, so a total that fits is
/// right even if a difference does not.
#[derive(Clone)]
pub(crate) struct Deltas<T>(Vec<T>);

#[inline]
fn add_to<T: ArrowNativeTypeOp>(deltas: &mut [T], span: Span, value: T) {
    let entered = &mut deltas[span.enter as usize];
    *entered = entered.add_wrapping(value);
    let left = &mut deltas[span.exit as usize];
    *left = left.sub_wrapping(value);
}

impl<T: ArrowNativeTypeOp> Deltas<T> {
    pub fn new(segments: usize) -> Self {
        Self(vec![T::ZERO; segments + 1])
    }

    #[inline]
    pub fn add(&mut self, span: Span, value: T) {
        add_to(&mut self.0, span, value);
    }

    pub fn add_all(&mut self, row_spans: &RowSpans, values: &[T]) {
        match row_spans {
            RowSpans::Same(span) => {
                self.add(*span, values.iter().fold(T::ZERO, |sum, v| sum.add_wrapping(*v)))
            }
            RowSpans::Each(spans) => self.add_each(spans, values.iter().copied()),
        }
    }

    #[inline]
    pub fn add_each(&mut self, spans: &[Span], values: impl Iterator<Item = T>) {
        // A slice of its own keeps the loop from reading the vector's place and length at each row.
        let deltas = self.0.as_mut_slice();
        spans.iter().zip(values).for_each(|(&span, value)| add_to(deltas, span, value));
    }

    pub fn merge(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(own, other)| *own = own.add_wrapping(*other));
    }

    pub fn into_totals(mut self) -> Vec<T> {
        self.0.pop();
        let mut total = T::ZERO;
        for slot in &mut self.0 {
            total = total.add_wrapping(*slot);
            *slot = total;
        }
        self.0
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.0.as_slice())
    }
}

impl Deltas<i64> {
    /// Adds one for each of `rows` rows.
    pub fn count(&mut self, row_spans: &RowSpans, rows: usize) {
        match row_spans {
            RowSpans::Same(span) => self.add(*span, rows as i64),
            RowSpans::Each(spans) => self.add_each(spans, std::iter::repeat(1)),
        }
    }
}
