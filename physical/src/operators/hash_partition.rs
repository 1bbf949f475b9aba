//! Holds an operator's input, sorted into buckets by the hash of its keys.

use std::ops::Range;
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
    BatchCounter, PeriodColumns, Projection, concat_batches, evaluate_all, own_bytes,
    with_columns_moved,
};
use futures::TryStreamExt;

use crate::by_step::ByStep;

/// With this many buckets, ten million rows make buckets that fit the processor's cache.
pub(super) const BUCKETS: usize = 256;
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

/// Some rows of an input, in order of bucket.
pub(super) struct HashedBatch {
    batch: RecordBatch,
    periods: Vec<Vec<Period>>,
    /// Where each bucket begins, and where the last ends.
    starts: Vec<usize>,
    /// The least period that covers every row's period on the swept axis.
    pub extent: Period,
}

/// All the rows of one input that have some keys.
pub struct KeyPartition {
    pub(crate) batch: RecordBatch,
    pub(crate) keys: Vec<ArrayRef>,
    /// For each of the input's `times`, each row's period.
    pub(crate) periods: Vec<Vec<Period>>,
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

    /// Reads one partition of the input.
    pub(super) async fn hash_partition(
        &self,
        mut input: SendableRecordBatchStream,
        memory: &MemoryReservation,
        compute_time: &Time,
    ) -> Result<Vec<HashedBatch>> {
        let (mut chunks, mut filling) = (Vec::new(), HashPartitioner::default());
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
                let values = counter.add(&chunk.batch);
                memory.try_grow(
                    values + chunk.batch.num_rows() * self.times.len() * size_of::<Period>(),
                )?;
                chunks.push(chunk);
            }
            if batch.is_none() {
                return Ok(chunks);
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

    /// The rows of `chunks` in `buckets`.
    pub(super) fn unit(
        &self,
        chunks: &[HashedBatch],
        buckets: &Range<usize>,
    ) -> Result<KeyPartition> {
        let rows: usize = chunks.iter().map(|chunk| chunk.rows_in(buckets).len()).sum();
        if rows > (u32::MAX / 2) as usize {
            return exec_err!(
                "{rows} rows have one key, too many to sweep: narrow them with a filter"
            );
        }
        let parts = || {
            chunks
                .iter()
                .map(|chunk| (chunk, chunk.rows_in(buckets)))
                .filter(|(_, rows)| !rows.is_empty())
        };
        let slices: Vec<_> =
            parts().map(|(chunk, rows)| chunk.batch.slice(rows.start, rows.len())).collect();
        let batch = concat_batches(self.columns.schema(), &slices)?;
        let periods = (0..self.times.len()).map(|times| {
            parts().map(|(chunk, rows)| &chunk.periods[times][rows]).collect::<Vec<_>>().concat()
        });
        Ok(KeyPartition {
            keys: evaluate_all(&self.keys, &batch)?,
            periods: periods.collect(),
            batch,
        })
    }
}

impl HashedBatch {
    pub fn rows_in(&self, buckets: &Range<usize>) -> Range<usize> {
        self.starts[buckets.start]..self.starts[buckets.end]
    }
}

impl KeyPartition {
    /// The memory that it holds, and about what sorting its rows takes.
    pub(super) fn working_bytes(&self) -> usize {
        const BYTES_PER_ROW: usize = 80;
        let values: usize = self.batch.columns().iter().chain(&self.keys).map(own_bytes).sum();
        values + self.batch.num_rows() * BYTES_PER_ROW
    }
}
