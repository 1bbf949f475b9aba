//! Joins by streaming the right input past all the left rows. It copies and sorts no right rows.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError, RwLock};

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::UInt64Type;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_plan::metrics::Time;
use datafusion::physical_plan::stream::RecordBatchReceiverStream;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::{BatchCounter, ScatteredRows, evaluate_all, free_memory, spawn};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};

use super::left_index::LeftIndex;
use super::search::{NO_ROW, RowPairs, Version};
use super::{AsofJoin, AsofMatches};
use crate::OperatorInput;
use crate::operators::hash_partition::input_periods;

pub(super) struct StreamedRight {
    join: Arc<AsofJoin>,
    left: LeftIndex,
    side: OperatorInput,
    batch_size: usize,
    found: LeftRowMatches,
    memory: MemoryReservation,
    time: Time,
}

/// What is known of each left row, until the right input ends.
enum LeftRowMatches {
    HasPartner(Vec<AtomicBool>),
    Latest(RwLock<LatestRows>),
}

struct LatestRows {
    /// For each left row.
    best: Vec<Option<RankedVersion>>,
    /// The right batches that those are in.
    batches: Vec<RecordBatch>,
    counter: BatchCounter,
}

/// In order of rank.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct RankedVersion {
    application: Tick,
    system: Tick,
    /// Its `row_id`, or else its input partition.
    place: u64,
    batch: u32,
    row: u32,
}

impl StreamedRight {
    /// Whether `join` may stream its right input. It `has_busy_key` if some key has many left rows.
    pub fn suits(join: &AsofJoin, has_busy_key: bool, context: &TaskContext) -> bool {
        match join.matches {
            AsofMatches::Covering { .. } => true,
            // Each left row meets every earlier right row of its key, and the batches that it keeps
            // cannot spill.
            AsofMatches::Latest => {
                !has_busy_key && free_memory(context.memory_pool().as_ref()).is_none()
            }
            AsofMatches::Aggregated(_) => false,
        }
    }

    pub fn new(
        join: Arc<AsofJoin>,
        left: LeftIndex,
        side: OperatorInput,
        context: &TaskContext,
        (memory, time): (MemoryReservation, Time),
    ) -> Self {
        let rows = left.rows.num_rows();
        let found = match join.matches {
            AsofMatches::Latest => {
                memory.grow(rows * size_of::<Option<RankedVersion>>());
                let (batches, counter) = Default::default();
                LeftRowMatches::Latest(RwLock::new(LatestRows {
                    best: vec![None; rows],
                    batches,
                    counter,
                }))
            }
            _ => LeftRowMatches::HasPartner((0..rows).map(|_| AtomicBool::new(false)).collect()),
        };
        let batch_size = context.session_config().batch_size();
        Self { join, left, side, batch_size, found, memory, time }
    }

    /// The join's result, with `right` as its right input.
    pub fn run(
        self,
        right: &Arc<dyn ExecutionPlan>,
        context: &Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let (this, cores) = (Arc::new(self), context.session_config().target_partitions());
        let mut readers =
            RecordBatchReceiverStream::builder(Arc::clone(this.join.output.schema()), cores);
        for partition in 0..right.output_partitioning().partition_count() {
            let mut input = right.execute(partition, Arc::clone(context))?;
            let (this, sender) = (Arc::clone(&this), readers.tx());
            readers.spawn(async move {
                while let Some(batch) = input.try_next().await? {
                    let kept = this
                        .side
                        .columns
                        .batch(batch.num_rows(), |at| Ok(Arc::clone(batch.column(at))))?;
                    let periods = this.side.times.iter().map(|times| input_periods(times, &batch));
                    let periods = periods.collect::<Result<Vec<_>>>()?;
                    let (keys, version) =
                        (evaluate_all(&this.side.keys, &kept)?, this.join.versions(&periods));
                    let mut all =
                        this.left.pairs(&keys, kept.num_rows(), version, this.batch_size)?;
                    while let Some(pairs) = this.timed(|| all.next()) {
                        let joined = this.timed(|| this.add(pairs, &kept, version, partition))?;
                        for batch in joined {
                            if sender.send(Ok(batch)).await.is_err() {
                                return Ok(());
                            }
                        }
                    }
                }
                Ok(())
            });
        }
        let firsts = stream::iter((0..this.left.rows.num_rows()).step_by(this.batch_size));
        let last = firsts.map(move |first| {
            let this = Arc::clone(&this);
            let is_only = this.left.rows.num_rows() <= this.batch_size;
            let finish = async move { this.timed(|| this.finish(first)) };
            if is_only { finish.left_future() } else { spawn(finish).right_future() }
        });
        let all = readers.build().chain(last.buffered(2 * cores));
        Ok(all.try_filter(|batch| std::future::ready(batch.num_rows() > 0)).boxed())
    }

    fn timed<T>(&self, work: impl FnOnce() -> T) -> T {
        let _timer = self.time.timer();
        work()
    }

    /// Takes some `pairs` with the rows of `right`, and gives the results that they settle.
    fn add(
        &self,
        pairs: RowPairs,
        right: &RecordBatch,
        version: impl Fn(u32) -> Version,
        partition: usize,
    ) -> Result<Vec<RecordBatch>> {
        let left = &self.left.rows;
        let latest = match &self.found {
            LeftRowMatches::Latest(latest) => latest,
            LeftRowMatches::HasPartner(has_partner) => {
                let pairs = self.join.passing(pairs, left, right)?;
                pairs.lefts.iter().for_each(|&row| has_partner[row as usize].store(true, Relaxed));
                let batches = pairs
                    .ranges(self.batch_size)
                    .map(|some| self.join.batch(&pairs, some, left, right));
                return batches.collect();
            }
        };
        let row_ids = self.join.row_id.map(|at| right.column(at).as_primitive::<UInt64Type>());
        let LatestRows { best, batches, counter } =
            &mut *latest.write().unwrap_or_else(PoisonError::into_inner);
        let (batch, mut is_used) = (batches.len() as u32, false);
        for (&left, &row) in pairs.lefts.iter().zip(&pairs.rights) {
            let Version { system, application, .. } = version(row);
            let place = row_ids.map_or(partition as u64, |ids| ids.value(row as usize));
            let own = Some(RankedVersion {
                application: application.from,
                system: system.from,
                place,
                batch,
                row,
            });
            if own > best[left as usize] {
                (best[left as usize], is_used) = (own, true);
            }
        }
        if is_used {
            self.memory.grow(counter.add(right));
            batches.push(right.clone());
        }
        Ok(Vec::new())
    }

    /// The results that a batch of left rows, from `first` on, still has once the right input has ended.
    fn finish(&self, first: usize) -> Result<RecordBatch> {
        let (left, rows) =
            (&self.left.rows, first..self.left.rows.num_rows().min(first + self.batch_size));
        let latest = match &self.found {
            LeftRowMatches::Latest(latest) => latest,
            LeftRowMatches::HasPartner(has_partner) => {
                let mut pairs = RowPairs::default();
                let lone =
                    rows.filter(|&row| self.join.keeps_lone() && !has_partner[row].load(Relaxed));
                lone.for_each(|row| pairs.push(row as u32, NO_ROW));
                let right = RecordBatch::new_empty(Arc::clone(self.side.columns.schema()));
                return self.join.batch(&pairs, 0..pairs.lefts.len(), left, &right);
            }
        };
        let LatestRows { best, batches, .. } =
            &*latest.read().unwrap_or_else(PoisonError::into_inner);
        let place = |it: RankedVersion| (it.batch as usize, it.row as usize);
        let right = ScatteredRows::new(batches, best[rows.clone()].iter().map(|it| it.map(place)));
        self.join.output.batch(rows.len(), |at| match at.checked_sub(left.num_columns()) {
            None => Ok(left.column(at).slice(first, rows.len())),
            Some(at) => right.column(at, self.side.columns.schema().field(at)),
        })
    }
}
