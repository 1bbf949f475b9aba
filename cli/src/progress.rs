//! Shows on a terminal that a long load or query is getting on.

use std::io::IsTerminal;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{Result, human_readable_size};
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::memory_pool::MemoryPool;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use datafusion::prelude::DataFrame;
use datafusion_bitemporal::internal::rebuilt;
use futures::{StreamExt, TryStreamExt, stream};

const PATIENCE: Duration = Duration::from_secs(1);
const REFRESH: Duration = Duration::from_millis(250);
const CLEAR_LINE: &str = "\r\x1b[2K";

/// Wipes the line however the work ends, an interrupt included.
struct Line;

impl Drop for Line {
    fn drop(&mut self) {
        eprint!("{CLEAR_LINE}");
    }
}

/// Shows the time and the memory that `work` has taken, after the word `doing`.
pub async fn with_progress<T>(
    doing: &str,
    pool: Arc<dyn MemoryPool>,
    work: impl Future<Output = T>,
) -> T {
    if !std::io::stderr().is_terminal() {
        return work.await;
    }
    let (started, held_before) = (Instant::now(), pool.reserved());
    let show = async {
        tokio::time::sleep(PATIENCE).await;
        let _line = Line;
        loop {
            let loaded = human_readable_size(pool.reserved().saturating_sub(held_before));
            eprint!("{CLEAR_LINE}{doing}: {loaded} in {} s", started.elapsed().as_secs());
            tokio::time::sleep(REFRESH).await;
        }
    };
    tokio::select! {
        done = work => done,
        never = show => never,
    }
}

/// `frame`, showing progress while it is planned and until its first rows, which are then printed.
pub fn with_query_progress(frame: DataFrame) -> Result<DataFrame> {
    if !std::io::stderr().is_terminal() {
        return Ok(frame);
    }
    let (state, plan) = frame.into_parts();
    let planner = Arc::new(ProgressPlanner(Arc::clone(state.query_planner())));
    Ok(DataFrame::new(rebuilt(&state, |builder| builder.with_query_planner(planner))?, plan))
}

#[derive(Debug)]
struct ProgressPlanner(Arc<dyn QueryPlanner + Send + Sync>);

#[async_trait]
impl QueryPlanner for ProgressPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        // The inputs of calls are planned by the session too, and must stay as they are.
        let Some(state) = session.as_any().downcast_ref() else {
            return self.0.create_physical_plan(plan, session).await;
        };
        let session = rebuilt(state, |builder| builder.with_query_planner(Arc::clone(&self.0)))?;
        let pool = Arc::clone(&session.runtime_env().memory_pool);
        let plan =
            with_progress("Working", pool, self.0.create_physical_plan(plan, &session)).await?;
        if plan.boundedness().is_unbounded() {
            return Ok(plan);
        }
        let (schema, rows) =
            (plan.schema(), Arc::new(ProgressStream { schema: plan.schema(), plan }));
        Ok(Arc::new(StreamingTableExec::try_new(schema, vec![rows], None, [], false, None)?))
    }
}

#[derive(Debug)]
struct ProgressStream {
    schema: SchemaRef,
    plan: Arc<dyn ExecutionPlan>,
}

impl PartitionStream for ProgressStream {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (plan, pool) = (Arc::clone(&self.plan), Arc::clone(context.memory_pool()));
        let first = with_progress("Working", pool, async move {
            let mut rest = execute_stream(plan, context)?.fuse();
            Ok::<_, datafusion::error::DataFusionError>(stream::iter(rest.next().await).chain(rest))
        });
        Box::pin(RecordBatchStreamAdapter::new(
            Arc::clone(&self.schema),
            stream::once(first).try_flatten(),
        ))
    }
}
