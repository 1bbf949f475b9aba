//! Gives rows the steps at which they enter and leave a window.

use std::fmt::{self, Formatter};
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array};
use arrow::compute::FilterBuilder;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics, exec_err, internal_datafusion_err, plan_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties,
};
use datafusion_bitemporal_index::{Axis, Bounds, OPEN, Path, PerAxis, Period, Span, StepChunk};
use datafusion_bitemporal_table::{PeriodColumns, Projection, chosen};
use futures::TryStreamExt;

use super::WantedSteps;
use crate::Details;

/// Where an input has its period on each axis.
pub type AxisColumns = PerAxis<Option<PeriodColumns>>;

fn read_periods(
    columns: &AxisColumns,
    batch: &RecordBatch,
) -> Result<PerAxis<Option<Vec<Period>>>> {
    let read = |period: &PeriodColumns| {
        period.read(batch, |invalid| {
            exec_err!("the period of an input row {}", period.complaint(batch, invalid))
        })
    };
    PerAxis::try_from_fn(|axis| columns[axis].as_ref().map(read).transpose())
}

/// The first and last finite times on each axis, among the rows of `input` that have no empty period.
pub async fn finite_times(
    mut input: SendableRecordBatchStream,
    columns: &AxisColumns,
) -> Result<PerAxis<Bounds>> {
    let mut times = PerAxis::from_fn(|_| Bounds::EMPTY);
    while let Some(batch) = input.try_next().await? {
        let periods = read_periods(columns, &batch)?;
        let is_empty = |row: usize| {
            Axis::BOTH.iter().flat_map(|&it| &periods[it]).any(|all| all[row].is_empty())
        };
        for axis in Axis::BOTH {
            let (Some(all), Some(period)) = (&periods[axis], &columns[axis]) else { continue };
            let finite = period.time.edges().min..OPEN;
            let rows = all.iter().enumerate().filter(|(row, _)| !is_empty(*row));
            let ticks =
                rows.flat_map(|(_, it)| [it.from, it.to]).filter(|tick| finite.contains(tick));
            times[axis] = times[axis].hull(ticks.collect());
        }
    }
    Ok(times)
}

/// Keeps the rows of its input that are in a window at some step of a chunk, with their spans.
///
/// With a window at times 2, 4 and 6, the period `[3, 7)` gets `enter` 1 and `exit` 3, and `[7, 9)`
/// is dropped. Filters and joins then see each row once, however many steps it lasts. The window's
/// plan above chooses the chunk.
#[derive(Clone, Debug)]
pub struct SpansExec {
    input: Arc<dyn ExecutionPlan>,
    path: Path,
    periods: AxisColumns,
    /// Some of the input's columns followed by `enter` and `exit`.
    output: Projection,
    steps: Option<BoundSteps>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

#[derive(Clone, Debug)]
struct BoundSteps {
    chunk: Arc<StepChunk>,
    wanted: Option<Arc<WantedSteps>>,
}

impl SpansExec {
    /// In `output`, the two places after the last column of `input` are `enter` and `exit`.
    pub fn new(
        input: Arc<dyn ExecutionPlan>,
        path: Path,
        periods: AxisColumns,
        output: Projection,
    ) -> Result<Self> {
        if input.boundedness().is_unbounded() {
            return plan_err!(
                "a window reads its whole input first, so that must end: leave out follow, or any other stream"
            );
        }
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(output.schema())),
            Partitioning::UnknownPartitioning(input.output_partitioning().partition_count()),
            input.pipeline_behavior(),
            input.boundedness(),
        );
        Ok(Self {
            input,
            path,
            periods,
            output,
            steps: None,
            properties: Arc::new(properties),
            metrics: Default::default(),
        })
    }

    /// Its path, if no window has chosen its chunk yet.
    pub(super) fn unbound_path(&self) -> Option<&Path> {
        self.steps.is_none().then_some(&self.path)
    }

    pub(super) fn bound(&self, chunk: StepChunk, wanted: Option<Arc<WantedSteps>>) -> Self {
        Self { steps: Some(BoundSteps { chunk: Arc::new(chunk), wanted }), ..self.clone() }
    }

    fn with_spans(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let BoundSteps { chunk, wanted } =
            self.steps.as_ref().ok_or_else(|| internal_datafusion_err!("spans have no window"))?;
        let spans = chunk.spans(batch.num_rows(), &read_periods(&self.periods, batch)?);
        let is_kept = |span: &Span| {
            span.enter < span.exit && wanted.as_ref().is_none_or(|it| it.meets(*span))
        };
        let mask = BooleanArray::from(spans.iter().map(is_kept).collect::<Vec<_>>());
        let (spans, filter) = (chosen(&spans, &mask), FilterBuilder::new(&mask).optimize().build());
        let steps = |step: fn(&Span) -> u32| {
            Arc::new(UInt32Array::from_iter_values(spans.iter().map(step))) as ArrayRef
        };
        self.output.batch(spans.len(), |column| match column.checked_sub(batch.num_columns()) {
            None => Ok(filter.filter(batch.column(column))?),
            Some(0) => Ok(steps(|span| span.enter)),
            Some(_) => Ok(steps(|span| span.exit)),
        })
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
        vec![&self.input]
    }

    fn with_new_children(
        self: Arc<Self>,
        mut inputs: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let unbound = Self::new(
            inputs.remove(0),
            self.path.clone(),
            self.periods.clone(),
            self.output.clone(),
        )?;
        Ok(Arc::new(Self { steps: self.steps.clone(), ..unbound }))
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
        let (exec, baseline) = (self.clone(), BaselineMetrics::new(&self.metrics, partition));
        let batches = self.input.execute(partition, context)?.try_filter_map(move |batch| {
            let _timer = baseline.elapsed_compute().timer();
            let kept =
                exec.with_spans(&batch).inspect(|kept| baseline.record_output(kept.num_rows()));
            std::future::ready(kept.map(|kept| Some(kept).filter(|kept| kept.num_rows() > 0)))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(partition)]
    }

    // A join above builds its table from the side that seems smaller.
    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(Arc::new(
            Statistics::new_unknown(&self.schema()).with_num_rows(inputs[0].num_rows.to_inexact()),
        ))
    }
}
