//! The plan of an as-of join.

use std::fmt::{self, Formatter};
use std::sync::Arc;

use datafusion::common::tree_node::{TreeNodeIterator, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties,
};
use futures::{TryStreamExt, stream};

use super::AsofJoin;
use super::blocks::BlockJoin;
use super::inputs::{AsofInputs, IndexedKey, Plan};
use crate::{Details, OperatorInput};

/// Reads a first block of left rows, and then joins in one of three ways:
///
/// - If the right input is a resident table with a `VersionIndex`, the left input streams past that.
/// - If the block is all the left rows, the right input can mostly stream past it.
/// - Otherwise the right input is held, or spilled, and joined with each block as in an `OperatorExec`.
#[derive(Clone, Debug)]
pub struct AsofJoinExec {
    inputs: AsofInputs,
    details: Details,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl AsofJoinExec {
    /// A plan with one of `sides` for each of the left and right `inputs`.
    pub fn new(
        join: AsofJoin,
        inputs: [Plan; 2],
        sides: [OperatorInput; 2],
        indexed_key: Option<IndexedKey>,
        details: Details,
    ) -> Result<Self> {
        if inputs[1].boundedness().is_unbounded() {
            return plan_err!(
                "an as-of join reads its whole right input first, so that must end: leave out follow"
            );
        }
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(join.output.schema())),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Incremental,
            inputs[0].boundedness(),
        ));
        let inputs =
            AsofInputs { join: Arc::new(join), plans: inputs, sides: sides.into(), indexed_key };
        Ok(Self { inputs, details, properties, metrics: Default::default() })
    }
}

impl DisplayAs for AsofJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> fmt::Result {
        self.details.write(self.name(), format, f)
    }
}

impl ExecutionPlan for AsofJoinExec {
    fn name(&self) -> &str {
        "BitemporalAsofJoinExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        self.inputs.plans.iter().collect()
    }

    // A shuffle of the right input would change which of two tied rows is the later.
    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; 2]
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<Plan>) -> Result<Plan> {
        let plans = [0, 1].map(|side| Arc::clone(&inputs[side]));
        let inputs = AsofInputs { plans, ..self.inputs.clone() };
        Ok(Arc::new(Self { inputs, metrics: Default::default(), ..self.as_ref().clone() }))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.inputs.sides.iter().flat_map(|side| &side.keys).apply_until_stop(visit)
    }

    fn execute(
        &self,
        output: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let baseline = BaselineMetrics::new(&self.metrics, output);
        let memory = MemoryConsumer::new(self.name()).register(context.memory_pool());
        let (metrics, time) = (self.metrics.clone(), baseline.elapsed_compute().clone());
        let blocks = BlockJoin::new(self.inputs.clone(), context, memory, metrics, time)?;
        let results = stream::try_unfold(blocks, |mut blocks| async {
            Ok::<_, DataFusionError>(blocks.next().await?.map(|batches| (batches, blocks)))
        });
        let batches =
            results.try_flatten().inspect_ok(move |it| baseline.record_output(it.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
