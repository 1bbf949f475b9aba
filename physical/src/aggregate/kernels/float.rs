//! `sum`, `avg`, variance and standard deviation of floats, from exact sums.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, LargeBinaryBuilder};
use arrow::datatypes::Float64Type;
use datafusion::common::{Result, internal_err};
use datafusion_bitemporal_index::Span;

use super::exact_sums::{ExactSums, ExactTotals, Scaled, Term};
use super::{Deltas, Kernel, null_below, same_kind};
use crate::aggregate::RowSpans;

const FRACTION_BITS: u32 = 52;
const MANTISSA_BITS: u32 = FRACTION_BITS + 1;
const EXPONENTS: u32 = 1 << 11;
/// A float is its term divided by two to this power.
const BIAS: i64 = 1075;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FloatStatistic {
    Sum,
    Mean,
    Variance { sample: bool, root: bool },
}

struct FloatKernel {
    moment: FloatStatistic,
    segments: usize,
    sums: ExactSums,
    squares: ExactSums,
    /// How many values push the sum up and down without bound. NaN does both.
    infinities: Option<[Deltas<i64>; 2]>,
}

pub(crate) fn float_moment(moment: FloatStatistic, segments: usize) -> Box<dyn Kernel> {
    Box::new(FloatKernel {
        moment,
        segments,
        sums: ExactSums::new(segments, EXPONENTS),
        squares: ExactSums::new(segments, 2 * EXPONENTS + MANTISSA_BITS),
        infinities: None,
    })
}

/// A float as an exact term, or zero if it is not finite.
#[inline]
fn term(value: &f64) -> Term {
    let bits = value.to_bits();
    let exponent = (bits >> FRACTION_BITS) as u32 % EXPONENTS;
    let magnitude =
        ((bits % (1 << FRACTION_BITS)) | (u64::from(exponent != 0) << FRACTION_BITS)) as i64;
    let sign = (bits as i64 >> 63 | 1) * i64::from(value.is_finite());
    Term { mantissa: magnitude * sign, exponent: exponent.max(1) }
}

/// Two terms that add up to the square.
#[inline]
fn square(value: &f64) -> [Term; 2] {
    let Term { mantissa, exponent } = term(value);
    let product = i128::from(mantissa) * i128::from(mantissa);
    [
        Term {
            mantissa: (product >> MANTISSA_BITS) as i64,
            exponent: 2 * exponent + MANTISSA_BITS,
        },
        Term { mantissa: (product & ((1 << MANTISSA_BITS) - 1)) as i64, exponent: 2 * exponent },
    ]
}

impl FloatKernel {
    fn infinities(&mut self) -> &mut [Deltas<i64>; 2] {
        self.infinities.get_or_insert_with(|| [(); 2].map(|()| Deltas::new(self.segments)))
    }

    fn add_infinity(&mut self, span: Span, value: f64) {
        let [up, down] = self.infinities();
        up.add(span, (value != f64::NEG_INFINITY).into());
        down.add(span, (value != f64::INFINITY).into());
    }
}

impl Kernel for FloatKernel {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        let values = inputs[0].as_primitive::<Float64Type>().values();
        let squared =
            if matches!(self.moment, FloatStatistic::Variance { .. }) { &values[..] } else { &[] };
        match row_spans {
            RowSpans::Same(span) => {
                self.sums.add_all(*span, values.iter().map(term));
                self.squares.add_all(*span, squared.iter().flat_map(square));
            }
            RowSpans::Each(spans) => {
                spans
                    .iter()
                    .zip(values)
                    .for_each(|(&span, value)| self.sums.add(span, term(value)));
                for (&span, value) in spans.iter().zip(squared) {
                    square(value).into_iter().for_each(|part| self.squares.add(span, part));
                }
            }
        }
        for (row, &value) in values.iter().enumerate().filter(|(_, value)| !value.is_finite()) {
            match row_spans {
                RowSpans::Same(span) => self.add_infinity(*span, value),
                RowSpans::Each(spans) => self.add_infinity(spans[row], value),
            }
        }
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        let other = same_kind::<Self>(other)?;
        self.sums.merge(&other.sums);
        self.squares.merge(&other.squares);
        if let Some(infinities) = &other.infinities {
            self.infinities().iter_mut().zip(infinities).for_each(|(own, other)| own.merge(other));
        }
        Ok(())
    }

    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let (sums, squares) = (self.sums.into_totals(), self.squares.into_totals());
        let infinities = self.infinities.map(|both| both.map(Deltas::into_totals));
        let least = if matches!(self.moment, FloatStatistic::Variance { sample: true, .. }) {
            2
        } else {
            1
        };
        let values = counts.iter().enumerate().map(|(segment, &count)| {
            let unbounded = infinities
                .as_ref()
                .map_or([false; 2], |both| [0, 1].map(|way| both[way][segment] > 0));
            match (self.moment, unbounded) {
                _ if count < least => 0.0,
                (FloatStatistic::Variance { .. }, _) if count == 1 => 0.0,
                (FloatStatistic::Sum, [false, false]) => sums.rounded(segment).divided(1.0, BIAS),
                (FloatStatistic::Mean, [false, false]) => {
                    sums.rounded(segment).divided(count as f64, BIAS)
                }
                (FloatStatistic::Variance { sample, root }, [false, false]) => {
                    let divisor = count as f64 * (count - i64::from(sample)) as f64;
                    let variance =
                        spread(&sums, &squares, segment, count).divided(divisor, 2 * BIAS);
                    if root { variance.sqrt() } else { variance }
                }
                (FloatStatistic::Sum | FloatStatistic::Mean, [true, false]) => f64::INFINITY,
                (FloatStatistic::Sum | FloatStatistic::Mean, [false, true]) => f64::NEG_INFINITY,
                _ => f64::NAN,
            }
        });
        Ok(Arc::new(Float64Array::new(values.collect(), null_below(least, counts))))
    }

    // Sums that were rounded on each machine would not add up to the one that is rounded once.
    fn into_states(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let (sums, squares) = (self.sums.into_totals(), self.squares.into_totals());
        let infinities = self.infinities.map(|both| both.map(Deltas::into_totals));
        let (mut states, mut bytes) = (LargeBinaryBuilder::new(), Vec::new());
        for segment in 0..counts.len() {
            bytes.clear();
            sums.write(segment, &mut bytes);
            squares.write(segment, &mut bytes);
            let is_unbounded =
                |way: usize| infinities.as_ref().is_some_and(|it| it[way][segment] > 0);
            bytes.extend([0, 1].map(is_unbounded).map(u8::from));
            states.append_value(&bytes);
        }
        Ok(Arc::new(states.finish()))
    }

    fn add_states(&mut self, row_spans: &RowSpans, states: ArrayRef) -> Result<()> {
        let spans = row_spans.clone().into_spans(states.len());
        for (span, state) in spans.into_iter().zip(states.as_binary::<i64>().iter().flatten()) {
            let rest = self.sums.add_written(span, state);
            match rest.and_then(|rest| self.squares.add_written(span, rest)) {
                Some([0, 0]) => {}
                Some([_, 0]) => self.add_infinity(span, f64::INFINITY),
                Some([0, _]) => self.add_infinity(span, f64::NEG_INFINITY),
                Some([_, _]) => self.add_infinity(span, f64::NAN),
                _ => return internal_err!("a partial sum cannot be read"),
            }
        }
        Ok(())
    }

    fn bytes(&self) -> usize {
        self.sums.bytes()
            + self.squares.bytes()
            + self.infinities.iter().flatten().map(Deltas::bytes).sum::<usize>()
    }
}

/// `count * sum(x^2) - sum(x)^2`. In floats the subtraction would lose every digit that matters.
fn spread(sums: &ExactTotals, squares: &ExactTotals, segment: usize, count: i64) -> Scaled {
    let unit = squares.unit().min(2 * sums.unit());
    let sum = sums.exact(segment);
    let exact = ((squares.exact(segment) * count) << (squares.unit() - unit))
        - ((&sum * &sum) << (2 * sums.unit() - unit));
    Scaled::round(&exact, unit.into())
}
