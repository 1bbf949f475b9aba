//! Numbers as exact binary fractions, one at a time or a batch with a shared exponent.

const FRACTION_BITS: u32 = 52;
pub(super) const EXPONENTS: u32 = 1 << 11;
pub(super) const TERM_BITS: u32 = i64::BITS - 1;
/// A float is its term divided by two to this power.
pub(super) const BIAS: i64 = 1075;

/// `mantissa * 2^exponent`.
#[derive(Clone, Copy)]
pub(super) struct Term {
    pub mantissa: i64,
    pub exponent: u32,
}

impl Term {
    /// A float as an exact term, or zero if it is not finite.
    #[inline]
    pub fn of(value: f64) -> Self {
        let bits = value.to_bits();
        let exponent = (bits >> FRACTION_BITS) as u32 % EXPONENTS;
        let magnitude =
            ((bits % (1 << FRACTION_BITS)) | (u64::from(exponent != 0) << FRACTION_BITS)) as i64;
        let sign = (bits as i64 >> 63 | 1) * i64::from(value.is_finite());
        Self { mantissa: magnitude * sign, exponent: exponent.max(1) }
    }

    /// Two terms that add up to `wide * 2^exponent`, where `wide` has at most 126 bits.
    #[inline]
    pub fn split(wide: i128, exponent: u32) -> [Self; 2] {
        [
            Self { mantissa: (wide >> TERM_BITS) as i64, exponent: exponent + TERM_BITS },
            Self { mantissa: wide as i64 & i64::MAX, exponent },
        ]
    }

    /// Two terms that add up to the product.
    #[inline]
    pub fn times(self, other: Self) -> [Self; 2] {
        let product = i128::from(self.mantissa) * i128::from(other.mantissa);
        Self::split(product, self.exponent + other.exponent)
    }
}

/// A term for each row of a batch, in block floating point. Rows that share an exponent all fall in
/// one digit of a sum, and so are added like integers.
pub(super) struct TermBlock {
    /// Each row's mantissa, or zero if it is among the `outliers`.
    pub mantissas: Vec<i64>,
    pub exponent: u32,
    /// How many bits the largest mantissa has.
    pub bits: u32,
    /// The rows that have an exponent of their own, in order.
    pub outliers: Vec<(usize, Term)>,
}

impl TermBlock {
    /// Values that are not finite are outliers of zero.
    pub fn of_floats(values: &[f64]) -> Self {
        const SPARE_BITS: u32 = TERM_BITS - FRACTION_BITS - 1;
        let exponent_of =
            |it: &f64| (it.to_bits() >> FRACTION_BITS) as i16 & (EXPONENTS - 1) as i16;
        // Adding one takes the exponent of infinity round to zero.
        let above = values.iter().map(|it| (exponent_of(it) + 1) & (EXPONENTS - 1) as i16).max();
        // The floor keeps the unit and its inverse within the range of floats.
        let exponent = (above.unwrap_or(0) as u32).max(2 * TERM_BITS) - 1 - SPARE_BITS;
        let unit = f64::from_bits(u64::from(exponent - FRACTION_BITS) << FRACTION_BITS);
        let (scale, mut outliers) = (unit.recip(), Vec::new());
        let mantissa = |(row, &value): (usize, &f64)| {
            let whole = (value * scale) as i64;
            if whole as f64 * unit == value && value.is_finite() {
                return whole;
            }
            outliers.push((row, Term::of(value)));
            0
        };
        let mut block = Self::of_integers(values.iter().enumerate().map(mantissa).collect());
        // Whole numbers end in zeros. Without those, their products fit one term.
        let zeros = block.mantissas.iter().fold(0, |all, it| all | it).trailing_zeros();
        let zeros = zeros.min(block.bits).min(EXPONENTS - 1 - exponent);
        block.mantissas.iter_mut().for_each(|it| *it >>= zeros);
        Self { exponent: exponent + zeros, bits: block.bits - zeros, outliers, ..block }
    }

    pub fn of_integers(mantissas: Vec<i64>) -> Self {
        let all = mantissas.iter().fold(0, |all, it| all | it.unsigned_abs());
        Self { mantissas, exponent: 0, bits: u64::BITS - all.leading_zeros(), outliers: Vec::new() }
    }

    pub fn of_terms(terms: impl Iterator<Item = Term>) -> Self {
        let outliers: Vec<_> = terms.enumerate().collect();
        Self { mantissas: vec![0; outliers.len()], exponent: 0, bits: 0, outliers }
    }

    /// Multiplies each term by two to the power of `by`.
    pub fn shifted(mut self, by: u32) -> Self {
        self.exponent += by;
        self.outliers.iter_mut().for_each(|(_, term)| term.exponent += by);
        self
    }

    pub fn negate(&mut self) {
        self.mantissas.iter_mut().for_each(|it| *it = -*it);
        self.outliers.iter_mut().for_each(|(_, term)| term.mantissa = -term.mantissa);
    }

    /// Both terms of each row that is an outlier in either block, unless one of them is zero.
    pub fn outlying_pairs<'a>(
        &'a self,
        other: &'a Self,
    ) -> impl Iterator<Item = (usize, [Term; 2])> {
        let shared = |block: &Self, row: usize| Term {
            mantissa: block.mantissas[row],
            exponent: block.exponent,
        };
        let mut theirs = other.outliers.iter().peekable();
        let own = self.outliers.iter().map(move |&(row, term)| {
            while theirs.next_if(|it| it.0 < row).is_some() {}
            let both = theirs.peek().filter(|it| it.0 == row);
            (row, [term, both.map_or(shared(other, row), |it| it.1)])
        });
        let rest = other.outliers.iter().map(move |&(row, term)| (row, [shared(self, row), term]));
        own.chain(rest).filter(|(_, terms)| terms.iter().all(|it| it.mantissa != 0))
    }
}

#[cfg(test)]
mod tests {
    use num_bigint::BigInt;

    use super::super::exact_sums::ExactSums;
    use super::*;
    use crate::aggregate::RowSpans;
    use datafusion_bitemporal_index::Span;

    #[test]
    fn blocks_give_the_exact_sums_and_products_of_any_floats() {
        let exact = |it: f64| BigInt::from(Term::of(it).mantissa) << Term::of(it).exponent;
        let span = Span { enter: 0, exit: 1 };
        for seed in 0..2000 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let rows = rng.usize(..12);
            let mut column = || {
                let (usual, size) = (rng.u8(..5), 2_f64.powi(rng.i32(-1022..1024)));
                let odd = [0.0, -0.0, f64::MAX, f64::MIN, 5e-324, f64::NAN, f64::NEG_INFINITY];
                let value = |_| match if rng.u8(..8) == 0 { rng.u8(..5) } else { usual } {
                    0 => rng.i32(-999..999).into(),
                    1 => f64::from(rng.i32(..)) / 100.0,
                    2 => size * f64::from(rng.i8(-2..3)),
                    3 => f64::from_bits(rng.u64(..)),
                    _ => odd[rng.usize(..odd.len())],
                };
                (0..rows).map(value).collect::<Vec<_>>()
            };
            let (xs, ys) = (column(), column());
            let spans =
                if seed % 2 == 0 { RowSpans::Same(span) } else { RowSpans::Each(vec![span; rows]) };
            let [mut sums, mut products] = [(); 2].map(|()| ExactSums::new(1));
            sums.add_block(&spans, &TermBlock::of_floats(&xs));
            products.add_products(&spans, &TermBlock::of_floats(&xs), &TermBlock::of_floats(&ys));
            let found =
                [sums, products].map(ExactSums::into_totals).map(|it| it.exact(0) << it.unit());
            let expected: [BigInt; 2] = [
                xs.iter().map(|&x| exact(x)).sum(),
                xs.iter().zip(&ys).map(|(&x, &y)| exact(x) * exact(y)).sum(),
            ];
            assert_eq!(found, expected, "{xs:?} {ys:?}");
        }
    }
}
