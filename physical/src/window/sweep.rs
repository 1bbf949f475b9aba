//! Finds the rows that are in the window during one chunk, on all cores.

use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::UInt32Type;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_plan::metrics::Count;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion_bitemporal_index::{Morsel, Span, SpannedRows, StepChunk};
use datafusion_bitemporal_table::{
    FetchedPartitions, FoundRows, Partition, PartitionCache, Predicate, Projection, Snapshot,
    chosen, spawn,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use super::WantedSteps;
use super::index_sweep::IndexSweep;
use crate::aggregate::{RowSpans, WindowEdges};
use crate::fetch_metrics::FetchMetrics;
use crate::workers::Workers;

/// Rows that pass the filter and are in the window at some step of a chunk.
pub(crate) struct MatchedRows<'a> {
    pub location: RowLocation<'a>,
    pub row_spans: RowSpans,
}

pub(crate) enum RowLocation<'a> {
    /// In the partition at place `number` of the snapshot.
    Indexed { number: usize, rows: FoundRows<'a> },
    /// All of a batch.
    Batch(RecordBatch),
}

impl MatchedRows<'_> {
    /// Those at which `mask`, which has no NULLs, is true.
    pub fn filter(&self, mask: &BooleanArray) -> Result<Self> {
        let location = match &self.location {
            RowLocation::Indexed { number, rows } => {
                RowLocation::Indexed { number: *number, rows: rows.filter(mask) }
            }
            RowLocation::Batch(batch) => RowLocation::Batch(filter_record_batch(batch, mask)?),
        };
        Ok(Self { location, row_spans: self.row_spans.filter(mask) })
    }

    pub fn take(&self, columns: &Projection) -> Result<RecordBatch> {
        match &self.location {
            RowLocation::Indexed { rows, .. } => columns.batch(rows.count(), |at| rows.column(at)),
            RowLocation::Batch(batch) => {
                columns.batch(batch.num_rows(), |at| Ok(Arc::clone(batch.column(at))))
            }
        }
    }
}

/// What finds the rows and their spans.
pub(crate) enum RowSource {
    /// The index of each partition.
    Index(Arc<Snapshot>),
    /// The partitions of a table on demand, with these columns. With `in_order`, each gives all its
    /// rows at once and in order.
    Fetched { table: Arc<Snapshot>, columns: Vec<usize>, in_order: bool },
    /// A plan whose last two columns are the spans.
    Spans(Arc<dyn ExecutionPlan>, Arc<TaskContext>),
}

/// What a reader needs to work through one chunk.
pub(crate) struct Sweep {
    pub source: RowSource,
    pub filter: Option<Predicate>,
    pub chunk: Arc<StepChunk>,
    /// If given, rows that are in the window at none of these steps are left out.
    pub wanted: Option<Arc<WantedSteps>>,
    /// Given for aggregates by duration.
    pub edges: Option<Arc<WindowEdges>>,
    pub workers: Workers,
    pub cache: Arc<PartitionCache>,
    /// Holds whatever is kept for this chunk.
    pub memory: Arc<MemoryReservation>,
    pub rows_found: Count,
    pub partitions_pruned: Count,
    pub fetches: FetchMetrics,
}

/// What a worker sweeps at a time.
struct SweepTask {
    /// The partition's place in the snapshot.
    number: usize,
    partition: Arc<Partition>,
    /// `None` for all of it.
    morsel: Option<Morsel>,
}

impl Sweep {
    /// Folds all that is found into one state for each worker. Rows that are in the window
    /// throughout the chunk may be left out unless `with_steady`.
    pub async fn fold<S: Send + 'static>(
        &self,
        with_steady: bool,
        start: impl Fn() -> Result<S>,
        add: impl Fn(&mut S, MatchedRows) -> Result<()> + Send + Sync + 'static,
    ) -> Result<Vec<S>> {
        let sweep = self.index_sweep(with_steady);
        let (table, columns, in_order) = match &self.source {
            RowSource::Index(table) => (table, &[][..], false),
            RowSource::Fetched { table, columns, in_order } => (table, &columns[..], *in_order),
            RowSource::Spans(plan, context) => {
                return self.fold_plan(plan, context, start, add).await;
            }
        };
        let partitions =
            table.fetch(0..table.partition_count(), sweep.request(columns), self.workers.limit);
        let tasks = self.tasks(partitions, in_order);
        let work = move |state: &mut S, SweepTask { number, partition, morsel }| {
            let mut visit = |rows: FoundRows, row_spans| {
                add(
                    state,
                    MatchedRows { location: RowLocation::Indexed { number, rows }, row_spans },
                )
            };
            if let Some(morsel) = morsel {
                return sweep.sweep(&partition, &morsel, visit);
            } else if !in_order {
                return sweep.sweep_all(&partition, visit);
            }
            match sweep.sorted(&partition)? {
                found if found.rows.is_empty() => Ok(()),
                SpannedRows { rows, spans } => {
                    visit(FoundRows::new(&partition, rows, None, None), RowSpans::Each(spans))
                }
            }
        };
        match table.is_on_demand() {
            true => self.workers.fold_stream(tasks, start, work).await,
            false => self.workers.fold(tasks.try_collect().await?, start, work).await,
        }
    }

    fn index_sweep(&self, with_steady: bool) -> IndexSweep {
        IndexSweep {
            chunk: Arc::clone(&self.chunk),
            filter: self.filter.clone(),
            wanted: self.wanted.clone(),
            with_steady,
            cache: Some(Arc::clone(&self.cache)),
            rows_found: self.rows_found.clone(),
        }
    }

    /// A task for each morsel of `partitions`, or with `whole` for each partition.
    fn tasks(
        &self,
        partitions: FetchedPartitions,
        whole: bool,
    ) -> BoxStream<'static, Result<SweepTask>> {
        let (pruned, fetches) = (self.partitions_pruned.clone(), self.fetches.clone());
        let hull = *self.chunk.hull();
        let tasks = move |(number, partition): (usize, Result<Option<Arc<Partition>>>)| {
            let mut tasks = Vec::new();
            if let Some(partition) = partition? {
                fetches.count(&partition);
                let task =
                    |morsel| Ok(SweepTask { number, partition: Arc::clone(&partition), morsel });
                match partition.has_time_index() && !whole {
                    true => tasks.extend(partition.index.morsels(&hull).map(Some).map(task)),
                    false => tasks.push(task(None)),
                }
            }
            pruned.add(tasks.is_empty().into());
            Ok::<_, DataFusionError>(futures::stream::iter(tasks))
        };
        partitions.enumerate().map(tasks).try_flatten().boxed()
    }

    async fn fold_plan<S: Send + 'static>(
        &self,
        plan: &Arc<dyn ExecutionPlan>,
        context: &Arc<TaskContext>,
        start: impl Fn() -> Result<S>,
        add: impl Fn(&mut S, MatchedRows) -> Result<()> + Send + Sync + 'static,
    ) -> Result<Vec<S>> {
        let (add, mut tasks) = (Arc::new(add), Vec::new());
        for partition in 0..plan.output_partitioning().partition_count() {
            let (mut batches, mut state) =
                (plan.execute(partition, Arc::clone(context))?, start()?);
            let (add, wanted) = (Arc::clone(&add), self.wanted.clone());
            let (rows_found, compute_time) =
                (self.rows_found.clone(), self.workers.compute_time.clone());
            tasks.push(spawn(async move {
                while let Some(batch) = batches.try_next().await? {
                    let timer = compute_time.timer();
                    rows_found.add(batch.num_rows());
                    if let Some(rows) = split_off_spans(batch, wanted.as_deref())? {
                        add(&mut state, rows)?;
                    }
                    timer.done();
                    // Tokio lets no other thread take a task that this one has woken, until it yields.
                    tokio::task::yield_now().await;
                }
                Ok(state)
            }));
        }
        match tasks.is_empty() {
            true => Ok(vec![start()?]),
            false => futures::future::try_join_all(tasks).await,
        }
    }
}

/// The rows of `batch` that have a wanted step, if any do.
fn split_off_spans(
    mut batch: RecordBatch,
    wanted: Option<&WantedSteps>,
) -> Result<Option<MatchedRows<'static>>> {
    let [exits, enters] = [(); 2].map(|()| batch.remove_column(batch.num_columns() - 1));
    let [enters, exits] =
        [&enters, &exits].map(|steps| steps.as_primitive::<UInt32Type>().values());
    let mut spans: Vec<_> =
        enters.iter().zip(exits).map(|(&enter, &exit)| Span { enter, exit }).collect();
    if let Some(mask) = wanted.map(|wanted| wanted.mask(&spans)) {
        (batch, spans) = (filter_record_batch(&batch, &mask)?, chosen(&spans, &mask));
    }
    Ok((!spans.is_empty()).then(|| MatchedRows {
        location: RowLocation::Batch(batch),
        row_spans: RowSpans::Each(spans),
    }))
}
