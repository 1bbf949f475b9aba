//! An operator's input.

use std::collections::HashSet;
use std::fmt::Debug;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion_bitemporal_table::{SnapshotSource, free_name};

use crate::expressions::typed_filter;
use crate::fingerprint::address;

/// What an operator reads.
#[derive(Clone, Debug)]
pub enum Input {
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
pub struct Operand {
    /// The input.
    pub input: Input,
    /// The time on a table's other axis.
    pub as_of: Option<Expr>,
    /// A predicate on its columns.
    pub filter: Option<Expr>,
}

impl Operand {
    /// All the rows of `input`.
    pub fn new(input: Input) -> Self {
        Self { input, as_of: None, filter: None }
    }

    /// What tells it from any other operand. A plan's own text leaves out what its scans read.
    pub(super) fn identity(&self) -> Result<impl Debug> {
        let (mut tables, mut query) = (Vec::new(), None);
        match &self.input {
            Input::Table(source) => tables.push(address(source)),
            Input::Query { plan, period } => {
                query = Some((plan, period));
                plan.apply_with_subqueries(|node| {
                    if let LogicalPlan::TableScan(scan) = node {
                        let provider = source_as_provider(&scan.source).ok();
                        tables.extend(provider.map(|it| Arc::as_ptr(&it).cast::<()>()));
                    }
                    Ok(TreeNodeRecursion::Continue)
                })?;
            }
        }
        Ok((tables, query, &self.as_of, &self.filter))
    }

    /// The input's columns.
    pub fn schema(&self) -> SchemaRef {
        match &self.input {
            Input::Table(table) => Arc::clone(table.snapshot().schema()),
            Input::Query { plan, .. } => Arc::clone(plan.schema().inner()),
        }
    }

    /// The same with a last column that orders the rows: a table's `row_id`, or else a constant.
    pub(super) fn ordered_schema(&self) -> SchemaRef {
        let (schema, Input::Query { .. }) = (self.schema(), &self.input) else {
            return self.schema();
        };
        let order = Field::new(
            free_name("row_id", |name| schema.index_of(name).is_ok()),
            DataType::UInt64,
            false,
        );
        Arc::new(Schema::new(
            schema.fields().iter().cloned().chain([Arc::new(order)]).collect::<Vec<_>>(),
        ))
    }

    pub(super) fn columns(&self) -> Result<DFSchema> {
        DFSchema::try_from(self.schema())
    }

    pub(super) fn checked(mut self) -> Result<Self> {
        let (schema, mut names) = (self.schema(), HashSet::new());
        if let Some(repeated) = schema.fields().iter().find(|field| !names.insert(field.name())) {
            return plan_err!("an input has two columns named \"{}\": rename one", repeated.name());
        }
        if let Input::Query { plan, .. } = &self.input {
            check_stands_alone(plan)?;
        }
        self.filter =
            self.filter.take().map(|filter| typed_filter(filter, &self.columns()?)).transpose()?;
        Ok(self)
    }
}

/// An input is planned apart from the query around it, so it can take no values from that.
fn check_stands_alone(plan: &LogicalPlan) -> Result<()> {
    if let Some(name) = plan.get_parameter_names()?.into_iter().next() {
        return plan_err!(
            "an operator's input cannot hold a parameter such as {name}: write the value, or use the Rust API"
        );
    }
    let visited = plan.apply_with_subqueries(|node| match node {
        LogicalPlan::RecursiveQuery(_) => Ok(TreeNodeRecursion::Jump),
        LogicalPlan::TableScan(scan)
            if source_as_provider(&scan.source).is_ok_and(|it| it.is::<CteWorkTable>()) =>
        {
            plan_err!(
                "an operator cannot read the recursive query that it is in: apply it to the result"
            )
        }
        _ => Ok(TreeNodeRecursion::Continue),
    });
    visited.map(drop)
}
