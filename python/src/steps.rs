//! Gives a window's result one whole step at a time.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, Int64Type, Schema};
use datafusion::common::{Result, exec_err, plan_err};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion_bitemporal_physical::BitemporalWindowExec;
use futures::{FutureExt, TryStreamExt};
use pyo3::prelude::*;
use tokio::runtime::Runtime;
use tokio::sync::mpsc::Sender;
use tokio::task::coop::unconstrained;

use crate::batches::{Batches, Collected};
use crate::query::Query;
use crate::runtime::Caller;
use crate::stream::Produced;

struct Step {
    number: i64,
    rows: Collected,
}

#[pyclass(frozen, module = "datafusion_bitemporal._native")]
pub struct Steps {
    steps: Produced<Step>,
    /// Whether it waits for commits, which is no progress to show.
    #[pyo3(get)]
    follows: bool,
}

impl Steps {
    pub fn start(runtime: &Runtime, query: Query) -> Self {
        Self {
            follows: query.follows(),
            steps: Produced::start(runtime, |sender| send_steps(query, sender)),
        }
    }
}

#[pymethods]
impl Steps {
    /// The next step's number and rows, or `None` after the last.
    fn next(&self, tick: &Bound<PyAny>) -> PyResult<Option<(i64, Batches)>> {
        Ok(self.steps.next(Caller::new(tick))?.map(|step| (step.number, Batches(step.rows))))
    }
}

/// A window puts its step first, with underscores added if its input has a column of that name.
fn step_column(schema: &Schema) -> Result<usize> {
    let first = schema.fields().first().filter(|it| it.name().trim_end_matches('_') == "step");
    match first.map(|_| 0).or(schema.index_of("step").ok()) {
        Some(at) if schema.field(at).data_type() == &DataType::Int64 => Ok(at),
        _ => plan_err!("steps() needs the step column of a window function: select it"),
    }
}

/// `plan` in one partition, with each step's rows together and otherwise in the order that it has.
fn in_step_order(plan: Arc<dyn ExecutionPlan>, step: usize) -> Result<Arc<dyn ExecutionPlan>> {
    let step = PhysicalSortExpr::new_default(Arc::new(Column::new(
        plan.schema().field(step).name(),
        step,
    )));
    let (own, is_single) =
        (plan.output_ordering().cloned(), plan.output_partitioning().partition_count() == 1);
    match own {
        Some(order) if order.first().expr.eq(&step.expr) && is_single => Ok(plan),
        Some(order) if order.first().expr.eq(&step.expr) => {
            Ok(Arc::new(SortPreservingMergeExec::new(order, plan)))
        }
        _ if plan.boundedness().is_unbounded() => {
            plan_err!(
                "this result follows a table, and is not in order of step: add ORDER BY step, or simplify the query"
            )
        }
        _ => {
            let mut order = LexOrdering::from([step]);
            order.extend(own.into_iter().flatten());
            Ok(Arc::new(SortExec::new(order, Arc::new(CoalescePartitionsExec::new(plan)))))
        }
    }
}

/// Whether the plan's stream waits only between steps. A window computes whole steps, and these
/// operators pass each of its batches straight on.
fn waits_between_steps(plan: &Arc<dyn ExecutionPlan>) -> bool {
    let passes_on = plan.is::<ProjectionExec>()
        || plan.is::<CooperativeExec>()
        || plan.is::<GlobalLimitExec>()
        || plan.is::<LocalLimitExec>();
    plan.is::<BitemporalWindowExec>()
        || passes_on && plan.children().into_iter().all(waits_between_steps)
}

async fn send_steps(query: Query, sender: Sender<Step>) -> Result<()> {
    let schema = query.schema();
    let (column, mut runnable) = (step_column(&schema)?, query.runnable().await?);
    runnable.plan = in_step_order(runnable.plan, column)?;
    let ends_by_waiting = waits_between_steps(&runnable.plan) && query.follows();
    let (mut batches, mut open) = (runnable.start()?, None::<Step>);
    let send = async |step: Option<Step>| {
        if let Some(step) = step {
            // A reader that has gone stops this task.
            let _ = sender.send(step).await;
        }
    };
    loop {
        // The last step of a table that is followed must not wait for the next commit.
        let at_hand = match ends_by_waiting && open.is_some() {
            true => unconstrained(batches.try_next()).now_or_never(),
            false => Some(batches.try_next().await),
        };
        let Some(next) = at_hand else {
            send(open.take()).await;
            continue;
        };
        let Some(mut rest) = next? else { break };
        while let Some((number, rows)) = split_off_step(&mut rest, column)? {
            send(open.take_if(|step| step.number != number)).await;
            let start = || Step {
                number,
                rows: Collected { schema: Arc::clone(&schema), batches: Vec::new() },
            };
            open.get_or_insert_with(start).rows.batches.push(rows);
        }
    }
    send(open).await;
    Ok(())
}

/// Takes the rows of the first step out of `batch`.
fn split_off_step(batch: &mut RecordBatch, column: usize) -> Result<Option<(i64, RecordBatch)>> {
    if batch.column(column).null_count() > 0 {
        return exec_err!(
            "steps() has met a row whose step is NULL: leave such rows out with WHERE"
        );
    }
    let steps = batch.column(column).as_primitive::<Int64Type>().values();
    let Some(&number) = steps.first() else { return Ok(None) };
    let count = steps.partition_point(|&it| it == number);
    let first = batch.slice(0, count);
    *batch = batch.slice(count, batch.num_rows() - count);
    Ok(Some((number, first)))
}
