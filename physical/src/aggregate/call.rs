//! One aggregate function with its arguments, and the kernel that computes it.

use std::any::Any;
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use datafusion::common::Result;
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::stddev::{Stddev, StddevPop};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::functions_aggregate::variance::{VariancePopulation, VarianceSample};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::aggregate::{AggregateFunctionExpr, LoweredAggregate};

use super::Appetite;
use super::kernels::{self, Extremum, Kernel, Moment};

/// An aggregate function, bound to its input.
#[derive(Debug)]
pub struct AggregateCall {
    function: Arc<AggregateFunctionExpr>,
    method: Method,
    /// What the kernel is given of each row.
    pub(super) inputs: Vec<Arc<dyn PhysicalExpr>>,
    input_types: Vec<DataType>,
    pub(super) filter: Option<Arc<dyn PhysicalExpr>>,
}

#[derive(Clone, Copy, Debug)]
enum Method {
    Count,
    Sum,
    WholeAverage,
    Float(Moment),
    Extreme(Extremum),
    /// DataFusion's own accumulator, run over each window.
    Recompute,
}

impl Method {
    /// Goes by the function's type, not its name, since a user may register another `sum`.
    fn of(function: &AggregateFunctionExpr, argument_types: &[DataType]) -> Self {
        let udaf: &dyn Any = function.fun().inner().as_ref();
        let [argument] = argument_types else { return Self::Recompute };
        let is_float = *argument == DataType::Float64;
        let variance = |sample, root| Self::Float(Moment::Variance { sample, root });
        match () {
            () if function.is_distinct() && argument.is_nested() => Self::Recompute,
            () if udaf.is::<Count>() => Self::Count,
            () if udaf.is::<Sum>() && is_float => Self::Float(Moment::Sum),
            () if udaf.is::<Avg>() && is_float => Self::Float(Moment::Mean),
            () if !argument.is_primitive() && (udaf.is::<Sum>() || udaf.is::<Avg>()) => {
                Self::Recompute
            }
            () if udaf.is::<Sum>() => Self::Sum,
            () if udaf.is::<Avg>() => Self::WholeAverage,
            () if argument.is_nested() || argument.is_null() => Self::Recompute,
            () if udaf.is::<Min>() => Self::Extreme(Extremum::Least),
            () if udaf.is::<Max>() => Self::Extreme(Extremum::Greatest),
            () if !is_float => Self::Recompute,
            () if udaf.is::<VarianceSample>() => variance(true, false),
            () if udaf.is::<VariancePopulation>() => variance(false, false),
            () if udaf.is::<Stddev>() => variance(true, true),
            () if udaf.is::<StddevPop>() => variance(false, true),
            () => Self::Recompute,
        }
    }
}

impl AggregateCall {
    /// `lowered` and `row_id` are bound to `input`. An aggregate that depends on the order of its
    /// rows gets them in its `ORDER BY`, and then by row ID.
    pub fn new(
        lowered: LoweredAggregate,
        input: &Schema,
        row_id: Arc<dyn PhysicalExpr>,
    ) -> Result<Self> {
        let LoweredAggregate { aggregate: function, filter, .. } = lowered;
        let types = |exprs: &[Arc<dyn PhysicalExpr>]| -> Result<Vec<_>> {
            exprs.iter().map(|expr| expr.data_type(input)).collect()
        };
        let mut inputs = function.expressions();
        let method = Method::of(&function, &types(&inputs)?);
        let is_never_null = || inputs[0].nullable(input).map(|nullable| !nullable);
        match method {
            Method::Recompute => {
                inputs.extend(function.order_bys().iter().map(|order| Arc::clone(&order.expr)));
                inputs.push(row_id);
            }
            Method::Count if !function.is_distinct() && is_never_null()? => inputs.clear(),
            _ => {}
        }
        Ok(Self { input_types: types(&inputs)?, function, method, inputs, filter })
    }

    /// Whether it follows the changes, rather than starting afresh at each step.
    pub fn is_incremental(&self) -> bool {
        !matches!(self.method, Method::Recompute)
    }

    fn needs_distinct_values(&self) -> bool {
        self.function.is_distinct()
            && !matches!(self.method, Method::Extreme(_) | Method::Recompute)
    }

    pub(super) fn appetite(&self) -> Appetite {
        match self.method {
            Method::Recompute => Appetite::Rereads,
            Method::Extreme(_) if !kernels::has_keys(&self.input_types[0]) => Appetite::KeepsRows,
            _ if self.needs_distinct_values() => Appetite::KeepsRows,
            _ => Appetite::Streams,
        }
    }

    pub(super) fn kernel(&self, segments: usize) -> Result<Box<dyn Kernel>> {
        let result = self.function.field().data_type().clone();
        let kernel = match self.method {
            Method::Count => kernels::count(),
            Method::Sum => kernels::sum(result, segments)?,
            Method::WholeAverage => kernels::whole_average(&self.input_types[0], result, segments)?,
            Method::Float(moment) => kernels::float_moment(moment, segments),
            Method::Extreme(which) => {
                kernels::extreme(which, &self.input_types[0], result, segments)
            }
            Method::Recompute => kernels::recompute(Arc::clone(&self.function)),
        };
        if self.needs_distinct_values() {
            kernels::distinct(kernel, &self.input_types[0])
        } else {
            Ok(kernel)
        }
    }
}
