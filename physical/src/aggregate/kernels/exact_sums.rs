//! Sums of binary fractions with no rounding, so that a value that leaves takes all of itself away.

use datafusion_bitemporal_index::Span;
use num_bigint::{BigInt, Sign};

use super::Deltas;
use super::terms::{EXPONENTS, TERM_BITS, Term, TermBlock};
use crate::aggregate::RowSpans;

/// Exponents are grouped into digits of this many bits. A 63-bit term shifted within its digit
/// leaves room in 126 bits for 2^32 terms.
const DIGIT_BITS: u32 = 32;

#[inline]
fn within_digit(mantissa: i64, exponent: u32) -> i128 {
    i128::from(mantissa) * i128::from(1_i64 << (exponent % DIGIT_BITS))
}

/// A superaccumulator for each segment: a fixed-point sum wide enough never to round. Only the digits
/// that terms fall in take memory: two or three for most columns.
pub(super) struct ExactSums {
    segments: usize,
    digits: Vec<Option<Deltas<i128>>>,
}

impl ExactSums {
    /// Sums of zero, with room for the product of any two floats.
    pub fn new(segments: usize) -> Self {
        let digits = (2 * EXPONENTS + TERM_BITS).div_ceil(DIGIT_BITS);
        Self { segments, digits: vec![None; digits as usize] }
    }

    #[inline]
    fn digit(&mut self, digit: usize) -> &mut Deltas<i128> {
        self.digits[digit].get_or_insert_with(|| Deltas::new(self.segments))
    }

    #[inline(always)]
    pub fn add(&mut self, span: Span, Term { mantissa, exponent }: Term) {
        if mantissa != 0 {
            self.digit((exponent / DIGIT_BITS) as usize)
                .add(span, within_digit(mantissa, exponent));
        }
    }

    /// Adds a term for each row, all with one `exponent`.
    #[inline]
    fn add_each(
        &mut self,
        row_spans: &RowSpans,
        exponent: u32,
        mantissas: impl Iterator<Item = i64>,
    ) {
        let (digit, values) = (
            self.digit((exponent / DIGIT_BITS) as usize),
            mantissas.map(|it| within_digit(it, exponent)),
        );
        match row_spans {
            RowSpans::Same(span) => digit.add(*span, values.sum()),
            RowSpans::Each(spans) => digit.add_each(spans, values),
        }
    }

    pub fn add_block(&mut self, row_spans: &RowSpans, block: &TermBlock) {
        if block.bits > 0 {
            self.add_each(row_spans, block.exponent, block.mantissas.iter().copied());
        }
        block.outliers.iter().for_each(|&(row, term)| self.add(row_spans.of(row), term));
    }

    pub fn add_products(&mut self, row_spans: &RowSpans, xs: &TermBlock, ys: &TermBlock) {
        let (pairs, exponent) = (xs.mantissas.iter().zip(&ys.mantissas), xs.exponent + ys.exponent);
        match xs.bits + ys.bits {
            _ if xs.bits == 0 || ys.bits == 0 => {}
            ..=TERM_BITS => self.add_each(row_spans, exponent, pairs.map(|(x, y)| x * y)),
            _ => {
                let halves = pairs.map(|(&x, &y)| Term::split(i128::from(x) * i128::from(y), 0));
                self.add_each(
                    row_spans,
                    exponent + TERM_BITS,
                    halves.clone().map(|[high, _]| high.mantissa),
                );
                self.add_each(row_spans, exponent, halves.map(|[_, low]| low.mantissa));
            }
        }
        for (row, [x, y]) in xs.outlying_pairs(ys) {
            self.add_product(row_spans.of(row), x, y);
        }
    }

    #[inline(always)]
    pub fn add_product(&mut self, span: Span, x: Term, y: Term) {
        let [high, low] = x.times(y);
        self.add(span, high);
        self.add(span, low);
    }

    /// Adds the sum that [`ExactTotals::write`] put at the start of `bytes`, and returns the rest.
    pub fn add_written<'a>(&mut self, span: Span, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let (&count, mut rest) = bytes.split_first()?;
        for _ in 0..count {
            let (&digit, after) =
                rest.split_first().filter(|it| usize::from(*it.0) < self.digits.len())?;
            let (total, after) = after.split_first_chunk()?;
            self.digit(digit.into()).add(span, i128::from_le_bytes(*total));
            rest = after;
        }
        Some(rest)
    }

    pub fn merge(&mut self, other: &Self) {
        for (digit, deltas) in other.digits.iter().enumerate() {
            if let Some(deltas) = deltas {
                self.digit(digit).merge(deltas);
            }
        }
    }

    pub fn bytes(&self) -> usize {
        self.digits.iter().flatten().map(Deltas::bytes).sum()
    }

    pub fn into_totals(self) -> ExactTotals {
        let digits = self.digits.into_iter().zip(0..).filter_map(|(deltas, digit)| {
            Some(Digit { exponent: digit * DIGIT_BITS, totals: deltas?.into_totals() })
        });
        ExactTotals(digits.collect())
    }
}

struct Digit {
    exponent: u32,
    totals: Vec<i128>,
}

/// The finished sums, least significant digit first.
pub(super) struct ExactTotals(Vec<Digit>);

impl ExactTotals {
    /// The exponent that [`Self::exact`] counts in.
    pub fn unit(&self) -> u32 {
        self.0.first().map_or(0, |digit| digit.exponent)
    }

    pub fn exact(&self, segment: usize) -> BigInt {
        self.0
            .iter()
            .map(|digit| BigInt::from(digit.totals[segment]) << (digit.exponent - self.unit()))
            .sum()
    }

    /// Terms that add up to a segment's sum.
    pub fn terms(&self, segment: usize) -> impl Iterator<Item = Term> {
        self.0.iter().flat_map(move |digit| Term::split(digit.totals[segment], digit.exponent))
    }

    /// Appends a segment's sum: how many digits are not zero, and then each one's place and total.
    pub fn write(&self, segment: usize, bytes: &mut Vec<u8>) {
        let digits = self.0.iter().filter(|digit| digit.totals[segment] != 0);
        bytes.push(digits.clone().count() as u8);
        for digit in digits {
            bytes.push((digit.exponent / DIGIT_BITS) as u8);
            bytes.extend(digit.totals[segment].to_le_bytes());
        }
    }

    /// The sum, rounded once.
    pub fn rounded(&self, segment: usize) -> Scaled {
        let narrow = self.0.iter().try_fold(0_i128, |sum, digit| {
            let (total, shift) = (digit.totals[segment], digit.exponent - self.unit());
            let shifted = if total == 0 {
                0
            } else {
                total.checked_shl(shift).filter(|s| s >> shift == total)?
            };
            sum.checked_add(shifted)
        });
        match narrow {
            Some(sum) => Scaled { value: sum as f64, exponent: self.unit().into() },
            None => Scaled::round(&self.exact(segment), self.unit().into()),
        }
    }
}

/// `value * 2^exponent`, which may be beyond the range of a float.
#[derive(Clone, Copy)]
pub(super) struct Scaled {
    value: f64,
    exponent: i64,
}

impl Scaled {
    pub fn round(exact: &BigInt, exponent: i64) -> Self {
        let dropped = exact.bits().saturating_sub(u64::BITS.into());
        let top = (exact.magnitude() >> dropped).iter_u64_digits().next().unwrap_or(0);
        // Any bit that was dropped breaks a tie.
        let sticky = exact.trailing_zeros().is_some_and(|zeros| zeros < dropped);
        let value = (top | u64::from(sticky)) as f64;
        Self {
            value: if exact.sign() == Sign::Minus { -value } else { value },
            exponent: exponent + dropped as i64,
        }
    }

    pub fn is_zero(self) -> bool {
        self.value == 0.0
    }

    pub fn times(self, other: Self) -> Self {
        Self { value: self.value * other.value, exponent: self.exponent + other.exponent }
    }

    pub fn sqrt(self) -> Self {
        let value = self.value * if self.exponent % 2 == 0 { 1.0 } else { 2.0 };
        Self { value: value.sqrt(), exponent: self.exponent.div_euclid(2) }
    }

    pub fn over(self, divisor: Self) -> f64 {
        self.divided(divisor.value, divisor.exponent)
    }

    /// The float nearest to `self / divisor / 2^bias`.
    pub fn divided(self, divisor: f64, bias: i64) -> f64 {
        const STRIDE: i64 = 900;
        let (mut value, mut exponent) = (self.value / divisor, self.exponent - bias);
        while exponent != 0 {
            let part = exponent.clamp(-STRIDE, STRIDE);
            value *= f64::from_bits(((part + 1023) as u64) << 52);
            exponent -= part;
        }
        value
    }
}
