//! The plan that reads the partitions of a table that one worker holds.

use std::fmt::{self, Formatter};
use std::sync::Arc;

use arrow::array::{BinaryArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
};
use datafusion_bitemporal::internal::{LoadSpec, PartitionName, PartitionSource};
use datafusion_bitemporal_physical::{BitemporalWindowExec, Details, ScanExec};
use futures::{StreamExt, stream};
use url::Url;

use super::Plan;
use crate::codec::encode;
use crate::profile::PartitionProfile;
use crate::worker::WorkerTables;

/// Some of a table's partitions.
#[derive(Clone, Debug)]
pub(crate) struct PartitionSet {
    pub spec: Arc<LoadSpec>,
    /// The application period by which they are read.
    pub period: usize,
    /// In order of row ID.
    pub parts: Vec<PartitionSource>,
    pub outputs: usize,
}

/// What a worker does with a `PartitionSet`.
#[derive(Clone, Debug)]
pub(crate) enum WorkerTask {
    /// A scan of them.
    Scan(ScanExec),
    /// A window over them.
    Window(BitemporalWindowExec),
    /// Gives each partition's profile, and forgets the table's partitions that are not `current`.
    PartitionProfile { current: Vec<PartitionName> },
}

#[derive(Debug)]
pub(crate) struct PartitionTaskExec {
    pub partitions: PartitionSet,
    pub work: WorkerTask,
    /// Where the coordinator sends it.
    pub worker: Option<Url>,
    pub details: Details,
    properties: Arc<PlanProperties>,
}

impl WorkerTask {
    fn plan(&self) -> Option<&dyn ExecutionPlan> {
        match self {
            Self::Scan(scan) => Some(scan),
            Self::Window(window) => Some(window),
            Self::PartitionProfile { .. } => None,
        }
    }
}

impl PartitionTaskExec {
    pub fn new(partitions: PartitionSet, work: WorkerTask) -> Self {
        let profiles =
            || Arc::new(Schema::new(vec![Field::new("profile", DataType::Binary, false)]));
        let properties = PlanProperties::new(
            EquivalenceProperties::new(work.plan().map_or_else(profiles, |plan| plan.schema())),
            Partitioning::UnknownPartitioning(partitions.outputs),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Self {
            partitions,
            work,
            worker: None,
            details: Details::default(),
            properties: Arc::new(properties),
        }
    }
}

impl DisplayAs for PartitionTaskExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> fmt::Result {
        self.details.write(self.name(), format, f)
    }
}

impl ExecutionPlan for PartitionTaskExec {
    fn name(&self) -> &str {
        "BitemporalPartitionTaskExec"
    }

    fn execute(
        &self,
        output: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let tables = context.session_config().get_extension::<WorkerTables>();
        let tables =
            tables.ok_or_else(|| internal_datafusion_err!("a worker's plan ran elsewhere"))?;
        let PartitionSet { spec, period, parts, outputs } = self.partitions.clone();
        let cache = tables.of(&spec)?;
        let table = || {
            let table = cache.snapshot(&spec, &parts)?.periods().nth(period).cloned();
            table.ok_or_else(|| internal_datafusion_err!("a table lacks a period"))
        };
        let current = match &self.work {
            WorkerTask::Scan(scan) => return scan.over(table()?, outputs).execute(output, context),
            WorkerTask::Window(window) => return window.over(table()?).execute(0, context),
            WorkerTask::PartitionProfile { current } => current,
        };
        cache.keep_only(current);
        let schema = self.schema();
        let describe = move |part| {
            let (cache, spec, schema) =
                (Arc::clone(&cache), Arc::clone(&spec), Arc::clone(&schema));
            async move {
                let bytes = encode(&PartitionProfile::read(&cache, &spec, part).await?)?;
                Ok(RecordBatch::try_new(
                    schema,
                    vec![Arc::new(BinaryArray::from_iter_values([bytes]))],
                )?)
            }
        };
        let batches = stream::iter(parts)
            .map(describe)
            .buffer_unordered(context.session_config().target_partitions());
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        let mut all = MetricsSet::new();
        let own = self.work.plan().and_then(|plan| plan.metrics()).unwrap_or_default();
        // The coordinator has done the pruning, and this would only hide its count.
        let kept = own.iter().filter(|metric| metric.value().name() != "partitions_pruned");
        kept.for_each(|metric| all.push(Arc::clone(metric)));
        Some(all)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.work
            .plan()
            .map_or(Ok(TreeNodeRecursion::Continue), |plan| plan.apply_expressions(visit))
    }
}
