//! The two producers of spans: an index, and the period columns of any plan.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::FilterBuilder;
use datafusion::common::{Result, exec_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_index::{
    Axis, Bounds, OPEN, PerAxis, Period, Span, SpannedRows, StepChunk,
};
use datafusion_bitemporal_table::{
    Partition, PeriodColumns, Predicate, Projection, Snapshot, chosen,
};
use futures::TryStreamExt;

use super::WantedSteps;
use super::index_sweep::IndexSweep;

/// Where a [`SpansExec`](super::SpansExec) gets its rows.
#[derive(Clone, Debug)]
#[expect(clippy::large_enum_variant, reason = "a plan has only one")]
pub enum SpanSource {
    /// A table's index, which gives each span without reading the periods.
    Index {
        /// The table.
        snapshot: Arc<Snapshot>,
        /// Which of its rows count.
        filter: Option<Predicate>,
        /// How many output partitions share the work.
        outputs: usize,
    },
    /// Any rows, whose spans are computed batch by batch.
    Plan {
        /// The rows.
        input: Arc<dyn ExecutionPlan>,
        /// Where their periods are.
        periods: AxisColumns,
    },
}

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

/// A batch of `output`, in which the two places from `width` on are `enter` and `exit`.
fn with_spans(
    output: &Projection,
    width: usize,
    spans: &[Span],
    fetch: impl Fn(usize) -> Result<ArrayRef>,
) -> Result<RecordBatch> {
    let steps = |step: fn(&Span) -> u32| {
        Arc::new(UInt32Array::from_iter_values(spans.iter().map(step))) as ArrayRef
    };
    output.batch(spans.len(), |column| match column.checked_sub(width) {
        None => fetch(column),
        Some(0) => Ok(steps(|span| span.enter)),
        Some(_) => Ok(steps(|span| span.exit)),
    })
}

/// The rows of `batch` that are in the window at a wanted step of `chunk`.
pub(super) fn spans_of_batch(
    batch: &RecordBatch,
    periods: &AxisColumns,
    chunk: &StepChunk,
    wanted: Option<&WantedSteps>,
    output: &Projection,
) -> Result<RecordBatch> {
    let spans = chunk.spans(batch.num_rows(), &read_periods(periods, batch)?);
    let is_kept = |row: usize| {
        spans[row].enter < spans[row].exit && wanted.is_none_or(|it| it.meets(spans[row]))
    };
    let mask = BooleanArray::from(BooleanBuffer::collect_bool(spans.len(), is_kept));
    let filter = FilterBuilder::new(&mask).optimize().build();
    with_spans(output, batch.num_columns(), &chosen(&spans, &mask), |column| {
        Ok(filter.filter(batch.column(column))?)
    })
}

/// The rows that `sweep` finds in a partition of a table with `width` columns, a batch at a time.
///
/// They come in load order. The columns are then read forwards, and so is much of a join's table.
pub(super) fn spans_of_partition(
    sweep: &IndexSweep,
    partition: Arc<Partition>,
    width: usize,
    output: Projection,
    batch_size: usize,
) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
    let SpannedRows { rows, spans } = sweep.sorted(&partition)?;
    let rows = UInt32Array::from(rows);
    Ok((0..spans.len()).step_by(batch_size).map(move |first| {
        let rows = rows.slice(first, batch_size.min(spans.len() - first));
        with_spans(&output, width, &spans[first..][..rows.len()], |at| {
            partition.take_column(at, &rows)
        })
    }))
}
