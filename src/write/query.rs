//! Runs the query that gives a write its rows.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, plan_err};
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Expr, InvariantLevel, LogicalPlan, Projection};
use datafusion::physical_expr::create_physical_exprs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use datafusion_bitemporal_physical::BitemporalWindowExec;
use datafusion_bitemporal_table::evaluate_all;
use futures::StreamExt;

use crate::BitemporalTable;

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
    // Every physical rule would work out a projection's properties anew, and none could improve this one.
    let (query, last_step) = match query {
        LogicalPlan::Projection(projection) if projection.expr.iter().all(is_plain) => {
            (projection.input.as_ref().clone(), Some(projection))
        }
        other => (other, None),
    };
    let rows = execute_optimized(&query, state).await?;
    match last_step {
        Some(projection) => projected(rows, &projection, state),
        None => Ok(rows),
    }
}

/// Runs a `query` that is optimized already, unless it would never end.
pub(crate) async fn execute_optimized(
    query: &LogicalPlan,
    state: &SessionState,
) -> Result<SendableRecordBatchStream> {
    let plan = state.query_planner().create_physical_plan(query, state).await?;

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

/// Whether one pass of the optimizer does all that it can for `query`.
pub(super) fn needs_one_pass(query: &LogicalPlan) -> bool {
    let is_simple = |node: &LogicalPlan| match node {
        LogicalPlan::Projection(projection) => projection.expr.iter().all(is_plain),
        LogicalPlan::Filter(filter) => is_plain(&filter.predicate),
        LogicalPlan::TableScan(scan) => BitemporalTable::behind(&scan.source).is_some(),
        _ => false,
    };
    query.exists(|node| Ok(!is_simple(node))).is_ok_and(|has_other| !has_other)
}

/// Whether `expr` is just arithmetic and comparisons on one row.
fn is_plain(expr: &Expr) -> bool {
    use Expr::{Alias, BinaryExpr, Cast, Column, Literal};
    let is_other =
        |it: &Expr| Ok(!matches!(it, Alias(_) | BinaryExpr(_) | Cast(_) | Column(_) | Literal(..)));
    expr.exists(is_other).is_ok_and(|has_other| !has_other)
}

fn projected(
    rows: SendableRecordBatchStream,
    projection: &Projection,
    state: &SessionState,
) -> Result<SendableRecordBatchStream> {
    let no_subqueries = PhysicalPlanningContext::default();
    let values = create_physical_exprs(
        &projection.expr,
        projection.input.schema(),
        state.execution_props(),
        &no_subqueries,
    )?;
    let (input, mut fields) = (rows.schema(), Vec::new());
    for (value, field) in values.iter().zip(projection.schema.fields()) {
        fields.push(Field::new(field.name(), value.data_type(&input)?, true));
    }
    let schema = Arc::new(Schema::new(fields));
    let own = Arc::clone(&schema);
    let project = move |batch: Result<RecordBatch>| {
        Ok(RecordBatch::try_new(Arc::clone(&own), evaluate_all(&values, &batch?)?)?)
    };
    Ok(Box::pin(RecordBatchStreamAdapter::new(schema, rows.map(project))))
}
