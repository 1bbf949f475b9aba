//! The last plan of each task.

use std::fmt::{self, Formatter};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, exec_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion_bitemporal_table::self_contained;
use futures::StreamExt;

use super::Plan;

/// Guards a task's output against two habits of the transport.
///
/// The transport would take a panic for the end of the rows, and it would send with each batch all
/// the text that its nested columns share with others.
#[derive(Debug)]
pub(crate) struct GuardExec(pub Plan);

impl DisplayAs for GuardExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> fmt::Result {
        f.write_str(if matches!(format, DisplayFormatType::TreeRender) { "" } else { self.name() })
    }
}

impl ExecutionPlan for GuardExec {
    fn name(&self) -> &str {
        "BitemporalGuardExec"
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.0]
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn with_new_children(self: Arc<Self>, mut inputs: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self(inputs.swap_remove(0))))
    }

    fn execute(
        &self,
        output: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let batches = self.0.execute(output, context)?.map(|batch| self_contained(&batch?));
        let batches = AssertUnwindSafe(batches).catch_unwind();
        let batches = batches.map(|outcome| {
            outcome.unwrap_or_else(|_| {
                exec_err!("a task panicked: the worker's standard error has the cause")
            })
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }
}
