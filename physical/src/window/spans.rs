//! Gives rows the steps at which they enter and leave a window.

use std::fmt::{self, Formatter};
use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatch;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, Statistics, internal_datafusion_err, plan_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_expr_common::physical_expr::fmt_sql;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet,
};
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties,
};
use datafusion_bitemporal_index::{Path, StepChunk};
use datafusion_bitemporal_table::{Partition, Predicate, Projection};
use futures::{StreamExt, TryStreamExt, stream};

use super::WantedSteps;
use super::index_sweep::IndexSweep;
use super::span_sources::{SpanSource, spans_of_batch, spans_of_partition};
use crate::Details;
use crate::fetch_metrics::FetchMetrics;

/// Gives the rows of its source that are in a window at some step of a chunk, with their spans.
///
/// With a window at times 2, 4 and 6, the period `[3, 7)` gets `enter` 1 and `exit` 3, and `[7, 9)`
/// is dropped. Filters and joins then see each row once, however many steps it lasts. The window's
/// plan above chooses the chunk.
#[derive(Clone, Debug)]
pub struct SpansExec {
    source: SpanSource,
    path: Path,
    /// Some of the source's columns followed by `enter` and `exit`.
    output: Projection,
    steps: Option<BoundSteps>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

#[derive(Clone, Debug)]
struct BoundSteps {
    chunk: Arc<StepChunk>,
    wanted: Option<Arc<WantedSteps>>,
    /// About how many rows an index has for the chunk.
    rows: OnceLock<usize>,
}

impl SpansExec {
    /// In `output`, the two places after the last column of `source` are `enter` and `exit`.
    pub fn new(source: SpanSource, path: Path, output: Projection) -> Result<Self> {
        let (outputs, emission) = match &source {
            SpanSource::Index { outputs, .. } => (*outputs, EmissionType::Incremental),
            SpanSource::Plan { input, .. } if input.boundedness().is_unbounded() => {
                return plan_err!(
                    "a window reads its whole input first, so that must end: leave out follow, or any other stream"
                );
            }
            SpanSource::Plan { input, .. } => {
                (input.output_partitioning().partition_count(), input.pipeline_behavior())
            }
        };
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(output.schema())),
            Partitioning::UnknownPartitioning(outputs),
            emission,
            Boundedness::Bounded,
        ));
        Ok(Self { source, path, output, steps: None, properties, metrics: Default::default() })
    }

    /// Its path, if no window has chosen its chunk yet.
    pub(super) fn unbound_path(&self) -> Option<&Path> {
        self.steps.is_none().then_some(&self.path)
    }

    pub(super) fn bound(&self, chunk: StepChunk, wanted: Option<Arc<WantedSteps>>) -> Self {
        Self {
            steps: Some(BoundSteps { chunk: Arc::new(chunk), wanted, rows: OnceLock::new() }),
            ..self.clone()
        }
    }

    fn filter(&self) -> Option<&Predicate> {
        let SpanSource::Index { filter, .. } = &self.source else { return None };
        filter.as_ref()
    }
}

impl DisplayAs for SpansExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> fmt::Result {
        let mut details = Details::default();
        if let Some(steps) = &self.steps {
            details.add("steps", format_args!("{:?}", steps.chunk.steps()));
        }
        details
            .add_list("projection", self.output.schema().fields().iter().map(|field| field.name()));
        if let Some(filter) = self.filter() {
            details.add("filter", fmt_sql(filter.expr.as_ref()));
        }
        details.write(self.name(), format, f)
    }
}

impl ExecutionPlan for SpansExec {
    fn name(&self) -> &str {
        "BitemporalSpansExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        match &self.source {
            SpanSource::Index { .. } => Vec::new(),
            SpanSource::Plan { input, .. } => vec![input],
        }
    }

    fn with_new_children(
        self: Arc<Self>,
        mut inputs: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut source = self.source.clone();
        if let SpanSource::Plan { input, .. } = &mut source {
            *input = inputs.remove(0);
        }
        let unbound = Self::new(source, self.path.clone(), self.output.clone())?;
        Ok(Arc::new(Self { steps: self.steps.clone(), ..unbound }))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.filter().map_or(Ok(TreeNodeRecursion::Continue), |filter| visit(&filter.expr))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let BoundSteps { chunk, wanted, .. } =
            self.steps.clone().ok_or_else(|| internal_datafusion_err!("spans have no window"))?;
        let (output, baseline) =
            (self.output.clone(), BaselineMetrics::new(&self.metrics, partition));
        let time = baseline.elapsed_compute().clone();
        let batches = match self.source.clone() {
            SpanSource::Plan { input, periods } => {
                let add_spans = move |batch: Result<RecordBatch>| {
                    let _timer = time.timer();
                    spans_of_batch(&batch?, &periods, &chunk, wanted.as_deref(), &output)
                };
                input.execute(partition, context)?.map(add_spans).boxed()
            }
            SpanSource::Index { snapshot, filter, outputs } => {
                let rows_found = MetricBuilder::new(&self.metrics).counter("rows_found", partition);
                let sweep = IndexSweep {
                    chunk,
                    filter,
                    wanted,
                    with_steady: true,
                    cache: None,
                    rows_found,
                };
                let (width, batch_size) =
                    (snapshot.schema().fields().len(), context.session_config().batch_size());
                let own = (partition..snapshot.partition_count()).step_by(outputs);
                let mut request = sweep.request(output.columns());
                request.columns.retain(|&column| column < width);
                let fetches = FetchMetrics::new(&snapshot, &self.metrics, partition);
                let read = move |rows: Arc<Partition>| {
                    fetches.count(&rows);
                    let (_timer, time) = (time.timer(), time.clone());
                    let mut batches =
                        spans_of_partition(&sweep, rows, width, output.clone(), batch_size)?;
                    Ok::<_, DataFusionError>(stream::iter(std::iter::from_fn(move || {
                        let _timer = time.timer();
                        batches.next()
                    })))
                };
                let partitions =
                    snapshot.fetch(own, request, 2).try_filter_map(|it| std::future::ready(Ok(it)));
                partitions.map(move |rows| read(rows?)).try_flatten().boxed()
            }
        };
        let batches = batches.try_filter(move |batch| {
            baseline.record_output(batch.num_rows());
            std::future::ready(batch.num_rows() > 0)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.children().iter().map(|_| ChildStats::At(partition)).collect()
    }

    // A join above builds its table from the side that seems smaller.
    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let rows = match (&self.source, &self.steps) {
            (SpanSource::Plan { .. }, _) => inputs[0].num_rows.to_inexact(),
            (SpanSource::Index { snapshot, outputs, .. }, Some(steps)) => {
                let sharers = args.partition().map_or(1, |_| *outputs);
                let rows = steps.rows.get_or_init(|| snapshot.estimate(steps.chunk.hull()));
                Precision::Inexact(rows.div_ceil(sharers).max(1))
            }
            (SpanSource::Index { .. }, None) => Precision::Absent,
        };
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(rows)))
    }
}
