//! The plan of an operator that takes each batch on its own.

use std::fmt::{self, Debug, Formatter};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties,
};
use futures::TryStreamExt;

use crate::Details;
use datafusion_bitemporal_table::blocking;

/// What a [`MapExec`] makes of a batch.
pub trait BatchMap: Debug + Send + Sync {
    /// The columns of the result.
    fn schema(&self) -> SchemaRef;

    /// The result for `batch`. It may be slow to compute.
    fn map(&self, batch: &RecordBatch) -> Result<RecordBatch>;
}

/// Gives a batch for each of its input's.
#[derive(Debug)]
pub struct MapExec {
    map: Arc<dyn BatchMap>,
    input: Arc<dyn ExecutionPlan>,
    details: Details,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl MapExec {
    /// A plan that applies `map` to each batch of `input`. `details` are for `EXPLAIN`.
    pub fn new(map: Arc<dyn BatchMap>, input: Arc<dyn ExecutionPlan>, details: Details) -> Self {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(map.schema()),
            Partitioning::UnknownPartitioning(input.output_partitioning().partition_count()),
            input.pipeline_behavior(),
            input.boundedness(),
        );
        Self { map, input, details, properties: Arc::new(properties), metrics: Default::default() }
    }
}

impl DisplayAs for MapExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> fmt::Result {
        self.details.write(self.name(), format, f)
    }
}

impl ExecutionPlan for MapExec {
    fn name(&self) -> &str {
        "BitemporalMapExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn with_new_children(
        self: Arc<Self>,
        inputs: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self::new(Arc::clone(&self.map), Arc::clone(&inputs[0]), self.details.clone())))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (map, baseline) =
            (Arc::clone(&self.map), Arc::new(BaselineMetrics::new(&self.metrics, partition)));
        let batches = self.input.execute(partition, context)?.try_filter_map(move |batch| {
            let (map, baseline) = (Arc::clone(&map), Arc::clone(&baseline));
            blocking(move || {
                let _timer = baseline.elapsed_compute().timer();
                let batch = map.map(&batch)?;
                baseline.record_output(batch.num_rows());
                Ok(Some(batch).filter(|batch| batch.num_rows() > 0))
            })
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
