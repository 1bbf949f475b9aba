//! Takes a write out of the optimizer's hands.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, internal_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{DmlStatement, Expr, LogicalPlan, LogicalPlanBuilder, TableType};
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_plan::ExecutionPlan;

use super::exec::WriteExec;
use super::statement::Write;
use crate::BitemporalTable;
use crate::table::state_of;

/// Turns a write to one of our tables into an insert of nothing into a table that holds the write.
#[derive(Debug)]
pub(crate) struct CaptureWrites;

impl AnalyzerRule for CaptureWrites {
    fn name(&self) -> &str {
        "bitemporal_capture_writes"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let capture = |node: LogicalPlan| {
            let LogicalPlan::Dml(statement) = &node else { return Ok(Transformed::no(node)) };
            let target = source_as_provider(&statement.target).ok();
            let Some(table) = target.and_then(|it| it.downcast_ref::<BitemporalTable>().cloned())
            else {
                return Ok(Transformed::no(node));
            };
            let captured =
                provider_as_source(Arc::new(Captured { table, statement: statement.clone() }));
            let (nothing, name) =
                (LogicalPlanBuilder::empty(false).build()?, statement.table_name.clone());
            let insert =
                LogicalPlanBuilder::insert_into(nothing, name, captured, InsertOp::Append)?;
            Ok(Transformed::yes(insert.build()?))
        };
        plan.transform_down(capture).data()
    }
}

#[derive(Debug)]
struct Captured {
    table: BitemporalTable,
    statement: DmlStatement,
}

#[async_trait]
impl TableProvider for Captured {
    fn schema(&self) -> SchemaRef {
        Arc::new(Schema::empty())
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        internal_err!("a write cannot be read")
    }

    async fn insert_into(
        &self,
        session: &dyn Session,
        _: Arc<dyn ExecutionPlan>,
        _: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let write = Write::new(&self.table, &self.statement, state_of(session)?)?;
        Ok(Arc::new(WriteExec::new(write, Arc::clone(self.statement.output_schema.inner()))))
    }
}
