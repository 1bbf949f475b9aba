//! What applies to a call of any of our functions.

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;

use crate::nodes::{CallNode, TableFunction, TableNode, node_of};
use crate::window::Spans;
use crate::{AxisArguments, Operator, WindowFunction};

/// Whether `plan` is the node of a call.
pub fn is_call(plan: &LogicalPlan) -> bool {
    node_of::<CallNode<WindowFunction>>(plan).is_some()
        || node_of::<CallNode<Operator>>(plan).is_some()
}

/// The function's name, if `plan` is a call that reads a table with system time and says nothing of
/// that time.
pub fn call_on_current_rows(plan: &LogicalPlan) -> Option<&'static str> {
    let has_system_time = |input: &LogicalPlan| {
        node_of::<TableNode>(input)
            .is_some_and(|table| table.source.snapshot().layout().periods.system.is_some())
    };
    if let Some(window) = node_of::<CallNode<WindowFunction>>(plan) {
        let spans = node_of::<CallNode<Spans>>(&window.inputs[0])?;
        let is_silent = spans.arguments.axes.system == AxisArguments::default();
        return (is_silent && has_system_time(&spans.inputs[0])).then(|| window.function.name());
    }
    let call = node_of::<CallNode<Operator>>(plan)?;
    let given = &call.arguments;
    // Along system time, `as_of` is an application time.
    let is_over_system = call.function == Operator::Changes
        || given.over.as_ref().is_some_and(|over| over.eq_ignore_ascii_case("system"));
    if matches!(call.function, Operator::AsofJoin | Operator::JoinAsOf) {
        let is_silent = given.times.system.is_none() && !given.all_versions;
        return (is_silent && has_system_time(&call.inputs[1])).then(|| call.function.name());
    }
    let is_silent = (given.inputs[0].as_of.is_none() || is_over_system) && given.since.is_none();
    (is_silent && call.inputs.iter().any(has_system_time)).then(|| call.function.name())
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
