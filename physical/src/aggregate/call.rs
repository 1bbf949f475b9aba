//! One aggregate function with its arguments, and the kernel that computes it.

use std::any::Any;
use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::Result;
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::stddev::{Stddev, StddevPop};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::functions_aggregate::variance::{VariancePopulation, VarianceSample};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::aggregate::{AggregateFunctionExpr, LoweredAggregate};
use datafusion::physical_expr::utils::collect_columns;
use datafusion_bitemporal_table::with_columns_moved;

use super::BufferingMode;
use super::kernels::{self, Extremum, FloatStatistic, Kernel};

/// An aggregate function, bound to its input.
#[derive(Clone, Debug)]
pub struct AggregateCall {
    /// The function.
    pub function: Arc<AggregateFunctionExpr>,
    /// The columns that its own arguments are bound to.
    pub schema: SchemaRef,
    /// Whether the call is the whole aggregate or one of its two stages.
    pub stage: AggregateStage,
    /// What the kernel is given of each row.
    pub inputs: Vec<Arc<dyn PhysicalExpr>>,
    /// Which rows count.
    pub filter: Option<Arc<dyn PhysicalExpr>>,
    method: Method,
    argument_types: Vec<DataType>,
}

/// What a call is given, and what it gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AggregateStage {
    /// Takes rows, and gives the result.
    Whole,
    /// Takes some of the rows, and gives a partial result.
    Partial,
    /// Takes partial results, and gives the result.
    Combined,
}

#[derive(Clone, Copy, Debug)]
enum Method {
    Count,
    Sum,
    WholeAverage,
    Float(FloatStatistic),
    Extreme(Extremum),
    /// DataFusion's own accumulator, run over each window.
    Recompute,
}

impl Method {
    /// Chooses the kernel by the function's type, not its name, since a user may register another `sum`.
    fn of(function: &AggregateFunctionExpr, argument_types: &[DataType]) -> Self {
        let udaf: &dyn Any = function.fun().inner().as_ref();
        let [argument] = argument_types else { return Self::Recompute };
        let is_float = *argument == DataType::Float64;
        let variance = |sample, root| Self::Float(FloatStatistic::Variance { sample, root });
        match () {
            () if function.is_distinct() && argument.is_nested() => Self::Recompute,
            () if udaf.is::<Count>() => Self::Count,
            () if udaf.is::<Sum>() && is_float => Self::Float(FloatStatistic::Sum),
            () if udaf.is::<Avg>() && is_float => Self::Float(FloatStatistic::Mean),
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
    /// Binds a call to `input`, to which `lowered` and `row_id` are bound already. An aggregate that
    /// depends on the order of its rows gets them in its `ORDER BY`, and then by row ID.
    pub fn new(
        lowered: LoweredAggregate,
        input: &SchemaRef,
        row_id: Arc<dyn PhysicalExpr>,
    ) -> Result<Self> {
        let mut call = Self::of(lowered.aggregate, Arc::clone(input))?;
        let Self { function, inputs, method, .. } = &mut call;
        match method {
            Method::Recompute => {
                inputs.extend(function.order_bys().iter().map(|order| Arc::clone(&order.expr)));
                inputs.push(row_id);
            }
            Method::Count if !function.is_distinct() && !inputs[0].nullable(input)? => {
                inputs.clear()
            }
            _ => {}
        }
        Ok(Self { filter: lowered.filter, ..call })
    }

    /// A call that is given just the function's arguments, which are bound to `schema`.
    pub fn of(function: Arc<AggregateFunctionExpr>, schema: SchemaRef) -> Result<Self> {
        let inputs = function.expressions();
        let argument_types =
            inputs.iter().map(|expr| expr.data_type(&schema)).collect::<Result<Vec<_>>>()?;
        let method = Method::of(&function, &argument_types);
        Ok(Self {
            function,
            schema,
            stage: AggregateStage::Whole,
            inputs,
            filter: None,
            method,
            argument_types,
        })
    }

    /// The type of its partial result, if it has one.
    pub(super) fn partial_type(&self) -> Option<DataType> {
        let state = match self.method {
            _ if self.needs_distinct_values() => return None,
            Method::Recompute => return None,
            Method::WholeAverage => kernels::WIDE_SUM,
            Method::Float(_) => DataType::LargeBinary,
            _ => self.function.field().data_type().clone(),
        };
        Some(DataType::Struct(kernels::partial_fields(state)))
    }

    pub(super) fn partial(&self) -> Self {
        Self { stage: AggregateStage::Partial, ..self.clone() }
    }

    /// The call that gives its result from the partial ones in `inputs`.
    pub(super) fn combining(&self, inputs: Vec<Arc<dyn PhysicalExpr>>) -> Self {
        Self { stage: AggregateStage::Combined, inputs, filter: None, ..self.clone() }
    }

    /// The columns that it reads.
    pub(super) fn columns(&self) -> impl Iterator<Item = usize> {
        self.inputs.iter().chain(&self.filter).flat_map(collect_columns).map(|it| it.index())
    }

    /// The call over another batch, in which each column is at `place`.
    pub(super) fn moved_to(&self, place: impl Fn(usize) -> usize) -> Result<Self> {
        let moved = |expr| with_columns_moved(expr, &place);
        let inputs = self.inputs.iter().map(moved).collect::<Result<_>>()?;
        Ok(Self { inputs, filter: self.filter.as_ref().map(moved).transpose()?, ..self.clone() })
    }

    /// Whether it follows the changes, rather than starting afresh at each step.
    pub fn is_incremental(&self) -> bool {
        !matches!(self.method, Method::Recompute)
    }

    fn needs_distinct_values(&self) -> bool {
        self.function.is_distinct()
            && !matches!(self.method, Method::Extreme(_) | Method::Recompute)
    }

    pub(super) fn buffering_mode(&self) -> BufferingMode {
        match self.method {
            Method::Recompute => BufferingMode::Rereads,
            _ if self.needs_distinct_values() => BufferingMode::KeepsRows,
            _ => BufferingMode::Streams,
        }
    }

    pub(super) fn kernel(&self, segments: usize) -> Result<Box<dyn Kernel>> {
        let result = self.function.field().data_type().clone();
        let kernel = match self.method {
            Method::Count => kernels::count(),
            Method::Sum => kernels::sum(result, segments)?,
            Method::WholeAverage => {
                kernels::whole_average(&self.argument_types[0], result, segments)?
            }
            Method::Float(moment) => kernels::float_moment(moment, segments),
            Method::Extreme(which) => {
                kernels::extreme(which, &self.argument_types[0], result, segments)
            }
            Method::Recompute => kernels::recompute(Arc::clone(&self.function)),
        };
        Ok(match self.stage {
            AggregateStage::Whole if self.needs_distinct_values() => {
                kernels::distinct(kernel, &self.argument_types[0])?
            }
            AggregateStage::Whole => kernel,
            AggregateStage::Partial => kernels::partial(kernel),
            AggregateStage::Combined => kernels::combined(kernel, segments),
        })
    }
}
