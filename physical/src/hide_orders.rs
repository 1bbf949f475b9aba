//! Hides an input's order from the operators that DataFusion wrongly takes to keep it.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use crate::{BatchMap, Details, MapExec};

/// Hides the order of inputs where DataFusion would infer a wrong one from it, and so drop a sort that
/// is needed, or finish groups that are still growing. This must run before sorts are placed.
///
/// - A `ROLLUP`, `CUBE` or `GROUPING SETS` is taken to keep its input's order and constants, though it
///   repeats each batch for each set, with NULLs in some columns.
/// - A join is taken to be in its probe side's order and then its build side's, which fails where
///   two probe rows tie.
#[derive(Debug)]
pub struct HideOrders;

impl PhysicalOptimizerRule for HideOrders {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let hide = |input: Arc<dyn ExecutionPlan>| {
            let known = input.equivalence_properties();
            let is_plain = known.oeq_class().is_empty() && known.constants().is_empty();
            // With no order, an aggregate of an endless input could never give a row.
            if is_plain || input.boundedness().is_unbounded() {
                return Ok(Transformed::no(input));
            }
            let mut details = Details::default();
            details.add("hides", "order");
            let unchanged = Arc::new(SameBatches(input.schema()));
            Ok(Transformed::yes(Arc::new(MapExec::new(unchanged, input, details)) as _))
        };
        plan.transform_up(|node| match has_grouping_sets(node.as_ref()) {
            true => node.map_children(hide),
            false if joins_two_orders(node.as_ref()) => {
                let mut is_build_side = true;
                node.map_children(|input| match std::mem::take(&mut is_build_side) {
                    true => hide(input),
                    false => Ok(Transformed::no(input)),
                })
            }
            false => Ok(Transformed::no(node)),
        })
        .data()
    }

    fn name(&self) -> &str {
        "bitemporal_hide_orders"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn has_grouping_sets(plan: &dyn ExecutionPlan) -> bool {
    plan.downcast_ref::<AggregateExec>().is_some_and(|it| it.group_expr().groups().len() > 1)
}

fn joins_two_orders(plan: &dyn ExecutionPlan) -> bool {
    plan.maintains_input_order() == [false, true]
        && plan.children().iter().all(|input| input.output_ordering().is_some())
}

#[derive(Debug)]
struct SameBatches(SchemaRef);

impl BatchMap for SameBatches {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.0)
    }

    fn map(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        Ok(batch.clone())
    }
}
