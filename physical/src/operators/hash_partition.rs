//! Reads an operator's input, and sorts it into buckets by the hash of its keys.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::buffer::NullBuffer;
use arrow::compute::take_arrays;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::{Result, exec_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::metrics::Time;
use datafusion_bitemporal_index::{OPEN, Period, Tick};
use datafusion_bitemporal_table::{
    BatchCounter, PeriodColumns, Projection, concat_batches, evaluate_all, with_columns_moved,
};
use futures::TryStreamExt;

use super::hashed_rows::HashedRows;
use super::key_partition::{BUCKETS, HashedBatch};
use super::spill::SpillDisk;
use crate::by_step::ByStep;

const CHUNK_ROWS: usize = 1 << 16;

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

#[derive(Default)]
struct HashPartitioner {
    batches: Vec<RecordBatch>,
    periods: Vec<Vec<Period>>,
    /// Each row's bucket, or `BUCKETS` for a row that is left out.
    buckets: Vec<u32>,
}

impl OperatorInput {
    /// The keys as expressions over all of the input's columns.
    pub fn input_keys(&self) -> Result<Vec<Arc<dyn PhysicalExpr>>> {
        let place = |column: usize| self.columns.columns()[column];
        self.keys.iter().map(|key| with_columns_moved(key, place)).collect()
    }

    /// Reads one partition of the input. If there is a `disk`, it goes there whenever the rows take
    /// more than `budget`, or than `memory` can have.
    pub(super) async fn hash_partition(
        &self,
        mut input: SendableRecordBatchStream,
        memory: MemoryReservation,
        (disk, budget): (Option<SpillDisk>, usize),
        compute_time: &Time,
    ) -> Result<HashedRows> {
        let (mut held, mut filling) = (HashedRows::new(memory), HashPartitioner::default());
        let mut counter = BatchCounter::default();
        loop {
            let batch = input.try_next().await?;
            let _timer = compute_time.timer();
            if let Some(batch) = &batch {
                self.add(batch, &mut filling)?;
            }
            if filling.buckets.len() >= CHUNK_ROWS || batch.is_none() && !filling.buckets.is_empty()
            {
                let chunk = self.seal(std::mem::take(&mut filling))?;
                let periods = chunk.batch.num_rows() * self.times.len() * size_of::<Period>();
                let grown = held.memory.try_grow(counter.add(&chunk.batch) + periods);
                held.batches.push(chunk);
                match disk.as_ref().filter(|_| grown.is_err() || held.memory.size() > budget) {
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

    fn add(&self, batch: &RecordBatch, filling: &mut HashPartitioner) -> Result<()> {
        let kept =
            self.columns.batch(batch.num_rows(), |column| Ok(Arc::clone(batch.column(column))))?;
        let (hashes, first) = (
            key_hashes(&evaluate_all(&self.keys, &kept)?, kept.num_rows())?,
            filling.buckets.len(),
        );
        filling.buckets.extend(hashes.into_iter().map(|hash| (hash % BUCKETS as u64) as u32));
        filling.periods.resize(self.times.len(), Vec::new());
        for (times, all) in self.times.iter().zip(&mut filling.periods) {
            let periods = input_periods(times, batch)?;
            let buckets = filling.buckets[first..].iter_mut().zip(&periods);
            buckets
                .filter(|(_, period)| period.is_empty())
                .for_each(|(it, _)| *it = BUCKETS as u32);
            all.extend(periods);
        }
        filling.batches.push(kept);
        Ok(())
    }

    fn seal(
        &self,
        HashPartitioner { batches, mut periods, buckets }: HashPartitioner,
    ) -> Result<HashedBatch> {
        let mut batch = concat_batches(self.columns.schema(), &batches)?;
        let (mut order, mut starts) =
            ByStep::new(BUCKETS as u32 + 1, || buckets.iter().copied().zip(0_u32..)).into_parts();
        starts.pop();
        order.truncate(starts[BUCKETS]);
        if !self.keys.is_empty() || order.len() < buckets.len() {
            for periods in &mut periods {
                *periods = order.iter().map(|&row| periods[row as usize]).collect();
            }
            let options = RecordBatchOptions::new().with_row_count(Some(order.len()));
            let columns = take_arrays(batch.columns(), &UInt32Array::from(order), None)?;
            batch = RecordBatch::try_new_with_options(batch.schema(), columns, &options)?;
        }
        let widen = |all: Period, it: &Period| Period {
            from: all.from.min(it.from),
            to: all.to.max(it.to),
        };
        let extent = periods[0].iter().fold(Period { from: OPEN, to: Tick::MIN }, widen);
        Ok(HashedBatch { batch, periods, starts, extent })
    }
}
