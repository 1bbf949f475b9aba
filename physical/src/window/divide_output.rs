//! Lets a window write its result from every core, where nothing needs its order.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlan, InputOrderMode, Partitioning};

use super::BitemporalWindowExec;

type Plan = Arc<dyn ExecutionPlan>;

/// Below an aggregate that takes its rows in any order, replaces the dealing out of a window's
/// batches with a window that has as many outputs itself.
#[derive(Debug)]
pub struct DivideOutput;

impl PhysicalOptimizerRule for DivideOutput {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        let rewrite = |node: Plan| match node.downcast_ref().is_some_and(ignores_order) {
            true => node.map_children(divide),
            false => Ok(Transformed::no(node)),
        };
        plan.transform_down(rewrite).data()
    }

    fn name(&self) -> &str {
        "bitemporal_divide_output"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn ignores_order(aggregate: &AggregateExec) -> bool {
    *aggregate.input_order_mode() == InputOrderMode::Linear
        && aggregate.aggr_expr().iter().all(|call| call.order_bys().is_empty())
}

fn divide(plan: Plan) -> Result<Transformed<Plan>> {
    let passes_rows_on =
        plan.is::<ProjectionExec>() || plan.is::<FilterExec>() || plan.is::<HashJoinExec>();
    if passes_rows_on && plan.fetch().is_none() {
        return plan.map_children(divide);
    } else if let Some(repartition) = plan.downcast_ref::<RepartitionExec>()
        && let Partitioning::RoundRobinBatch(outputs) = repartition.partitioning()
        && let Some(divided) = divided(repartition.input(), *outputs)?
    {
        return Ok(Transformed::yes(divided));
    }
    Ok(Transformed::no(plan))
}

/// `plan` with so many `outputs`, if it is a window under nothing but projections.
fn divided(plan: &Plan, outputs: usize) -> Result<Option<Plan>> {
    if let Some(window) = plan.downcast_ref::<BitemporalWindowExec>() {
        return Ok(window.divided(outputs).map(|window| Arc::new(window) as _));
    }
    let Some(projection) = plan.downcast_ref::<ProjectionExec>() else { return Ok(None) };
    let Some(input) = divided(projection.input(), outputs)? else { return Ok(None) };
    Arc::clone(plan).map_children(|_| Ok(Transformed::yes(Arc::clone(&input)))).data().map(Some)
}
