//! Gives a call that the Rust API has made as a `DataFrame`.

use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::prelude::DataFrame;
use datafusion_bitemporal_udtf::nodes::{CallNode, Executable};

use crate::register::with_our_rules;

pub(crate) fn frame_of<F: Executable>(state: SessionState, call: CallNode<F>) -> Result<DataFrame> {
    let (name, node) = (call.function.name(), call.clone().into_plan());
    // A scan runs in any session, but would hide a parameter.
    let plan = if node.get_parameter_names()?.is_empty() { call.lowered()? } else { node };
    Ok(DataFrame::new(with_our_rules(state)?, LogicalPlanBuilder::from(plan).alias(name)?.build()?))
}
