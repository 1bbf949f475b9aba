//! The plan of an operator that needs all the rows of a key together.

use std::any::Any;
use std::fmt::{self, Formatter};
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet, Time,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties,
};
use datafusion_bitemporal_table::blocking;
use futures::future::{BoxFuture, Shared, try_join_all};
use futures::{FutureExt, TryFutureExt, TryStreamExt, stream};

use super::divided_work::DividedWork;
use super::hash_partition::InputReading;
use super::hashed_rows::HashedRows;
use super::spill::SpillDisk;
use super::units::HashedInputs;
use super::{Operation, OperatorInput};
use crate::shared_run::SharedRun;
use crate::{AggregateOverTime, Details};

/// The inputs, and each output's units.
type PendingWork = Shared<BoxFuture<'static, Result<Arc<DividedWork>, Arc<DataFusionError>>>>;

/// Reads its inputs, and then streams the result for a few keys at a time.
///
/// ```text
///   input partitions ─► hashed batches, sorted into buckets by key        a task for each partition
///   a bucket of every batch ─► a key partition, sorted by key and time    one on each core
///   any stretch of its result ─► an output batch                          one on each core
/// ```
///
/// Under a memory limit the hashed batches go to temporary files, and a bucket that is too large is
/// divided further: see `Unit`.
#[derive(Clone, Debug)]
pub struct OperatorExec {
    operation: Arc<dyn Operation>,
    inputs: Vec<Arc<dyn ExecutionPlan>>,
    sides: Arc<[OperatorInput]>,
    details: Details,
    properties: Arc<PlanProperties>,
    pending: SharedRun<PendingWork>,
    metrics: ExecutionPlanMetricsSet,
}

impl OperatorExec {
    /// A plan with one of `sides` for each input. `operation` gives batches of `schema`.
    pub fn new(
        operation: Arc<dyn Operation>,
        inputs: Vec<Arc<dyn ExecutionPlan>>,
        sides: Vec<OperatorInput>,
        schema: SchemaRef,
        details: Details,
    ) -> Result<Self> {
        if inputs.iter().any(|input| input.boundedness().is_unbounded()) {
            return plan_err!(
                "a temporal operator reads its whole input first, so that must end: leave out follow"
            );
        }
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Final,
            Boundedness::Bounded,
        );
        let (sides, properties, metrics) = (sides.into(), Arc::new(properties), Default::default());
        Ok(Self {
            operation,
            inputs,
            sides,
            details,
            properties,
            pending: SharedRun::default(),
            metrics,
        })
    }

    /// What it does with each key's rows.
    pub fn operation(&self) -> &dyn Operation {
        self.operation.as_ref()
    }

    /// How it reads each input.
    pub fn sides(&self) -> &[OperatorInput] {
        &self.sides
    }

    /// For an aggregate that has partial results: the plan that gives those of its input, and
    /// the plan that combines them, which has the first as its input.
    pub fn in_two_stages(&self) -> Result<Option<[Arc<Self>; 2]>> {
        let aggregate = (self.operation.as_ref() as &dyn Any).downcast_ref::<AggregateOverTime>();
        let split = aggregate.map(AggregateOverTime::split).transpose()?.flatten();
        let Some((partial, combined, parts)) = split else { return Ok(None) };
        let rows =
            OperatorInput { keys: partial.aggregation.groups.clone(), ..self.sides[0].clone() };
        let stage = |name, operation: AggregateOverTime, input, side| {
            let (schema, mut details) =
                (Arc::clone(operation.output.schema()), self.details.clone());
            details.add("stage", name);
            Self::new(Arc::new(operation), vec![input], vec![side], schema, details)
                .map(|exec| Arc::new(exec.with_outputs(self.outputs())))
        };
        let first = stage("partial", partial, Arc::clone(&self.inputs[0]), rows)?;
        let second = stage("final", combined, Arc::clone(&first) as _, parts)?;
        Ok(Some([first, second]))
    }

    /// The same plan with its keys divided among `outputs` partitions, if it has keys.
    pub fn with_outputs(self, outputs: usize) -> Self {
        let outputs = if self.sides[0].keys.is_empty() { 1 } else { outputs.max(1) };
        let properties = PlanProperties::clone(&self.properties)
            .with_partitioning(Partitioning::UnknownPartitioning(outputs));
        Self { properties: Arc::new(properties), pending: SharedRun::default(), ..self }
    }

    fn outputs(&self) -> usize {
        self.properties.partitioning.partition_count()
    }

    fn join_run(&self, output: usize, context: &Arc<TaskContext>, time: &Time) -> PendingWork {
        self.pending.join(output, self.outputs(), || {
            // The run must not keep alive the slot that it is in.
            let exec = Self { pending: SharedRun::default(), ..self.clone() };
            let work = exec.read_inputs(Arc::clone(context), time.clone());
            work.map_ok(Arc::new).map_err(Arc::new).boxed().shared()
        })
    }

    async fn read_inputs(self, context: Arc<TaskContext>, time: Time) -> Result<DividedWork> {
        let memory = MemoryConsumer::new(self.name()).register(context.memory_pool());
        let disk = SpillDisk::of(&context, &self.metrics);
        let readers = self.inputs.iter().map(|it| it.output_partitioning().partition_count()).sum();
        let reading = InputReading::new(&context, readers, disk.clone(), &time);
        let read_side = |side: usize| reading.read(&self.sides[side], &self.inputs[side], &memory);
        // What an input reads ahead is not counted, so under a limit the inputs take turns.
        let at_once = if reading.budget == usize::MAX { self.inputs.len() } else { 1 };
        let mut rows = Vec::new();
        for first in (0..self.inputs.len()).step_by(at_once) {
            let started = (first..first + at_once).map(&read_side).collect::<Result<Vec<_>>>()?;
            rows.extend(try_join_all(started).await?);
        }
        blocking(move || {
            match disk.as_ref().filter(|_| rows.iter().any(|side| !side.runs.is_empty())) {
                Some(disk) => rows.iter_mut().try_for_each(|side| side.spill(disk))?,
                None => self.prune(&mut rows),
            }
            let (outputs, rows) = (self.outputs(), rows.into_iter().map(Arc::new).collect());
            let inputs = HashedInputs { operation: self.operation, sides: self.sides, rows };
            DividedWork::new(inputs, outputs, disk.as_ref(), memory, &context)
        })
        .await
    }

    /// Drops each hashed batch whose times meet those of no batch of the other input.
    fn prune(&self, hashed: &mut [HashedRows]) {
        let pruned = MetricBuilder::new(&self.metrics).counter("chunks_pruned", 0);
        for own in (0..hashed.len()).filter(|&own| self.operation.needs_partner(own)) {
            let others: Vec<_> = hashed[1 - own].batches.iter().map(|chunk| chunk.extent).collect();
            let chunks = &mut hashed[own].batches;
            let before = chunks.len();
            chunks.retain(|chunk| {
                others.iter().any(|it| it.from < chunk.extent.to && chunk.extent.from < it.to)
            });
            pruned.add(before - chunks.len());
        }
    }
}

impl DisplayAs for OperatorExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> fmt::Result {
        self.details.write(self.name(), format, f)
    }
}

impl ExecutionPlan for OperatorExec {
    fn name(&self) -> &str {
        "BitemporalOperatorExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.inputs.iter().collect()
    }

    // Reading is the lesser part of the work, and a shuffle would make the result's order vary.
    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.inputs.len()]
    }

    fn with_new_children(
        self: Arc<Self>,
        inputs: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self {
            inputs,
            pending: SharedRun::default(),
            metrics: Default::default(),
            ..self.as_ref().clone()
        }))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        use datafusion::common::tree_node::TreeNodeIterator;
        self.sides.iter().flat_map(|side| &side.keys).apply_until_stop(visit)
    }

    fn execute(
        &self,
        output: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let baseline = BaselineMetrics::new(&self.metrics, output);
        let time = baseline.elapsed_compute().clone();
        let run = self.join_run(output, &context, &time).map_err(DataFusionError::Shared);
        let batches = stream::once(run.map_ok(move |work| work.batches(output, &context, time)));
        let batches =
            batches.try_flatten().inspect_ok(move |batch| baseline.record_output(batch.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
