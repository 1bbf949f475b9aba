//! Decides where one batch for each step matters.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::datasource::sink::DataSinkExec;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::joins::{
    CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PiecewiseMergeJoinExec, SortMergeJoinExec,
};
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::partial_sort::PartialSortExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{ExecutionPlan, Partitioning};

use super::BitemporalWindowExec;

/// Packs small steps together below operators that hide batch boundaries anyway. Where a caller
/// reads a window through nothing but projections and limits, it removes the repartitioning that
/// would merge its batches and shuffle its steps.
#[derive(Debug)]
pub struct PackSteps;

impl PhysicalOptimizerRule for PackSteps {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if shows_steps(&plan) {
            return remove_shuffles(plan).data();
        }
        plan.transform_down(|node| match hides_batches(node.as_ref()) {
            true => {
                let mut packed = node.transform_down(pack)?;
                packed.tnr = datafusion::common::tree_node::TreeNodeRecursion::Jump;
                Ok(packed)
            }
            false => Ok(Transformed::no(node)),
        })
        .data()
    }

    fn name(&self) -> &str {
        "bitemporal_pack_steps"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn hides_batches(plan: &dyn ExecutionPlan) -> bool {
    plan.is::<AggregateExec>()
        || plan.is::<crate::OperatorExec>()
        || plan.is::<SortExec>()
        || plan.is::<PartialSortExec>()
        || plan.is::<DataSinkExec>()
        || plan.is::<HashJoinExec>()
        || plan.is::<CrossJoinExec>()
        || plan.is::<NestedLoopJoinExec>()
        || plan.is::<SortMergeJoinExec>()
        || plan.is::<PiecewiseMergeJoinExec>()
}

fn is_shuffle(plan: &dyn ExecutionPlan) -> bool {
    let repartition = plan.downcast_ref::<RepartitionExec>();
    let merges = plan.is::<CoalescePartitionsExec>() || plan.is::<SortPreservingMergeExec>();
    merges
        || repartition
            .is_some_and(|plan| matches!(plan.partitioning(), Partitioning::RoundRobinBatch(_)))
}

fn shows_steps(plan: &Arc<dyn ExecutionPlan>) -> bool {
    let passes_batches_on = plan.is::<ProjectionExec>()
        || plan.is::<GlobalLimitExec>()
        || plan.is::<LocalLimitExec>()
        || is_shuffle(plan.as_ref());
    plan.is::<BitemporalWindowExec>()
        || (passes_batches_on && plan.children().into_iter().all(shows_steps))
}

/// Removes the shuffles between the root of `plan` and the window whose steps it shows.
fn remove_shuffles(plan: Arc<dyn ExecutionPlan>) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    if plan.is::<BitemporalWindowExec>() {
        return plan.map_children(|input| input.transform_down(pack));
    } else if !is_shuffle(plan.as_ref()) {
        return plan.map_children(remove_shuffles);
    }
    let input = remove_shuffles(Arc::clone(plan.children()[0]))?.data;
    Ok(Transformed::yes(match plan.fetch() {
        Some(fetch) => Arc::new(LocalLimitExec::new(input, fetch)),
        None => input,
    }))
}

fn pack(plan: Arc<dyn ExecutionPlan>) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    // An endless window keeps its order under grouping sets, which then need one step at a time.
    Ok(match plan.downcast_ref::<BitemporalWindowExec>().filter(|it| !it.query().is_endless()) {
        Some(window) => Transformed::yes(Arc::new(window.packed())),
        None => Transformed::no(plan),
    })
}
