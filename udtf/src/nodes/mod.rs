//! Our calls as nodes of the logical plan, and the scans into which they are lowered.
//!
//! As a node, a call shows DataFusion its inputs and its parameters, so analyzer rules reach the
//! first and `$1` the second. An optimizer rule then lowers it to a scan of a provider that plans
//! it. So a session's own `QueryPlanner` never meets a node that it does not know.

mod call;
mod scan;
mod table;

pub(crate) use call::QUALIFIER;
pub use call::{CallNode, TableFunction};
pub use scan::{CallTable, Executable, ScanRequest, as_scan};
pub use table::TableNode;

use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::OptimizerConfig;

/// `plan`, if it is a node of type `N`.
pub fn node_of<N: 'static>(plan: &LogicalPlan) -> Option<&N> {
    let LogicalPlan::Extension(extension) = plan else { return None };
    extension.node.as_any().downcast_ref()
}

/// Whether a plan is being optimized for `PREPARE`, which does so with no session. Each `EXECUTE`
/// optimizes it again, with its values in place.
pub fn is_prepare(config: &dyn OptimizerConfig) -> bool {
    config.query_execution_start_time().is_none() && config.function_registry().is_none()
}
