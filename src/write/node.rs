//! A write to one of our tables, as a node of the logical plan.

use std::fmt::{self, Formatter};
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchemaRef, Result, internal_datafusion_err};
use datafusion::logical_expr::{
    DmlStatement, Expr, Extension, LogicalPlan, LogicalPlanBuilder, TableType,
    UserDefinedLogicalNodeCore, WriteOp, ident,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_table::Projection;
use datafusion_bitemporal_udtf::nodes::as_scan;

use super::exec::WriteExec;
use super::merge::expand_merge;
use super::query::CAPTURE_RULE;
use super::statement::Write;
use crate::BitemporalTable;
use crate::live::SqlTransaction;
use crate::table::state_of;

/// Gives each `MERGE` and `TRUNCATE` of one of our tables a query of the rows that it changes. It comes
/// before type coercion, which those queries need.
#[derive(Debug)]
pub(crate) struct ExpandWrites;

impl AnalyzerRule for ExpandWrites {
    fn name(&self) -> &str {
        "bitemporal_expand_writes"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let expand = |node: LogicalPlan| match node {
            LogicalPlan::Dml(write)
                if write.op == WriteOp::Truncate
                    && BitemporalTable::behind(&write.target).is_some() =>
            {
                let all = LogicalPlanBuilder::scan(
                    write.table_name.clone(),
                    Arc::clone(&write.target),
                    None,
                )?;
                let input = Arc::new(all.build()?);
                Ok(Transformed::yes(LogicalPlan::Dml(DmlStatement {
                    op: WriteOp::Delete,
                    input,
                    ..write
                })))
            }
            LogicalPlan::Dml(write) => {
                Ok(Transformed::yes(LogicalPlan::Dml(expand_merge(write, None)?)))
            }
            other => Ok(Transformed::no(other)),
        };
        plan.transform_down(expand).data()
    }
}

/// Puts a [`WriteNode`] in the place of each write to one of our tables, before it is optimized.
#[derive(Debug)]
pub(crate) struct CaptureWrites;

impl AnalyzerRule for CaptureWrites {
    fn name(&self) -> &str {
        CAPTURE_RULE
    }

    fn analyze(&self, plan: LogicalPlan, options: &ConfigOptions) -> Result<LogicalPlan> {
        let capture = |node: LogicalPlan| match node {
            LogicalPlan::Dml(statement) if BitemporalTable::behind(&statement.target).is_some() => {
                Ok(Transformed::yes(LogicalPlan::Extension(Extension {
                    node: Arc::new(WriteNode(statement)),
                })))
            }
            LogicalPlan::Dml(statement) => {
                SqlTransaction::refuse(options, "a write to a table that is not bitemporal")?;
                Ok(Transformed::no(LogicalPlan::Dml(statement)))
            }
            other => Ok(Transformed::no(other)),
        };
        plan.transform_down(capture).data()
    }
}

/// Gives the count of rows that it has written. Its query is not an input, since that is planned
/// only once the write holds the table's lock.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub(crate) struct WriteNode(DmlStatement);

impl WriteNode {
    /// The same count from standard nodes alone.
    pub fn lowered(&self) -> Result<LogicalPlan> {
        let count = self
            .0
            .output_schema
            .fields()
            .iter()
            .map(|field| ident(field.name()).alias(field.name()));
        as_scan(Arc::new(self.clone()), "write", "write")?.project(count)?.build()
    }
}

impl UserDefinedLogicalNodeCore for WriteNode {
    fn name(&self) -> &str {
        "BitemporalWrite"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        Vec::new()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.0.output_schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "BitemporalWrite: {} {}", self.0.op, self.0.table_name)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, _: Vec<LogicalPlan>) -> Result<Self> {
        Ok(self.clone())
    }
}

#[async_trait]
impl TableProvider for WriteNode {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.0.output_schema.inner())
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let table = BitemporalTable::behind(&self.0.target)
            .ok_or_else(|| internal_datafusion_err!("a write has lost its table"))?;
        let write = Write::new(&table, &self.0, state_of(session)?).await?;
        let output =
            Projection::new(self.0.output_schema.inner(), projection.cloned().unwrap_or(vec![0]))?;
        Ok(Arc::new(WriteExec::new(write, Arc::clone(output.schema()))))
    }
}
