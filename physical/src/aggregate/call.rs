//! One aggregate function with its arguments, and the kernel that computes it.

use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Field, Fields, SchemaRef};
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::aggregate::{AggregateFunctionExpr, LoweredAggregate};
use datafusion::physical_expr::utils::collect_columns;
use datafusion_bitemporal_table::with_columns_moved;

use super::kernels::{self, BitOperation, Kernel};
use super::method::Method;
use super::{BufferingMode, Segments};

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
    /// The types of the `ORDER BY` expressions.
    order_types: Vec<DataType>,
    /// How many ticks count as 1, in an aggregate by duration.
    ticks_per_unit: i64,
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

/// What it takes for a row to leave a call's partial result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Removal {
    /// It is subtracted.
    Subtracts,
    /// The result is one row's value, and stands unless that row is the one to leave.
    KeepsUnlessChosen,
    /// The other rows are read again.
    Rereads,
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
            Method::Ordered { .. } | Method::StateTree | Method::Recompute => {
                inputs.extend(function.order_bys().iter().map(|order| Arc::clone(&order.expr)));
                inputs.push(row_id);
            }
            Method::Count
                if !function.is_distinct()
                    && inputs.len() == 1
                    && !inputs[0].nullable(input)? =>
            {
                inputs.clear()
            }
            Method::Quantile(_) => inputs.truncate(1),
            _ => {}
        }
        Ok(Self { filter: lowered.filter, ..call })
    }

    /// Gives an aggregate by duration the start and end of each row's period, and its unit.
    pub fn measure_by(&mut self, period: [Arc<dyn PhysicalExpr>; 2], ticks_per_unit: i64) {
        self.inputs.extend(period);
        self.ticks_per_unit = ticks_per_unit;
    }

    /// A call that is given just the function's arguments, which are bound to `schema`.
    pub fn of(function: Arc<AggregateFunctionExpr>, schema: SchemaRef) -> Result<Self> {
        let inputs = function.expressions();
        let argument_types =
            inputs.iter().map(|expr| expr.data_type(&schema)).collect::<Result<Vec<_>>>()?;
        let method = Method::of(&function, &argument_types);
        let order_types = function.order_bys().iter().map(|it| it.expr.data_type(&schema));
        Ok(Self {
            order_types: order_types.collect::<Result<_>>()?,
            ticks_per_unit: 1,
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
            _ if self.needs_distinct_values() || self.needs_every_row() => return None,
            Method::WholeAverage => kernels::WIDE_SUM,
            Method::Float(_) | Method::Bivariate(_) | Method::Duration(_) => DataType::LargeBinary,
            Method::Ordered { .. } => DataType::Struct(self.ordered_inputs()),
            _ => self.function.field().data_type().clone(),
        };
        Some(DataType::Struct(kernels::partial_fields(state)))
    }

    /// The value, the keys that order it, and the row ID.
    fn ordered_inputs(&self) -> Fields {
        let types = self.argument_types.iter().chain(&self.order_types).chain([&DataType::UInt64]);
        types.enumerate().map(|(at, it)| Field::new(at.to_string(), it.clone(), true)).collect()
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

    /// Whether it depends on the order of row IDs.
    pub fn reads_row_id(&self) -> bool {
        matches!(self.method, Method::Ordered { .. } | Method::StateTree | Method::Recompute)
    }

    /// Whether it weighs each row by its time in the window.
    pub fn is_by_duration(&self) -> bool {
        matches!(self.method, Method::Duration(_))
    }

    /// Whether nothing shorter than its rows can stand for them.
    pub fn needs_every_row(&self) -> bool {
        use Method::{ApproxDistinct, Quantile, Recompute, StateTree};
        matches!(self.method, Quantile(_) | ApproxDistinct | StateTree | Recompute)
    }

    pub(crate) fn removal(&self) -> Removal {
        use Method::{Bitwise, Bivariate, Count, Extreme, Float, Ordered, Sum, WholeAverage};
        match self.method {
            _ if self.needs_distinct_values() => Removal::Rereads,
            Count | Sum | WholeAverage | Float(_) | Bivariate(_) | Bitwise(BitOperation::Xor) => {
                Removal::Subtracts
            }
            Extreme(_) | Ordered { .. } => Removal::KeepsUnlessChosen,
            _ => Removal::Rereads,
        }
    }

    fn needs_distinct_values(&self) -> bool {
        match self.method {
            Method::CountDistinct => true,
            Method::Extreme(_) | Method::ApproxDistinct | Method::Recompute => false,
            _ => self.function.is_distinct(),
        }
    }

    /// A row does not count if one of this many leading inputs is NULL.
    pub(super) fn inputs_without_nulls(&self) -> usize {
        match self.method {
            Method::Count | Method::Bivariate(_) => self.inputs.len(),
            Method::Ordered { skips_nulls, .. } => skips_nulls.into(),
            Method::StateTree | Method::Recompute => 0,
            _ => 1,
        }
    }

    pub(super) fn buffering_mode(&self) -> BufferingMode {
        match self.method {
            Method::Recompute => BufferingMode::Rereads,
            _ if self.needs_distinct_values() || self.needs_every_row() => BufferingMode::KeepsRows,
            _ => BufferingMode::Streams,
        }
    }

    pub(super) fn kernel(&self, all: &Segments) -> Result<Box<dyn Kernel>> {
        let (function, segments) = (&self.function, all.count);
        let (argument, result) = (&self.argument_types[0], function.field().data_type().clone());
        let kernel = match self.method {
            Method::Count | Method::CountDistinct => kernels::count(result),
            Method::Sum => kernels::sum(result, segments)?,
            Method::WholeAverage => kernels::whole_average(argument, result, segments)?,
            Method::Float(moment) => kernels::float_moment(moment, segments),
            Method::Bivariate(statistic) => kernels::bivariate(statistic, segments),
            Method::Bitwise(operation) => kernels::bitwise(operation, result, segments),
            Method::Extreme(which) => kernels::extreme(which, argument, result, segments),
            Method::Ordered { which, .. } => {
                let order = function.order_bys().iter().map(|it| it.options);
                let order = order.chain([SortOptions::default()]);
                kernels::first_or_last(which, order, self.ordered_inputs(), segments)
            }
            Method::Quantile(quantile) => kernels::quantile(quantile, result),
            Method::ApproxDistinct => kernels::approx_distinct(),
            Method::Duration(statistic) => {
                kernels::by_duration(statistic, self.ticks_per_unit, all.clone())
            }
            Method::StateTree | Method::Recompute => {
                kernels::recompute(Arc::clone(function), self.method == Method::StateTree)
            }
        };
        Ok(match self.stage {
            AggregateStage::Whole if self.needs_distinct_values() => {
                kernels::distinct(kernel, argument)?
            }
            AggregateStage::Whole => kernel,
            AggregateStage::Partial => kernels::partial(kernel),
            AggregateStage::Combined => kernels::combined(kernel, segments),
        })
    }
}
