//! Correlation, covariance and linear regression, from exact sums.

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::Float64Type;
use datafusion::common::Result;

use super::exact_sums::{ExactSums, ExactTotals};
use super::float_sums::{
    FloatSums, FloatTotals, comoment, float_results, read_states, write_states,
};
use super::terms::BIAS;
use super::{Kernel, same_kind};
use crate::aggregate::RowSpans;

/// One of the two arguments, in SQL's order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Variable {
    Y,
    X,
}

use Variable::{X, Y};

/// Two variables whose products are summed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Product {
    XY,
    XX,
    YY,
}

impl Product {
    fn factors(self) -> [Variable; 2] {
        match self {
            Self::XY => [X, Y],
            Self::XX => [X, X],
            Self::YY => [Y, Y],
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BivariateStatistic {
    Correlation,
    Covariance {
        sample: bool,
    },
    Slope,
    Intercept,
    RSquared,
    Mean(Variable),
    /// The sum of the products of the distances from the means.
    Comoment(Product),
}

impl BivariateStatistic {
    fn products(&self) -> &[Product] {
        match self {
            Self::Correlation | Self::RSquared => &[Product::XY, Product::XX, Product::YY],
            Self::Slope | Self::Intercept => &[Product::XY, Product::XX],
            Self::Covariance { .. } => &[Product::XY],
            Self::Comoment(product) => std::slice::from_ref(product),
            Self::Mean(_) => &[],
        }
    }
}

struct Bivariate {
    statistic: BivariateStatistic,
    sums: [FloatSums; 2],
    products: [ExactSums; 3],
}

pub(crate) fn bivariate(statistic: BivariateStatistic, segments: usize) -> Box<dyn Kernel> {
    Box::new(Bivariate {
        statistic,
        sums: [(); 2].map(|()| FloatSums::new(segments)),
        products: [(); 3].map(|()| ExactSums::new(segments)),
    })
}

struct Totals {
    sums: [FloatTotals; 2],
    products: [ExactTotals; 3],
}

impl Totals {
    fn of(Bivariate { sums, products, .. }: Bivariate) -> Self {
        Self {
            sums: sums.map(FloatSums::into_totals),
            products: products.map(ExactSums::into_totals),
        }
    }

    /// The value over `count` rows, of which there is one at least. It is NULL where DataFusion's is.
    fn value(&self, statistic: BivariateStatistic, segment: usize, count: i64) -> Option<f64> {
        use BivariateStatistic::{
            Comoment, Correlation, Covariance, Intercept, Mean, RSquared, Slope,
        };
        let sums = |variable: Variable| &self.sums[variable as usize];
        let mean = |variable| sums(variable).divided(segment, count as f64, BIAS);
        let is_nan = |variable| sums(variable).unbounded(segment).is_some_and(f64::is_nan);
        // `None` stands for NaN.
        let moment = |product: Product| {
            let factors = product.factors().map(sums);
            let is_finite = factors.iter().all(|it| it.unbounded(segment).is_none());
            is_finite.then(|| comoment(factors, &self.products[product as usize], segment, count))
        };
        let spread = |product| Some(moment(product)).filter(|it| it.is_none_or(|it| !it.is_zero()));
        let value = match statistic {
            Mean(variable) => Some(mean(variable)),
            Comoment(product) => moment(product).map(|it| it.divided(count as f64, 2 * BIAS)),
            Covariance { sample: true } if count == 1 => return None,
            Covariance { sample } => {
                let divisor = count as f64 * (count - i64::from(sample)) as f64;
                moment(Product::XY).map(|it| it.divided(divisor, 2 * BIAS))
            }
            Correlation if is_nan(X) && is_nan(Y) => None,
            Correlation if is_nan(X) || is_nan(Y) => return None,
            _ if count == 1 => return None,
            Slope | Intercept => {
                let slope =
                    spread(Product::XX)?.zip(moment(Product::XY)).map(|(xx, xy)| xy.over(xx));
                slope.map(|it| if statistic == Slope { it } else { mean(Y) - it * mean(X) })
            }
            Correlation | RSquared => {
                let both = spread(Product::XX)?.zip(spread(Product::YY)?).map(|(x, y)| x.times(y));
                both.zip(moment(Product::XY)).map(|(both, xy)| match statistic {
                    RSquared => xy.times(xy).over(both).min(1.0),
                    _ => xy.over(both.sqrt()).clamp(-1.0, 1.0),
                })
            }
        };
        Some(value.unwrap_or(f64::NAN))
    }
}

impl Kernel for Bivariate {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        let values = |it: Variable| inputs[it as usize].as_primitive::<Float64Type>().values();
        let terms = [Y, X].map(|it| self.sums[it as usize].add(row_spans, values(it)));
        for &product in self.statistic.products() {
            let [first, second] = product.factors().map(|it| &terms[it as usize]);
            self.products[product as usize].add_products(row_spans, first, second);
        }
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        let other = same_kind::<Self>(other)?;
        self.sums.iter_mut().zip(&other.sums).for_each(|(own, other)| own.merge(other));
        self.products.iter_mut().zip(&other.products).for_each(|(own, other)| own.merge(other));
        Ok(())
    }

    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let (statistic, totals) = (self.statistic, Totals::of(*self));
        Ok(float_results(counts.len(), |segment| {
            totals.value(statistic, segment, Some(counts[segment]).filter(|&count| count > 0)?)
        }))
    }

    fn into_states(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let Totals { sums, products } = Totals::of(*self);
        Ok(write_states(counts.len(), |segment, bytes| {
            sums.iter().for_each(|it| it.write(segment, bytes));
            products.iter().for_each(|it| it.write(segment, bytes));
        }))
    }

    fn add_states(&mut self, row_spans: &RowSpans, states: ArrayRef) -> Result<()> {
        read_states(row_spans, &states, |span, bytes| {
            let rest =
                self.sums.iter_mut().try_fold(bytes, |rest, it| it.add_written(span, rest))?;
            self.products.iter_mut().try_fold(rest, |rest, it| it.add_written(span, rest))
        })
    }

    fn bytes(&self) -> usize {
        self.sums
            .iter()
            .map(FloatSums::bytes)
            .chain(self.products.iter().map(ExactSums::bytes))
            .sum()
    }
}
