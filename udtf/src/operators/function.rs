//! The operators' names and arguments.

use std::sync::Arc;

use arrow::datatypes::FieldRef;
use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_physical::SetKind;

use super::{
    Body, Dependence, Operand, asof_join, range_aggregate, temporal_aggregate, temporal_changes,
    temporal_join, temporal_sets,
};
use crate::nodes::{CallNode, Executable, ScanRequest, TableFunction, TableNode, node_of};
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
    /// `asof_join`.
    AsofJoin,
    /// A join whose `FOR .. AS OF` reads the left row. SQL cannot call it by name.
    JoinAsOf,
}

impl Operator {
    /// All that SQL can call.
    pub const ALL: [Self; 9] = [
        Self::Aggregate,
        Self::Join,
        Self::Coalesce,
        Self::Set(SetKind::Union),
        Self::Set(SetKind::Except),
        Self::Set(SetKind::Intersect),
        Self::Changes,
        Self::RangeAggregate,
        Self::AsofJoin,
    ];

    /// How many inputs it takes.
    pub fn inputs(self) -> usize {
        if matches!(self, Self::Aggregate | Self::Coalesce | Self::Changes) { 1 } else { 2 }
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
            Self::Changes => &["since", "until", "net", "keys", "filter", "period", "as_of"],
            Self::RangeAggregate => &["index"],
            Self::AsofJoin => &[
                "keys",
                "sys_time",
                "app_time",
                "lookback",
                "aggregates",
                "system_time",
                "application_time",
                "app_period",
            ],
            Self::JoinAsOf => &[],
        }
    }
}

/// A checked call of an operator.
#[derive(Debug)]
pub struct CheckedOperator(pub(super) Box<dyn Body>);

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
            Self::AsofJoin => "asof_join",
            Self::JoinAsOf => "for_as_of",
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
            Self::AsofJoin => Box::new(asof_join::check(&operands, arguments, false)?),
            Self::JoinAsOf => Box::new(asof_join::check(&operands, arguments, true)?),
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

impl CallNode<Operator> {
    /// How the `wanted` columns of its result depend on its inputs' current rows, or `None` if they
    /// depend on more than those.
    pub fn dependence(&self, wanted: &[usize]) -> Result<Option<Dependence>> {
        self.checked.0.dependence(&Operand::all(&self.arguments, &self.inputs)?, wanted)
    }

    /// This call over some rows of its inputs. Columns that it does not read may be placeholders.
    pub fn over_rows(&self, inputs: Vec<LogicalPlan>) -> Self {
        let mut arguments = Arguments::clone(&self.arguments);
        for ((given, old), new) in arguments.inputs.iter_mut().zip(&self.inputs).zip(&inputs) {
            let has_last = new.schema().fields().last().is_some_and(|it| !it.data_type().is_null());
            given.has_row_ids = has_last && node_of::<TableNode>(old).is_some();
        }
        let mut call = self.over(inputs);
        call.arguments = Arc::new(arguments);
        call
    }
}
