//! Runs the query that gives a write its rows.

use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, plan_err};
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::{InvariantLevel, LogicalPlan};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use datafusion_bitemporal_physical::BitemporalWindowExec;

/// The name of the analyzer rule that captures writes.
pub(super) const CAPTURE_RULE: &str = "bitemporal_capture_writes";

/// Runs `query`, which the analyzer's rules have seen up to the one that captured it.
pub(super) async fn execute(
    mut query: LogicalPlan,
    state: &SessionState,
) -> Result<SendableRecordBatchStream> {
    let rules = state.analyzer().rules.iter();
    for rule in rules.skip_while(|rule| rule.name() != CAPTURE_RULE).skip(1) {
        query = rule.analyze(query, state.config_options())?;
    }
    query.check_invariants(InvariantLevel::Executable)?;
    let query = state.optimizer().optimize(query, state, |_, _| {})?;
    let plan = state.query_planner().create_physical_plan(&query, state).await?;

    // A follower of the written table would wait for ever for a commit that this write holds back.
    let follows = |node: &Arc<dyn ExecutionPlan>| {
        Ok(node.downcast_ref().is_some_and(BitemporalWindowExec::follows))
    };
    if plan.boundedness().is_unbounded() || plan.exists(follows)? {
        return plan_err!(
            "a write is one commit, so its query cannot wait for more rows: leave out follow, or any other stream"
        );
    }
    execute_stream(plan, state.task_ctx())
}
