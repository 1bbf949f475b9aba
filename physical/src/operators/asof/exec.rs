//! The plan of an as-of join.

use std::fmt::{self, Formatter};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::compute::{cast, concat};
use arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNodeIterator, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties,
};
use datafusion_bitemporal_table::evaluate;
use futures::{TryStreamExt, stream};

use super::AsofJoin;
use super::blocks::BlockJoin;
use crate::operators::hash_partition::HashPartitioner;
use crate::{Details, OperatorInput, ScanExec};

type Plan = Arc<dyn ExecutionPlan>;

/// A key of the join that is a column with an index, in the right input's table.
#[derive(Clone, Copy, Debug)]
pub struct IndexedKey {
    /// Its place among the keys.
    pub key: usize,
    /// The table's column.
    pub column: usize,
}

/// Reads a first block of left rows, and then joins in one of three ways:
///
/// - If the right input is a resident table with a `VersionIndex`, the left input streams past that.
/// - If the block is all the left rows, the right input can mostly stream past it.
/// - Otherwise the right input is held, or spilled, and joined with each block as in an `OperatorExec`.
#[derive(Clone, Debug)]
pub struct AsofJoinExec {
    pub(super) join: Arc<AsofJoin>,
    pub(super) inputs: [Plan; 2],
    /// The left side has no `times`: the join's axes give those.
    pub(super) sides: Arc<[OperatorInput]>,
    indexed_key: Option<IndexedKey>,
    details: Details,
    properties: Arc<PlanProperties>,
    pub(super) metrics: ExecutionPlanMetricsSet,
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
        let (join, sides, metrics) = (Arc::new(join), sides.into(), Default::default());
        Ok(Self { join, inputs, sides, indexed_key, details, properties, metrics })
    }

    /// The right input, read through its key index if `left`, which is all the left rows, has few.
    pub(super) fn right_for(&self, left: &[HashPartitioner]) -> Result<Plan> {
        let scan = self.inputs[1].downcast_ref::<ScanExec>();
        let rows = left.iter().map(|chunk| chunk.hashes.len()).sum();
        let Some((scan, IndexedKey { key, column })) =
            scan.filter(|scan| scan.pays_to_look_up(rows)).zip(self.indexed_key)
        else {
            return Ok(Arc::clone(&self.inputs[1]));
        };
        let batches = left.iter().flat_map(|chunk| &chunk.batches);
        let keys = batches.map(|batch| evaluate(self.sides[0].keys[key].as_ref(), batch));
        let keys = keys.collect::<Result<Vec<ArrayRef>>>()?;
        let keys = concat(&keys.iter().map(|it| it as &dyn Array).collect::<Vec<_>>())?;
        let wanted: &DataType = scan.snapshot().schema().field(column).data_type();
        // A value that the column cannot hold becomes NULL, but too many for a dictionary are an error.
        Ok(match cast(&keys, wanted) {
            Ok(keys) => Arc::new(scan.with_key_values(column, &keys)?),
            Err(_) => Arc::clone(&self.inputs[1]),
        })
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
        self.inputs.iter().collect()
    }

    // A shuffle of the right input would change which of two tied rows is the later.
    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; 2]
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<Plan>) -> Result<Plan> {
        let inputs = [0, 1].map(|side| Arc::clone(&inputs[side]));
        Ok(Arc::new(Self { inputs, metrics: Default::default(), ..self.as_ref().clone() }))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.sides.iter().flat_map(|side| &side.keys).apply_until_stop(visit)
    }

    fn execute(
        &self,
        output: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let baseline = BaselineMetrics::new(&self.metrics, output);
        let blocks = BlockJoin::new(self.clone(), context, baseline.elapsed_compute().clone())?;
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
