//! Turns our logical nodes into scans, which any physical planner can plan.

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{AnalyzerRule, ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion_bitemporal_udtf::nodes::{is_prepare, node_of};
use datafusion_bitemporal_udtf::{lowered, raised};

use crate::table::TravelNode;
use crate::write::WriteNode;

/// Follows our rewrites. DataFusion's next pass pushes filters and projections into the scans.
#[derive(Debug)]
pub(crate) struct LowerNodes;

impl OptimizerRule for LowerNodes {
    fn name(&self) -> &str {
        "bitemporal_lower_nodes"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        if is_prepare(config) {
            return Ok(Transformed::no(plan));
        }
        let scan = lowered(&plan)
            .or_else(|| node_of(&plan).map(TravelNode::lowered))
            .or_else(|| node_of(&plan).map(WriteNode::lowered));
        Ok(scan.transpose()?.map_or(Transformed::no(plan), Transformed::yes))
    }
}

/// Turns the calls that the Rust API makes back into nodes. It gives them as scans, so that they
/// also run in a session that lacks our rules.
#[derive(Debug)]
pub(crate) struct RaiseCalls;

impl AnalyzerRule for RaiseCalls {
    fn name(&self) -> &str {
        "bitemporal_raise_calls"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        plan.transform_down_with_subqueries(|node| {
            Ok(raised(&node).map_or(Transformed::no(node), Transformed::yes))
        })
        .data()
    }
}
