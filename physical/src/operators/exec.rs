//! The plan of an operator that needs all the rows of a key together.

use std::any::Any;
use std::fmt::{self, Formatter};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, plan_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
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
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::hash_partition::{BUCKETS, HashedBatch};
use super::{Operation, OperatorInput, PreparedRows};
use crate::workers::{blocking, spawn};
use crate::{AggregateOverTime, Details};

/// Buckets with fewer rows than this are taken together.
const UNIT_ROWS: usize = 1 << 15;

/// Reads its inputs, and then streams the result for a few keys at a time.
///
/// ```text
///   input partitions ─► hashed batches, sorted into buckets by key        a task for each partition
///   a bucket of every batch ─► a key partition, sorted by key and time    one on each core
///   any stretch of its result ─► an output batch                          one on each core
/// ```
#[derive(Clone, Debug)]
pub struct OperatorExec {
    operation: Arc<dyn Operation>,
    inputs: Vec<Arc<dyn ExecutionPlan>>,
    sides: Arc<[OperatorInput]>,
    details: Details,
    properties: Arc<PlanProperties>,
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
        Ok(Self { operation, inputs, sides, details, properties, metrics })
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
            Self::new(Arc::new(operation), vec![input], vec![side], schema, details).map(Arc::new)
        };
        let first = stage("partial", partial, Arc::clone(&self.inputs[0]), rows)?;
        let second = stage("final", combined, Arc::clone(&first) as _, parts)?;
        Ok(Some([first, second]))
    }

    async fn run(
        self,
        context: Arc<TaskContext>,
        time: Time,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let memory = Arc::new(MemoryConsumer::new(self.name()).register(context.memory_pool()));
        let mut hashed = self.hash_partition(&context, &memory, &time).await?;
        self.prune(&mut hashed);

        let (cores, batch_size) =
            (context.session_config().target_partitions(), context.session_config().batch_size());
        let (units, hashed, timed) = (units(&hashed), Arc::new(hashed), time.clone());
        let prepare = move |buckets: Range<usize>| {
            let (operation, sides) = (Arc::clone(&self.operation), Arc::clone(&self.sides));
            let (hashed, memory, time) = (Arc::clone(&hashed), memory.new_empty(), timed.clone());
            blocking(move || {
                let _timer = time.timer();
                let units = sides
                    .iter()
                    .zip(hashed.iter())
                    .map(|(side, chunks)| side.unit(chunks, &buckets));
                let units = units.collect::<Result<Vec<_>>>()?;
                memory.try_grow(units.iter().map(|unit| unit.working_bytes()).sum())?;
                Ok((operation.prepare(units, &memory)?, Arc::new(memory)))
            })
        };
        let pieces = move |(all, memory): (Vec<PreparedRows>, Arc<MemoryReservation>)| {
            let pieces = all.into_iter().flat_map(move |PreparedRows { rows, make }| {
                let memory = Arc::clone(&memory);
                let piece = move |first| {
                    Ok((
                        Arc::clone(&make),
                        first..rows.min(first + batch_size),
                        Arc::clone(&memory),
                    ))
                };
                (0..rows).step_by(batch_size).map(piece)
            });
            stream::iter(pieces)
        };
        let batches =
            stream::iter(units).map(prepare).buffered(cores).map_ok(pieces).try_flatten().map_ok(
                move |(make, rows, memory)| {
                    let time = time.clone();
                    spawn(async move {
                        let _held = (time.timer(), memory);
                        make(rows)
                    })
                },
            );
        Ok(batches.try_buffered(2 * cores).boxed())
    }

    async fn hash_partition(
        &self,
        context: &Arc<TaskContext>,
        memory: &Arc<MemoryReservation>,
        time: &Time,
    ) -> Result<Vec<Vec<HashedBatch>>> {
        let mut all = Vec::new();
        for (side, input) in self.inputs.iter().enumerate() {
            let mut tasks = Vec::new();
            for partition in 0..input.output_partitioning().partition_count() {
                let rows = input.execute(partition, Arc::clone(context))?;
                let (sides, memory, time) =
                    (Arc::clone(&self.sides), Arc::clone(memory), time.clone());
                tasks.push(spawn(
                    async move { sides[side].hash_partition(rows, &memory, &time).await },
                ));
            }
            all.push(futures::future::try_join_all(tasks));
        }
        let hashed = futures::future::try_join_all(all).await?;
        Ok(hashed
            .into_iter()
            .map(|partitions| partitions.into_iter().flatten().collect())
            .collect())
    }

    /// Drops each hashed batch whose times meet those of no batch of the other input.
    fn prune(&self, hashed: &mut [Vec<HashedBatch>]) {
        let pruned = MetricBuilder::new(&self.metrics).counter("chunks_pruned", 0);
        for own in (0..hashed.len()).filter(|&own| self.operation.needs_partner(own)) {
            let others: Vec<_> = hashed[1 - own].iter().map(|chunk| chunk.extent).collect();
            let before = hashed[own].len();
            hashed[own].retain(|chunk| {
                others.iter().any(|it| it.from < chunk.extent.to && chunk.extent.from < it.to)
            });
            pruned.add(before - hashed[own].len());
        }
    }
}

/// The buckets that make up each `KeyPartition`.
fn units(hashed: &[Vec<HashedBatch>]) -> Vec<Range<usize>> {
    let (mut units, mut first) = (Vec::new(), 0);
    for end in 1..=BUCKETS {
        let rows: usize =
            hashed.iter().flatten().map(|chunk| chunk.rows_in(&(first..end)).len()).sum();
        if rows >= UNIT_ROWS || end == BUCKETS && rows > 0 {
            units.push(std::mem::replace(&mut first, end)..end);
        }
    }
    units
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
        Ok(Arc::new(Self { inputs, metrics: Default::default(), ..self.as_ref().clone() }))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        use datafusion::common::tree_node::TreeNodeIterator;
        self.sides.iter().flat_map(|side| &side.keys).apply_until_stop(visit)
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let baseline = BaselineMetrics::new(&self.metrics, 0);
        let batches = stream::once(self.clone().run(context, baseline.elapsed_compute().clone()))
            .try_flatten();
        let batches = batches.try_filter(move |batch| {
            baseline.record_output(batch.num_rows());
            std::future::ready(batch.num_rows() > 0)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
