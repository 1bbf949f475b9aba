//! A call's input.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion_bitemporal_table::{SnapshotSource, free_name};

use crate::expressions::typed_filter;
use crate::nodes::{TableNode, node_of};
use crate::{Arguments, InputArguments};

/// What a call reads.
#[derive(Clone, Debug)]
pub(crate) enum Input {
    /// One of our tables, with its own periods.
    Table(Arc<dyn SnapshotSource>),
    /// Any rows.
    Query {
        /// The rows.
        plan: LogicalPlan,
        /// Where their period's columns are, unless they are named as an operator's are.
        period: Option<[usize; 2]>,
    },
}

/// An input, and which of its rows count.
#[derive(Clone, Debug)]
pub(crate) struct Operand {
    /// The input.
    pub input: Input,
    /// The time on a table's other axis.
    pub as_of: Option<Expr>,
    /// A predicate on its columns.
    pub filter: Option<Expr>,
    /// Whether its last column is a table's `row_id`.
    pub has_row_ids: bool,
}

impl Operand {
    /// One for each of a call's `inputs`.
    pub fn all(arguments: &Arguments, inputs: &[LogicalPlan]) -> Result<Vec<Self>> {
        let operand = |(plan, given): (&LogicalPlan, &InputArguments)| {
            let input = match node_of::<TableNode>(plan) {
                Some(table) => Input::Table(Arc::clone(&table.source)),
                None => Input::Query { plan: plan.clone(), period: given.period },
            };
            let has_row_ids = given.has_row_ids || matches!(input, Input::Table(_));
            let mut operand = Self { input, as_of: given.as_of.clone(), filter: None, has_row_ids };
            if let Some(filter) = &given.filter {
                operand.filter = Some(typed_filter("filter", filter.clone(), &operand.columns()?)?);
            }
            Ok(operand)
        };
        inputs.iter().zip(&arguments.inputs).map(operand).collect()
    }

    /// The input's columns.
    pub fn schema(&self) -> SchemaRef {
        match &self.input {
            Input::Table(table) => Arc::clone(table.snapshot().schema()),
            Input::Query { plan, .. } => Arc::clone(plan.schema().inner()),
        }
    }

    /// The same with a last column that orders the rows: a table's `row_id`, or else a constant.
    pub(crate) fn ordered_schema(&self) -> SchemaRef {
        let schema = self.schema();
        if self.has_row_ids {
            return schema;
        }
        let order = Field::new(
            free_name("row_id", |name| schema.index_of(name).is_ok()),
            DataType::UInt64,
            false,
        );
        Arc::new(Schema::new(
            schema.fields().iter().cloned().chain([Arc::new(order)]).collect::<Vec<_>>(),
        ))
    }

    pub(crate) fn columns(&self) -> Result<DFSchema> {
        DFSchema::try_from(self.schema())
    }
}
