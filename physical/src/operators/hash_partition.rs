//! Reads an operator's input, and sorts it into buckets by the hash of its keys.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::buffer::NullBuffer;
use arrow::compute::take_arrays;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::{Result, exec_err};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::metrics::Time;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion_bitemporal_index::{OPEN, Period, Tick};
use datafusion_bitemporal_table::{
    BatchCounter, PeriodColumns, Projection, concat_batches, evaluate_all, free_memory, spawn,
    with_columns_moved,
};
use futures::TryStreamExt;
use futures::future::try_join_all;

use super::hashed_rows::HashedRows;
use super::key_partition::{BUCKETS, HashedBatch};
use super::spill::SpillDisk;
use crate::by_step::ByStep;

pub(super) const CHUNK_ROWS: usize = 1 << 16;

/// How an operator reads one input.
#[derive(Clone, Debug)]
pub struct OperatorInput {
    /// Its periods, the one to sweep first. A row with an empty one is left out.
    pub times: Vec<PeriodColumns>,
    /// The columns to keep.
    pub columns: Projection,
    /// Expressions over `columns`. Rows meet only if these are equal.
    pub keys: Vec<Arc<dyn PhysicalExpr>>,
}

pub(super) fn input_periods(columns: &PeriodColumns, batch: &RecordBatch) -> Result<Vec<Period>> {
    columns.read(batch, |invalid| {
        exec_err!("the period of an input row {}", columns.complaint(batch, invalid))
    })
}

/// A hash for each of `rows` rows with these `keys`.
pub(super) fn key_hashes(keys: &[ArrayRef], rows: usize) -> Result<Vec<u64>> {
    let mut hashes = vec![0; rows];
    create_hashes(keys, &RandomState::with_seed(1), &mut hashes)?;
    Ok(hashes)
}

/// Which rows have a NULL in their key, if any do.
pub(super) fn null_keys(keys: &[ArrayRef]) -> Option<NullBuffer> {
    let nulls = keys.iter().map(|key| key.logical_nulls());
    nulls.fold(None, |all, more| NullBuffer::union(all.as_ref(), more.as_ref()))
}

/// Rules out rows by their keys and times.
pub(super) trait RowFilter: Send + Sync {
    /// The places of the rows to keep, given the `hashes` of their keys and their `periods` on each axis.
    fn places(&self, hashes: &[u64], periods: &[Vec<Period>]) -> Vec<u32>;
}

impl OperatorInput {
    /// The keys as expressions over all of the input's columns.
    pub fn input_keys(&self) -> Result<Vec<Arc<dyn PhysicalExpr>>> {
        let place = |column: usize| self.columns.columns()[column];
        self.keys.iter().map(|key| with_columns_moved(key, place)).collect()
    }
}

/// What the tasks that read an operator's inputs share.
#[derive(Clone)]
pub(super) struct InputReading {
    pub context: Arc<TaskContext>,
    /// Where a task's rows go whenever they take more than `budget`, or than the pool has.
    pub disk: Option<SpillDisk>,
    pub budget: usize,
    pub filter: Option<Arc<dyn RowFilter>>,
    pub compute_time: Time,
}

impl InputReading {
    /// For so many `readers`: one for each partition of each input.
    pub fn new(
        context: &Arc<TaskContext>,
        readers: usize,
        disk: Option<SpillDisk>,
        compute_time: &Time,
    ) -> Self {
        // The other half is for the work on the rows.
        let budget = free_memory(context.memory_pool().as_ref())
            .map_or(usize::MAX, |free| free / 2 / readers.max(1));
        let (context, compute_time) = (Arc::clone(context), compute_time.clone());
        Self { context, disk, budget, filter: None, compute_time }
    }

    /// Starts a task for each partition of `input`.
    pub fn read(
        &self,
        side: &OperatorInput,
        input: &Arc<dyn ExecutionPlan>,
        memory: &MemoryReservation,
    ) -> Result<impl Future<Output = Result<HashedRows>> + use<>> {
        let mut tasks = Vec::new();
        for partition in 0..input.output_partitioning().partition_count() {
            let rows = input.execute(partition, Arc::clone(&self.context))?;
            tasks.push(spawn(self.clone().read_partition(side.clone(), rows, memory.new_empty())));
        }
        let (mut whole, disk) = (HashedRows::new(memory.new_empty()), self.disk.clone());
        Ok(async move {
            let parts = try_join_all(tasks).await?;
            // Files are read before memory, so to keep their order all rows spill or none.
            let disk = disk.filter(|_| parts.iter().any(|part| !part.runs.is_empty()));
            for mut part in parts {
                disk.iter().try_for_each(|disk| part.spill(disk))?;
                whole.merge(part);
            }
            Ok(whole)
        })
    }

    async fn read_partition(
        self,
        side: OperatorInput,
        mut input: SendableRecordBatchStream,
        memory: MemoryReservation,
    ) -> Result<HashedRows> {
        let (mut held, mut filling) = (HashedRows::new(memory), HashPartitioner::default());
        let mut counter = BatchCounter::default();
        loop {
            let batch = input.try_next().await?;
            let _timer = self.compute_time.timer();
            if let Some(batch) = &batch {
                let periods = side.times.iter().map(|times| input_periods(times, batch));
                filling.add(
                    &side,
                    batch,
                    periods.collect::<Result<_>>()?,
                    self.filter.as_deref(),
                )?;
            }
            if filling.hashes.len() >= CHUNK_ROWS || batch.is_none() && !filling.hashes.is_empty() {
                let chunk = std::mem::take(&mut filling).seal(&side, false)?;
                let periods = chunk.batch.num_rows() * side.times.len() * size_of::<Period>();
                let grown = held.memory.try_grow(counter.add(&chunk.batch) + periods);
                held.batches.push(chunk);
                let is_over = grown.is_err() || held.memory.size() > self.budget;
                match self.disk.as_ref().filter(|_| is_over) {
                    Some(disk) => {
                        held.spill(disk)?;
                        counter = BatchCounter::default();
                    }
                    None => grown?,
                }
            }
            if batch.is_none() {
                return Ok(held);
            }
        }
    }
}

/// Collects the rows of a [`HashedBatch`].
#[derive(Clone, Default)]
pub(super) struct HashPartitioner {
    pub batches: Vec<RecordBatch>,
    pub periods: Vec<Vec<Period>>,
    pub hashes: Vec<u64>,
}

impl HashPartitioner {
    /// Adds the rows of `batch` that pass `filter`. They have these `periods` on each axis.
    pub fn add(
        &mut self,
        side: &OperatorInput,
        batch: &RecordBatch,
        periods: Vec<Vec<Period>>,
        filter: Option<&dyn RowFilter>,
    ) -> Result<()> {
        let kept = side.columns.batch(batch.num_rows(), |at| Ok(Arc::clone(batch.column(at))))?;
        let hashes = key_hashes(&evaluate_all(&side.keys, &kept)?, kept.num_rows())?;
        self.periods.resize(periods.len(), Vec::new());
        match filter.map(|it| it.places(&hashes, &periods)).filter(|it| it.len() < hashes.len()) {
            None => {
                self.hashes.extend(hashes);
                self.periods.iter_mut().zip(periods).for_each(|(all, own)| all.extend(own));
                self.batches.push(kept);
            }
            Some(places) if places.is_empty() => {}
            Some(places) => {
                self.hashes.extend(places.iter().map(|&row| hashes[row as usize]));
                for (all, own) in self.periods.iter_mut().zip(periods) {
                    all.extend(places.iter().map(|&row| own[row as usize]));
                }
                self.batches.push(take_rows(&kept, places)?);
            }
        }
        Ok(())
    }

    /// Sorts the rows by bucket. Those with an empty period are left out, unless it `keeps_timeless`.
    pub fn seal(self, side: &OperatorInput, keeps_timeless: bool) -> Result<HashedBatch> {
        let Self { batches, mut periods, hashes } = self;
        let mut buckets: Vec<_> =
            hashes.iter().map(|hash| (hash % BUCKETS as u64) as u32).collect();
        for periods in periods.iter().filter(|_| !keeps_timeless) {
            let timeless = buckets.iter_mut().zip(periods).filter(|(_, period)| period.is_empty());
            timeless.for_each(|(bucket, _)| *bucket = BUCKETS as u32);
        }
        let mut batch = concat_batches(side.columns.schema(), &batches)?;
        let (mut order, mut starts) =
            ByStep::new(BUCKETS as u32 + 1, || buckets.iter().copied().zip(0_u32..)).into_parts();
        starts.pop();
        order.truncate(starts[BUCKETS]);
        if !side.keys.is_empty() || order.len() < buckets.len() {
            for periods in &mut periods {
                *periods = order.iter().map(|&row| periods[row as usize]).collect();
            }
            batch = take_rows(&batch, order)?;
        }
        let widen = |all: Period, it: &Period| Period {
            from: all.from.min(it.from),
            to: all.to.max(it.to),
        };
        let extent = periods[0].iter().fold(Period { from: OPEN, to: Tick::MIN }, widen);
        Ok(HashedBatch { batch, periods, starts, extent })
    }
}

/// The rows of `batch` at `places`, even if it has no columns.
fn take_rows(batch: &RecordBatch, places: Vec<u32>) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(places.len()));
    let columns = take_arrays(batch.columns(), &UInt32Array::from(places), None)?;
    Ok(RecordBatch::try_new_with_options(batch.schema(), columns, &options)?)
}
