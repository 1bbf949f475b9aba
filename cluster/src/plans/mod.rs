//! The plans that only a cluster has.

mod guard;
mod partition_task;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_plan::{ChildrenPropertiesMode, ExecutionPlan, ReplaceChildrenOptions};

pub(crate) use guard::GuardExec;
pub(crate) use partition_task::{PartitionSet, PartitionTaskExec, WorkerTask};

pub(crate) type Plan = Arc<dyn ExecutionPlan>;

pub(crate) fn with_inputs(plan: &Plan, inputs: Vec<Plan>) -> Result<Plan> {
    let options = ReplaceChildrenOptions::new(ChildrenPropertiesMode::Recompute);
    Arc::clone(plan).replace_children(inputs, options)
}
