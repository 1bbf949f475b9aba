//! Chooses how an aggregate function is computed.

use std::any::Any;

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::any_value::AnyValue;
use datafusion::functions_aggregate::approx_distinct::ApproxDistinct;
use datafusion::functions_aggregate::approx_median::ApproxMedian;
use datafusion::functions_aggregate::approx_percentile_cont::ApproxPercentileCont;
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::bool_and_or::{BoolAnd, BoolOr};
use datafusion::functions_aggregate::correlation::corr_udaf;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::covariance::{covar_pop_udaf, covar_samp_udaf};
use datafusion::functions_aggregate::first_last::{FirstValue, LastValue};
use datafusion::functions_aggregate::median::Median;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::percentile_cont::PercentileCont;
use datafusion::functions_aggregate::stddev::{Stddev, StddevPop};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::functions_aggregate::variance::{VariancePopulation, VarianceSample};
use datafusion::functions_aggregate::{bit_and_or_xor as bits, regr};
use datafusion::logical_expr::AggregateUDF;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::Literal;

use super::duration_function::{DurationFunction, DurationStatistic};
use super::kernels::{
    BitOperation, BivariateStatistic, Extremum, FloatStatistic, Product, Quantile, Variable,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Method {
    Count,
    /// `approx_distinct` of a type with so few values that DataFusion counts them.
    CountDistinct,
    Sum,
    WholeAverage,
    Float(FloatStatistic),
    Bivariate(BivariateStatistic),
    Bitwise(BitOperation),
    Extreme(Extremum),
    /// The value in the first or the last row.
    Ordered {
        which: Extremum,
        skips_nulls: bool,
    },
    Quantile(Quantile),
    ApproxDistinct,
    Duration(DurationStatistic),
    /// DataFusion's own accumulator, with its states merged.
    StateTree,
    /// DataFusion's own accumulator, run over each window.
    Recompute,
}

/// Whether a call of `function` follows the changes, on any common type.
pub fn has_kernel(function: &AggregateUDF) -> bool {
    function.order_sensitivity().is_insensitive()
        || Method::of_function(function, false, Some(0.5)).is_some()
}

/// Whether our result of `function` is always the same for the same rows. With `has_row_ids`, those
/// come with IDs that break ties.
pub fn is_reproducible(function: &AggregateUDF, has_row_ids: bool) -> bool {
    match Method::of_function(function, false, Some(0.5)) {
        Some(Method::Ordered { .. }) => has_row_ids,
        Some(_) => true,
        None => has_row_ids && !function.order_sensitivity().is_insensitive(),
    }
}

impl Method {
    pub fn of(function: &AggregateFunctionExpr, argument_types: &[DataType]) -> Self {
        if let Some(by_duration) = DurationFunction::of(function.fun()) {
            return Self::Duration(by_duration.statistic);
        }
        let usual =
            Self::of_function(function.fun(), function.ignore_nulls(), percentile(function));
        // Only a function that says that order makes no difference to it may see its rows in another.
        let is_mergeable = function.fun().order_sensitivity().is_insensitive()
            && !function.is_distinct()
            && !matches!(usual, Some(Self::Ordered { .. }));
        let fallback = if is_mergeable { Self::StateTree } else { Self::Recompute };
        usual.and_then(|it| it.for_call(function, argument_types)).unwrap_or(fallback)
    }

    /// Goes by the function's type, not its name, since a user may register another `sum`.
    fn of_function(
        function: &AggregateUDF,
        skips_nulls: bool,
        percentile: Option<f64>,
    ) -> Option<Self> {
        let udaf: &dyn Any = function.inner().as_ref();
        let variance = |sample, root| Self::Float(FloatStatistic::Variance { sample, root });
        Some(match () {
            () if udaf.is::<Count>() => Self::Count,
            () if udaf.is::<Sum>() => Self::Sum,
            () if udaf.is::<Avg>() => Self::WholeAverage,
            () if udaf.is::<Min>() || udaf.is::<BoolAnd>() => Self::Extreme(Extremum::Least),
            () if udaf.is::<Max>() || udaf.is::<BoolOr>() => Self::Extreme(Extremum::Greatest),
            () if udaf.is::<VarianceSample>() => variance(true, false),
            () if udaf.is::<VariancePopulation>() => variance(false, false),
            () if udaf.is::<Stddev>() => variance(true, true),
            () if udaf.is::<StddevPop>() => variance(false, true),
            () if udaf.is::<FirstValue>() => Self::Ordered { which: Extremum::Least, skips_nulls },
            () if udaf.is::<LastValue>() => {
                Self::Ordered { which: Extremum::Greatest, skips_nulls }
            }
            () if udaf.is::<AnyValue>() => {
                Self::Ordered { which: Extremum::Least, skips_nulls: true }
            }
            () if udaf.is::<Median>() => Self::Quantile(Quantile::Median),
            () if udaf.is::<ApproxMedian>() => Self::Quantile(Quantile::Percentile(0.5)),
            () if udaf.is::<PercentileCont>() || udaf.is::<ApproxPercentileCont>() => {
                Self::Quantile(Quantile::Percentile(percentile?))
            }
            () if udaf.is::<ApproxDistinct>() => Self::ApproxDistinct,
            () => return Self::of_instance(function),
        })
    }

    /// For functions that may share their type with others.
    fn of_instance(function: &AggregateUDF) -> Option<Self> {
        use BivariateStatistic::{
            Comoment, Correlation, Covariance, Intercept, Mean, RSquared, Slope,
        };
        let all = [
            (bits::bit_and_udaf(), Self::Bitwise(BitOperation::And)),
            (bits::bit_or_udaf(), Self::Bitwise(BitOperation::Or)),
            (bits::bit_xor_udaf(), Self::Bitwise(BitOperation::Xor)),
            (corr_udaf(), Self::Bivariate(Correlation)),
            (covar_pop_udaf(), Self::Bivariate(Covariance { sample: false })),
            (covar_samp_udaf(), Self::Bivariate(Covariance { sample: true })),
            (regr::regr_count_udaf(), Self::Count),
            (regr::regr_slope_udaf(), Self::Bivariate(Slope)),
            (regr::regr_intercept_udaf(), Self::Bivariate(Intercept)),
            (regr::regr_r2_udaf(), Self::Bivariate(RSquared)),
            (regr::regr_avgx_udaf(), Self::Bivariate(Mean(Variable::X))),
            (regr::regr_avgy_udaf(), Self::Bivariate(Mean(Variable::Y))),
            (regr::regr_sxx_udaf(), Self::Bivariate(Comoment(Product::XX))),
            (regr::regr_syy_udaf(), Self::Bivariate(Comoment(Product::YY))),
            (regr::regr_sxy_udaf(), Self::Bivariate(Comoment(Product::XY))),
        ];
        all.into_iter().find(|(known, _)| known.as_ref() == function).map(|(_, method)| method)
    }

    /// This method, or the one that stands in for it on these arguments.
    fn for_call(
        self,
        function: &AggregateFunctionExpr,
        argument_types: &[DataType],
    ) -> Option<Self> {
        use DataType::{Boolean, Float64, Int8, Int16, UInt8, UInt16};
        let (argument, is_distinct) = (argument_types.first()?, function.is_distinct());
        let is_float = *argument == Float64;
        // What DataFusion refuses is left to it, so that the error is its own.
        let is_accepted = || !argument.is_null() && function.create_accumulator().is_ok();
        let suits = match self {
            Self::Sum if is_float => return Some(Self::Float(FloatStatistic::Sum)),
            Self::WholeAverage if is_float => return Some(Self::Float(FloatStatistic::Mean)),
            Self::ApproxDistinct if matches!(argument, Boolean | Int8 | Int16 | UInt8 | UInt16) => {
                return Some(Self::CountDistinct);
            }
            Self::Count => !is_distinct || argument_types.len() == 1 && !argument.is_nested(),
            Self::Sum | Self::WholeAverage => argument.is_primitive(),
            Self::Float(_) => is_float,
            Self::Bivariate(_) => !is_distinct && argument_types == [Float64, Float64],
            Self::Bitwise(_) => argument.is_integer(),
            Self::Extreme(_) => !argument.is_nested() && !argument.is_null(),
            Self::Ordered { .. } => !is_distinct && is_accepted(),
            Self::Quantile(_) => argument.is_primitive() && is_accepted(),
            Self::ApproxDistinct => is_accepted(),
            Self::CountDistinct | Self::Duration(_) | Self::StateTree | Self::Recompute => true,
        };
        suits.then_some(self)
    }
}

/// The second argument, counted from the least value, if it is a constant from 0 to 1.
fn percentile(function: &AggregateFunctionExpr) -> Option<f64> {
    let arguments = function.expressions();
    let &ScalarValue::Float64(Some(share)) = arguments.get(1)?.downcast_ref::<Literal>()?.value()
    else {
        return None;
    };
    let is_descending = function.order_bys().first().is_some_and(|it| it.options.descending);
    (0.0..=1.0).contains(&share).then_some(if is_descending { 1.0 - share } else { share })
}
