//! A table or a query, which runs each time that its rows are asked for.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, TableReference, plan_err};
use datafusion::datasource::{ViewTable, provider_as_source, source_as_provider};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::{
    ExecutionPlan, ExecutionPlanProperties, collect_partitioned, execute_stream,
};
use datafusion::prelude::SessionContext;
use datafusion_bitemporal_physical::MetadataColumn;
use datafusion_bitemporal_udtf::nodes::{CallNode, node_of};
use datafusion_bitemporal_udtf::{Spans, WindowFunction};

use crate::batches::Collected;

/// A logical plan, with the session that runs it.
#[derive(Clone)]
pub struct Query {
    pub ctx: SessionContext,
    pub plan: LogicalPlan,
}

/// A physical plan, with what it needs to run.
pub struct Runnable {
    pub plan: Arc<dyn ExecutionPlan>,
    pub context: Arc<TaskContext>,
}

impl Runnable {
    pub fn start(self) -> Result<SendableRecordBatchStream> {
        execute_stream(self.plan, self.context)
    }

    async fn collect(self, schema: SchemaRef) -> Result<Collected> {
        if self.plan.boundedness().is_unbounded() {
            return plan_err!(
                "this result follows a table, and has no end: read it with steps(), or give slides or a LIMIT"
            );
        }
        // By partition, so that a plain scan keeps the table's order.
        let batches = collect_partitioned(self.plan, self.context).await?.concat();
        Ok(Collected { schema, batches })
    }
}

impl Query {
    pub fn of_table(
        ctx: SessionContext,
        name: TableReference,
        table: Arc<dyn TableProvider>,
    ) -> Result<Self> {
        let plan = LogicalPlanBuilder::scan(name, provider_as_source(table), None)?.build()?;
        Ok(Self { ctx, plan })
    }

    pub fn schema(&self) -> SchemaRef {
        Arc::clone(self.plan.schema().inner())
    }

    /// What to call it in a message.
    pub fn name(&self) -> &str {
        match &self.plan {
            LogicalPlan::TableScan(scan) => scan.table_name.table(),
            _ => "input",
        }
    }

    /// The table itself, or else a view of the query.
    pub fn provider(&self) -> Arc<dyn TableProvider> {
        if let LogicalPlan::TableScan(scan) = &self.plan
            && let Ok(table) = source_as_provider(&scan.source)
        {
            return table;
        }
        Arc::new(ViewTable::new(self.plan.clone(), None))
    }

    /// The query with standard operators above it.
    pub fn then(
        &self,
        operators: impl FnOnce(LogicalPlanBuilder) -> Result<LogicalPlanBuilder>,
    ) -> Result<Self> {
        Ok(Self { ctx: self.ctx.clone(), plan: operators(self.plan.clone().into())?.build()? })
    }

    pub async fn runnable(&self) -> Result<Runnable> {
        let state = self.ctx.state();
        Ok(Runnable {
            plan: state.create_physical_plan(&self.plan).await?,
            context: state.task_ctx(),
        })
    }

    pub async fn collect(&self) -> Result<Collected> {
        self.runnable().await?.collect(self.schema()).await
    }

    /// The first rows, unless they may have to wait for a commit.
    pub async fn head(&self, rows: usize) -> Result<Option<Collected>> {
        match self.plan {
            LogicalPlan::Explain(_) | LogicalPlan::DescribeTable(_) => {
                self.collect().await.map(Some)
            }
            _ if self.follows() => Ok(None),
            LogicalPlan::Analyze(_) => self.collect().await.map(Some),
            _ => self.then(|it| it.limit(0, Some(rows)))?.collect().await.map(Some),
        }
    }

    /// Whether it has a window that waits for a table's commits.
    pub fn follows(&self) -> bool {
        let follows =
            |node: &_| Ok(node_of::<CallNode<Spans>>(node).is_some_and(|it| it.arguments.follow));
        self.plan.exists(follows).unwrap_or(false)
    }

    /// The names of the `group_by` columns of its outermost window function.
    pub fn group_columns(&self) -> Vec<String> {
        let mut names = Vec::new();
        let _ = self.plan.exists(|node| {
            let Some(call) = node_of::<CallNode<WindowFunction>>(node) else { return Ok(false) };
            let own = call.columns().fields().iter().skip(MetadataColumn::ALL.len());
            names.extend(own.take(call.arguments.group_by.len()).map(|it| it.name().clone()));
            Ok(true)
        });
        names
    }
}

impl std::fmt::Debug for Query {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}", self.plan.display())
    }
}
