//! The plan of a window function.

use std::fmt::{self, Formatter};
use std::sync::{Arc, OnceLock};

use arrow::compute::SortOptions;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::execution::memory_pool::MemoryPool;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr, PhysicalSortExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet,
};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
};
use datafusion_bitemporal_table::Snapshot;
use tokio::sync::Mutex;

use super::chunk_queue::ChunkQueue;
use super::merge::MergeStream;
use super::span_inputs::{SpanInput, span_inputs};
use super::stream::WindowStream;
use super::{StepContents, WindowParts, WindowQuery};
use crate::shared_run::SharedRun;

/// Slides a window over a table, and emits one batch for each step.
///
/// ```text
///            path ─► chunk ─► chunk ─► chunk       a bounded number of steps at a time
///                      │
///         ┌────────────┼────────────┐              every core takes morsels of the
///     partition    partition    partition          partitions' indexes in turn
///         └────────────┼────────────┘
///                      ▼
///        (row, step it enters, step it leaves)     the one stream of events
///         ┌────────────┼────────────┐
///        rows       changes     aggregates         columns are fetched last
/// ```
///
/// A chunk needs nothing from the one before, so a query can begin at any step.
#[derive(Clone, Debug)]
pub struct BitemporalWindowExec {
    query: Arc<WindowQuery>,
    packed: bool,
    run: SharedRun<Arc<Mutex<ChunkQueue>>>,
    input: WindowInput,
    rows: OnceLock<Precision<usize>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

/// Where a window's rows come from.
#[derive(Clone, Debug)]
enum WindowInput {
    /// The table's index.
    Index,
    /// A plan for each chunk.
    Spans(Vec<SpanInput>),
    /// The window is slid over parts of the table elsewhere, and this plan gives their results.
    Parts(Arc<WindowParts>, Arc<dyn ExecutionPlan>),
}

impl BitemporalWindowExec {
    /// With `packed`, small steps share a batch.
    pub fn new(query: WindowQuery, packed: bool) -> Self {
        let columns = &query.output.columns;
        let by_step = columns.columns().iter().position(|&column| column == 0).map(|place| {
            let step = Column::new(columns.schema().field(place).name(), place);
            [PhysicalSortExpr::new(Arc::new(step), SortOptions::default().nulls_last())]
        });
        let properties = PlanProperties::new(
            EquivalenceProperties::new_with_orderings(Arc::clone(columns.schema()), by_step),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Incremental,
            match query.is_endless() {
                true => Boundedness::Unbounded { requires_infinite_memory: false },
                false => Boundedness::Bounded,
            },
        )
        .with_scheduling_type(SchedulingType::Cooperative);
        Self {
            query: Arc::new(query),
            packed,
            run: SharedRun::default(),
            input: WindowInput::Index,
            rows: OnceLock::new(),
            properties: Arc::new(properties),
            metrics: ExecutionPlanMetricsSet::new(),
        }
    }

    /// This window over the rows of `plan`, whose last two columns are their spans. Those come from
    /// each [`SpansExec`](super::SpansExec) in it. `table` is the indexed table behind them, if any.
    pub fn over_spans(
        self,
        plan: &Arc<dyn ExecutionPlan>,
        table: Option<&Snapshot>,
        pool: &dyn MemoryPool,
    ) -> Result<Self> {
        Ok(Self { input: WindowInput::Spans(span_inputs(&self.query, plan, table, pool)?), ..self })
    }

    /// The call.
    pub fn query(&self) -> &WindowQuery {
        &self.query
    }

    /// The same window over another table with this layout. They share their metrics.
    pub fn over(&self, snapshot: Arc<Snapshot>) -> Self {
        let query = WindowQuery { snapshot, ..self.query().clone() };
        Self { query: Arc::new(query), rows: OnceLock::new(), ..self.clone() }
    }

    /// The same result, from the plan that `run` gives. That has one output, in the parts' order.
    pub fn in_parts(
        &self,
        run: impl FnOnce(&WindowParts) -> Result<Arc<dyn ExecutionPlan>>,
    ) -> Result<Self> {
        let parts = Arc::new(WindowParts::new(&self.query)?);
        let plan = run(&parts)?;
        Ok(Self { input: WindowInput::Parts(parts, plan), ..self.clone() })
    }

    /// Whether it waits for commits.
    pub fn follows(&self) -> bool {
        self.query.follow.is_some()
    }

    pub(super) fn packed(&self) -> Self {
        Self { packed: true, ..self.clone() }
    }

    /// The window with so many `outputs`, which are in no order, if it can have several.
    pub(super) fn divided(&self, outputs: usize) -> Option<Self> {
        let WindowQuery { snapshot, limit, follow, .. } = self.query.as_ref();
        let is_here = snapshot.remote().is_none() && !matches!(self.input, WindowInput::Parts(..));
        (is_here && limit.is_none() && follow.is_none()).then(|| {
            let properties = PlanProperties::clone(&self.properties)
                .with_eq_properties(EquivalenceProperties::new(self.schema()))
                .with_partitioning(Partitioning::UnknownPartitioning(outputs));
            Self { properties: Arc::new(properties), run: SharedRun::default(), ..self.packed() }
        })
    }

    fn outputs(&self) -> usize {
        self.properties.partitioning.partition_count()
    }

    fn estimate_rows(&self) -> Precision<usize> {
        let WindowQuery { snapshot, path, steps, reader, output, .. } = self.query.as_ref();
        let count = usize::try_from(steps.end.saturating_sub(steps.start)).unwrap_or(usize::MAX);
        let window = || {
            let middle = steps.start.midpoint(steps.end);
            snapshot.estimate(path.chunk(middle..middle + 1).hull()).max(1)
        };
        match reader {
            _ if self.query.follow.is_some() => Precision::Absent,
            _ if count == 0 => Precision::Exact(0),
            StepContents::Aggregates(aggregation) if aggregation.groups.is_empty() => {
                let is_exact = aggregation.keeps_empty_steps && output.filter.is_none();
                if is_exact { Precision::Exact(count) } else { Precision::Inexact(count) }
            }
            _ if matches!(self.input, WindowInput::Spans(_)) => Precision::Absent,
            StepContents::Changes(_) => Precision::Inexact(window().saturating_mul(count.min(3))),
            // The planner multiplies this further, and does not expect to overflow.
            _ => Precision::Inexact(window().saturating_mul(count).min(u32::MAX as usize)),
        }
    }
}

impl DisplayAs for BitemporalWindowExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> fmt::Result {
        let mut details = self.query.details.clone();
        match self.query.is_endless() {
            true => details.add("steps", format_args!("{}..", self.query.steps.start)),
            false => details.add("steps", format_args!("{:?}", self.query.steps)),
        }
        if let Some(limit) = self.query.limit {
            details.add("limit", limit);
        }
        details.add("packed", self.packed);
        if self.outputs() > 1 {
            details.add("outputs", self.outputs());
        }
        details.write(self.name(), format, f)
    }
}

impl ExecutionPlan for BitemporalWindowExec {
    fn name(&self) -> &str {
        "BitemporalWindowExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        match &self.input {
            WindowInput::Index => Vec::new(),
            WindowInput::Spans(inputs) => inputs.iter().map(|input| &input.plan).collect(),
            WindowInput::Parts(_, plan) => vec![plan],
        }
    }

    // Spans are folded in whatever partitions they come.
    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.children().len()]
    }

    fn with_new_children(
        self: Arc<Self>,
        mut plans: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut exec = Self { run: SharedRun::default(), ..Arc::unwrap_or_clone(self) };
        match &mut exec.input {
            WindowInput::Index => {}
            WindowInput::Spans(inputs) => {
                inputs.iter_mut().zip(plans).for_each(|(it, plan)| it.plan = plan)
            }
            WindowInput::Parts(_, plan) => *plan = plans.remove(0),
        }
        Ok(Arc::new(exec))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        use datafusion::common::tree_node::TreeNodeIterator;
        let filters = self.query.filter.iter().chain(&self.query.output.filter);
        filters.apply_until_stop(|filter| visit(&filter.expr))
    }

    fn execute(
        &self,
        output: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        if let WindowInput::Parts(parts, input) = &self.input {
            let (query, input) = (Arc::clone(&self.query), input.execute(0, Arc::clone(&context))?);
            let metrics = BaselineMetrics::new(&self.metrics, 0);
            let stream = MergeStream::new(query, parts, self.packed, input, &context, metrics);
            let batches = futures::stream::try_unfold(Box::new(stream), |mut stream| async {
                Ok(stream.next_batch().await?.map(|batch| (batch, stream)))
            });
            return Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)));
        }
        self.query.snapshot.check_is_here()?;
        let baseline = BaselineMetrics::new(&self.metrics, output);
        let queue = self.run.join(output, self.outputs(), || {
            let inputs = if let WindowInput::Spans(inputs) = &self.input {
                inputs.clone()
            } else {
                Vec::new()
            };
            let (query, time) = (Arc::clone(&self.query), baseline.elapsed_compute().clone());
            Arc::new(
                ChunkQueue::new(query, inputs, self.outputs(), &context, &self.metrics, time)
                    .into(),
            )
        });
        let peak_memory = MetricBuilder::new(&self.metrics).gauge("peak_mem_used", output);
        let stream = WindowStream::new(queue, self.packed, self.query.limit, baseline, peak_memory);
        let batches = futures::stream::try_unfold(Box::new(stream), |mut stream| async {
            Ok(stream.next_batch().await?.map(|batch| (batch, stream)))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let mut rows = *self.rows.get_or_init(|| self.estimate_rows());
        if args.partition().is_some() && self.outputs() > 1 {
            rows = rows.map(|rows| rows.div_ceil(self.outputs())).to_inexact();
        }
        let statistics = Statistics::new_unknown(&self.schema()).with_num_rows(rows);
        Ok(Arc::new(statistics.with_fetch(self.query.limit, 0, 1)?))
    }
}
