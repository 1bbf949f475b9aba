//! The plan that reads the partitions of a table that one worker holds.

use std::fmt::{self, Formatter};
use std::sync::{Arc, OnceLock};

use arrow::array::{BinaryArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
};
use datafusion_bitemporal_physical::{BitemporalWindowExec, Details, ScanExec};
use datafusion_bitemporal_table::{CommitState, Snapshot};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use url::Url;

use super::Plan;
use crate::codec::encode;
use crate::table_partitions::{LoadSpec, PartitionName, PartitionProfile, PartitionSource};
use crate::worker::{CachedPartition, PartitionCache, PartitionLoader};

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
    /// A scan, which holds one partition at a time for each output.
    Scan(ScanExec),
    /// A window, which holds every partition while it runs.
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
    loader: OnceLock<Arc<PartitionLoader>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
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

impl PartitionSet {
    /// A table of just the partitions `cached`.
    fn table_of(&self, cached: &[Arc<CachedPartition>]) -> Arc<Snapshot> {
        let periods = cached.iter().filter_map(|cached| cached.table.periods().nth(self.period));
        let partitions: Vec<_> = periods.map(|period| period.partitions().to_vec()).collect();
        let layout = &self.spec.layouts[self.period..=self.period];
        Arc::new(Snapshot::new(layout, &partitions, CommitState::default()))
    }
}

/// Keeps partitions from being evicted for as long as `plan` is read.
fn run(
    plan: impl ExecutionPlan,
    cached: Vec<Arc<CachedPartition>>,
    context: Arc<TaskContext>,
) -> Result<BoxStream<'static, Result<RecordBatch>>> {
    Ok(plan.execute(0, context)?.inspect(move |_| _ = &cached).boxed())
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
            loader: OnceLock::new(),
            properties: Arc::new(properties),
            metrics: ExecutionPlanMetricsSet::new(),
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
        let cache = context.session_config().get_extension::<PartitionCache>();
        let cache =
            cache.ok_or_else(|| internal_datafusion_err!("a worker's plan ran elsewhere"))?;
        let (partitions, cores) =
            (self.partitions.clone(), context.session_config().target_partitions());
        let new_loader = || {
            PartitionLoader::new(Arc::clone(&cache), Arc::clone(&partitions.spec), &self.metrics)
        };
        let loader = Arc::clone(self.loader.get_or_init(|| Arc::new(new_loader())));
        let parts: Vec<_> =
            partitions.parts.iter().skip(output).step_by(partitions.outputs).cloned().collect();
        let loads = stream::iter(parts).map(move |part| Arc::clone(&loader).load(part));

        let batches = match self.work.clone() {
            WorkerTask::Scan(scan) => {
                let read = move |cached| {
                    let cached = vec![cached?];
                    run(scan.over(partitions.table_of(&cached)), cached, Arc::clone(&context))
                };
                loads.buffered(1).map(read).try_flatten().boxed()
            }
            WorkerTask::Window(window) => {
                let slide = async move {
                    let cached: Vec<_> = loads.buffered(cores).try_collect().await?;
                    run(window.over(partitions.table_of(&cached)), cached, context)
                };
                stream::once(slide).try_flatten().boxed()
            }
            WorkerTask::PartitionProfile { current } => {
                cache.forget_all_but(partitions.spec.table, &current);
                let schema = self.schema();
                let describe = move |cached: Result<Arc<CachedPartition>>| {
                    let cached = cached?;
                    let bytes = encode(&PartitionProfile::new(cached.part.name(), &cached.table))?;
                    let column = Arc::new(BinaryArray::from_iter_values([bytes]));
                    Ok(RecordBatch::try_new(Arc::clone(&schema), vec![column])?)
                };
                loads.buffer_unordered(cores).map(describe).boxed()
            }
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        let mut all = self.metrics.clone_inner();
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
