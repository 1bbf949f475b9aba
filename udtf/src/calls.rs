//! What applies to a call of any of our functions.

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;

use crate::nodes::{CallNode, node_of};
use crate::{Operator, WindowFunction};

/// Whether `plan` is the node of a call.
pub fn is_call(plan: &LogicalPlan) -> bool {
    node_of::<CallNode<WindowFunction>>(plan).is_some()
        || node_of::<CallNode<Operator>>(plan).is_some()
}

/// The scan for `plan`, if it is the node of a call.
pub fn lowered(plan: &LogicalPlan) -> Option<Result<LogicalPlan>> {
    let window = node_of::<CallNode<WindowFunction>>(plan).map(CallNode::lowered);
    window.or_else(|| node_of::<CallNode<Operator>>(plan).map(CallNode::lowered))
}

/// The node for `plan`, if it is the untouched scan of a call.
pub fn raised(plan: &LogicalPlan) -> Option<LogicalPlan> {
    CallNode::<WindowFunction>::raised(plan).or_else(|| CallNode::<Operator>::raised(plan))
}
