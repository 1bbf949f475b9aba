//! The operators' names and arguments.

use std::sync::Arc;

use arrow::datatypes::FieldRef;
use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_physical::SetKind;

use super::{
    Body, Operand, range_aggregate, temporal_aggregate, temporal_changes, temporal_join,
    temporal_sets,
};
use crate::nodes::{CallNode, Executable, ScanRequest, TableFunction};
use crate::{Arguments, Constants};

/// The operators.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    /// `temporal_aggregate`.
    Aggregate,
    /// `temporal_join`.
    Join,
    /// `temporal_coalesce`.
    Coalesce,
    /// `temporal_union`, `temporal_except` and `temporal_intersect`.
    Set(SetKind),
    /// `temporal_changes`.
    Changes,
    /// `range_aggregate`.
    RangeAggregate,
}

impl Operator {
    /// All of them.
    pub const ALL: [Self; 8] = [
        Self::Aggregate,
        Self::Join,
        Self::Coalesce,
        Self::Set(SetKind::Union),
        Self::Set(SetKind::Except),
        Self::Set(SetKind::Intersect),
        Self::Changes,
        Self::RangeAggregate,
    ];

    /// How many inputs it takes.
    pub fn inputs(self) -> usize {
        if matches!(self, Self::Join | Self::Set(_) | Self::RangeAggregate) { 2 } else { 1 }
    }

    /// The names of its arguments in SQL.
    pub fn argument_names(self) -> &'static [&'static str] {
        match self {
            Self::Aggregate => {
                &["aggregates", "group_by", "filter", "range", "period", "over", "as_of"]
            }
            Self::Join => &["keys", "how", "left_period", "right_period", "over", "as_of"],
            Self::Coalesce => &["columns", "gap", "filter", "period", "over", "as_of"],
            Self::Set(_) => &["columns", "left_period", "right_period", "over", "as_of"],
            Self::Changes => &["since", "until", "net", "filter", "period", "as_of"],
            Self::RangeAggregate => &["index"],
        }
    }
}

/// A checked call of an operator.
#[derive(Debug)]
pub struct CheckedOperator(Box<dyn Body>);

impl TableFunction for Operator {
    type Checked = CheckedOperator;

    fn name(self) -> &'static str {
        match self {
            Self::Aggregate => "temporal_aggregate",
            Self::Join => "temporal_join",
            Self::Coalesce => "temporal_coalesce",
            Self::Set(SetKind::Union) => "temporal_union",
            Self::Set(SetKind::Except) => "temporal_except",
            Self::Set(SetKind::Intersect) => "temporal_intersect",
            Self::Changes => "temporal_changes",
            Self::RangeAggregate => "range_aggregate",
        }
    }

    fn check(
        self,
        arguments: &Arguments,
        inputs: &[LogicalPlan],
    ) -> Result<(CheckedOperator, Vec<FieldRef>)> {
        let operands = Operand::all(arguments, inputs)?;
        let body: Box<dyn Body> = match self {
            Self::Aggregate => Box::new(temporal_aggregate::check(&operands, arguments)?),
            Self::Join => Box::new(temporal_join::check(&operands, arguments)?),
            Self::Coalesce => Box::new(temporal_sets::check(SetKind::Union, &operands, arguments)?),
            Self::Set(kind) => Box::new(temporal_sets::check(kind, &operands, arguments)?),
            Self::Changes => Box::new(temporal_changes::check(&operands, arguments)?),
            Self::RangeAggregate => Box::new(range_aggregate::check(&operands, arguments)?),
        };
        let fields = body.fields();
        Ok((CheckedOperator(body), fields))
    }

    fn check_values(call: &CallNode<Self>, constants: Constants) -> Result<()> {
        call.checked.0.check_values(&Operand::all(&call.arguments, &call.inputs)?, constants)
    }
}

#[async_trait]
impl Executable for Operator {
    fn takes(call: &CallNode<Self>, filter: &Expr) -> bool {
        call.checked.0.takes(filter)
    }

    async fn plan(
        call: &CallNode<Self>,
        request: ScanRequest<'_>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        call.checked.0.plan(&Operand::all(&call.arguments, &call.inputs)?, request).await
    }
}
