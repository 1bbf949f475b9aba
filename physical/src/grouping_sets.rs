//! Keeps what is known of an input's order from aggregates with grouping sets.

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

/// Hides the order and the constants of the input of a `ROLLUP`, `CUBE` or `GROUPING SETS`.
///
/// DataFusion takes such an aggregate to keep them, though it repeats each batch for each set, with
/// NULLs in some columns. It would drop a sort that is needed, and finish groups that are still
/// growing. This must run before sorts are placed.
#[derive(Debug)]
pub struct UnorderedGroupingSets;

impl PhysicalOptimizerRule for UnorderedGroupingSets {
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
            let unchanged = Arc::new(Unchanged(input.schema()));
            Ok(Transformed::yes(Arc::new(MapExec::new(unchanged, input, details)) as _))
        };
        plan.transform_up(|node| match has_grouping_sets(node.as_ref()) {
            true => node.map_children(hide),
            false => Ok(Transformed::no(node)),
        })
        .data()
    }

    fn name(&self) -> &str {
        "bitemporal_unordered_grouping_sets"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn has_grouping_sets(plan: &dyn ExecutionPlan) -> bool {
    plan.downcast_ref::<AggregateExec>().is_some_and(|it| it.group_expr().groups().len() > 1)
}

#[derive(Debug)]
struct Unchanged(SchemaRef);

impl BatchMap for Unchanged {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.0)
    }

    fn map(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        Ok(batch.clone())
    }
}
