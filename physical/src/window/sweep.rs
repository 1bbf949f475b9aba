//! Finds the rows that are in the window during one chunk, on all cores.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch, UInt32Array};
use arrow::compute::filter_record_batch;
use arrow::datatypes::UInt32Type;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_plan::metrics::Count;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion_bitemporal_index::{Morsel, Span, SpannedRows, StepChunk};
use datafusion_bitemporal_table::{
    FetchedPartitions, Partition, Predicate, Projection, Snapshot, chosen, spawn,
};
use futures::{StreamExt, TryStreamExt};

use super::WantedSteps;
use super::index_sweep::IndexSweep;
use crate::aggregate::RowSpans;
use crate::fetch_metrics::FetchMetrics;
use crate::workers::Workers;

/// Rows that pass the filter and are in the window at some step of a chunk.
pub(crate) struct MatchedRows<'a> {
    pub location: RowLocation<'a>,
    pub row_spans: RowSpans,
}

pub(crate) enum RowLocation<'a> {
    /// In the partition at place `number` of the snapshot.
    Indexed { partition: &'a Partition, number: usize, rows: UInt32Array },
    /// All of a batch.
    Batch(RecordBatch),
}

impl MatchedRows<'_> {
    pub fn take(&self, columns: &Projection) -> Result<RecordBatch> {
        match &self.location {
            RowLocation::Indexed { partition, rows, .. } => partition.take(columns, rows),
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
    pub workers: Workers,
    /// Holds whatever is kept for this chunk.
    pub memory: Arc<MemoryReservation>,
    pub rows_found: Count,
    pub partitions_pruned: Count,
    pub fetches: FetchMetrics,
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
        match &self.source {
            RowSource::Index(snapshot) => self.fold_index(snapshot, with_steady, start, add).await,
            RowSource::Fetched { table, columns, in_order } => {
                let sweep = self.index_sweep(with_steady);
                let partitions = table.fetch(
                    0..table.partition_count(),
                    sweep.request(columns),
                    self.workers.limit,
                );
                self.fold_fetched(partitions, sweep, *in_order, start, add).await
            }
            RowSource::Spans(plan, context) => self.fold_plan(plan, context, start, add).await,
        }
    }

    fn index_sweep(&self, with_steady: bool) -> IndexSweep {
        IndexSweep {
            chunk: Arc::clone(&self.chunk),
            filter: self.filter.clone(),
            wanted: self.wanted.clone(),
            with_steady,
            rows_found: self.rows_found.clone(),
        }
    }

    async fn fold_fetched<S: Send + 'static>(
        &self,
        partitions: FetchedPartitions,
        sweep: IndexSweep,
        in_order: bool,
        start: impl Fn() -> Result<S>,
        add: impl Fn(&mut S, MatchedRows) -> Result<()> + Send + Sync + 'static,
    ) -> Result<Vec<S>> {
        let (pruned, fetches) = (self.partitions_pruned.clone(), self.fetches.clone());
        let hull = *self.chunk.hull();
        // A piece with no morsel is its whole partition.
        let pieces = move |(number, partition): (usize, Result<Option<Arc<Partition>>>)| {
            let mut pieces = Vec::new();
            match partition? {
                None => pruned.add(1),
                Some(partition) => {
                    fetches.count(&partition);
                    let piece = |morsel| Ok((number, Arc::clone(&partition), morsel));
                    match partition.has_time_index() && !in_order {
                        true => pieces.extend(partition.index.morsels(&hull).map(Some).map(piece)),
                        false => pieces.push(piece(None)),
                    }
                }
            }
            Ok::<_, DataFusionError>(futures::stream::iter(pieces))
        };
        let work = move |state: &mut S, (number, partition, morsel): (usize, Arc<Partition>, Option<Morsel>)| {
            let partition = partition.as_ref();
            let mut visit = |rows, row_spans| {
                let location = RowLocation::Indexed { partition, number, rows };
                add(state, MatchedRows { location, row_spans })
            };
            if let Some(morsel) = morsel {
                return sweep.sweep(partition, &morsel, visit);
            } else if !in_order {
                return sweep.sweep_all(partition, visit);
            }
            let SpannedRows { rows, spans } = sweep.sorted(partition)?;
            if rows.is_empty() { Ok(()) } else { visit(rows.into(), RowSpans::Each(spans)) }
        };
        let pieces = partitions.enumerate().map(pieces).try_flatten().boxed();
        self.workers.fold_stream(pieces, start, work).await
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

    async fn fold_index<S: Send + 'static>(
        &self,
        snapshot: &Arc<Snapshot>,
        with_steady: bool,
        start: impl Fn() -> Result<S>,
        add: impl Fn(&mut S, MatchedRows) -> Result<()> + Send + Sync + 'static,
    ) -> Result<Vec<S>> {
        let mut morsels = Vec::new();
        for (number, partition) in snapshot.partitions().iter().enumerate() {
            let before = morsels.len();
            morsels
                .extend(partition.index.morsels(self.chunk.hull()).map(|morsel| (number, morsel)));
            self.partitions_pruned.add(usize::from(morsels.len() == before));
        }
        let (snapshot, sweep) = (Arc::clone(snapshot), self.index_sweep(with_steady));
        let work = move |state: &mut S, (number, morsel): (usize, _)| {
            let partition = &snapshot.partitions()[number];
            sweep.sweep(partition, &morsel, |rows, row_spans| {
                let location = RowLocation::Indexed { partition, number, rows };
                add(state, MatchedRows { location, row_spans })
            })
        };
        self.workers.fold(morsels, start, work).await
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
