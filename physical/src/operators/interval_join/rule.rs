//! Finds the ordinary joins that an interval index can speed up.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_optimizer::PhysicalOptimizerRule;

use super::Plan;
use super::exec::IntervalJoinExec;

/// Takes over each inner join that has `a.low < b.high AND b.low < a.high` among its tests. It runs
/// after DataFusion's own rules and keeps the join's place, so the rest of the plan is unchanged.
#[derive(Debug)]
pub struct IntervalJoins {
    /// Whether the session has the rule switched on.
    pub is_on: fn(&ConfigOptions) -> bool,
}

impl PhysicalOptimizerRule for IntervalJoins {
    fn optimize(&self, plan: Plan, options: &ConfigOptions) -> Result<Plan> {
        if !(self.is_on)(options) {
            return Ok(plan);
        }
        let take_over = |node: Plan| {
            Ok(match IntervalJoinExec::instead_of(&node)? {
                Some(exec) => Transformed::yes(Arc::new(exec) as Plan),
                None => Transformed::no(node),
            })
        };
        plan.transform_up(take_over).data()
    }

    fn name(&self) -> &str {
        "bitemporal_interval_joins"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
