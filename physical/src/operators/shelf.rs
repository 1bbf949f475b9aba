//! Holds an operator's input, sorted into buckets by the hash of its keys.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::{cast, take_arrays};
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::{Result, exec_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::metrics::Time;
use datafusion_bitemporal_index::{OPEN, Period, Tick};
use futures::TryStreamExt;

use crate::by_step::ByStep;
use crate::memory::{BatchCounter, own_bytes};
use crate::projection::{evaluate, evaluate_all};
use crate::table::concat_batches;
use crate::{PeriodColumns, Projection};

/// Ten million rows then make buckets that fit the processor's cache.
pub(super) const BUCKETS: usize = 256;
const CHUNK_ROWS: usize = 1 << 16;

/// How an operator reads one input.
#[derive(Clone, Debug)]
pub struct Side {
    /// Its periods, the one to sweep first. A row with an empty one is left out.
    pub times: Vec<Times>,
    /// The columns to keep.
    pub columns: Projection,
    /// Expressions over those. Rows meet only if these are equal.
    pub keys: Vec<Arc<dyn PhysicalExpr>>,
}

/// Where a period comes from.
#[derive(Clone, Debug)]
pub enum Times {
    /// Two columns of the input.
    Columns(Box<PeriodColumns>),
    /// What an ordinary join compares: this row's `low` with the other's `high`, and the other's
    /// `low` with this `high`. Such a period may be empty or reversed, and the row still joins.
    Compared {
        /// The lesser side of one comparison.
        low: Arc<dyn PhysicalExpr>,
        /// The greater side of the other.
        high: Arc<dyn PhysicalExpr>,
        /// Whether that one is `<=`.
        or_equal: bool,
    },
}

pub(super) fn input_periods(columns: &PeriodColumns, batch: &RecordBatch) -> Result<Vec<Period>> {
    columns.read(batch, |invalid| {
        exec_err!("the period of an input row {}", columns.complaint(batch, invalid))
    })
}

impl Times {
    fn read(&self, batch: &RecordBatch) -> Result<Vec<Period>> {
        match self {
            Self::Columns(columns) => input_periods(columns, batch),
            Self::Compared { low, high, or_equal } => {
                let ticks = |expr: &Arc<dyn PhysicalExpr>| -> Result<_> {
                    let values = cast(&evaluate(expr.as_ref(), batch)?, &DataType::Int64)?;
                    Ok(values.as_primitive::<Int64Type>().clone())
                };
                // The join would meet the error only in a row that has a partner, so leave it to the join.
                let (Ok(low), Ok(high)) = (ticks(low), ticks(high)) else {
                    return Ok(vec![Period::ALWAYS; batch.num_rows()]);
                };
                let periods = low.iter().zip(&high).map(|(low, high)| Period {
                    from: low.unwrap_or(OPEN).min(OPEN - 1),
                    to: high.map_or(OPEN, |high| high.saturating_add(Tick::from(*or_equal))),
                });
                Ok(periods.collect())
            }
        }
    }
}

/// A hash for each of `rows` rows with these `keys`.
pub(super) fn key_hashes(keys: &[ArrayRef], rows: usize) -> Result<Vec<u64>> {
    let mut hashes = vec![0; rows];
    create_hashes(keys, &RandomState::with_seed(1), &mut hashes)?;
    Ok(hashes)
}

/// Some rows of an input, in order of bucket.
pub(super) struct Chunk {
    batch: RecordBatch,
    periods: Vec<Vec<Period>>,
    /// Where each bucket begins, and where the last ends.
    starts: Vec<usize>,
    /// The least period that holds all those to sweep.
    pub extent: Period,
}

/// All the rows of one input that have some keys.
pub struct Unit {
    pub(crate) batch: RecordBatch,
    pub(crate) keys: Vec<ArrayRef>,
    /// For each of the side's times, each row's period.
    pub(crate) periods: Vec<Vec<Period>>,
}

#[derive(Default)]
struct Filling {
    batches: Vec<RecordBatch>,
    periods: Vec<Vec<Period>>,
    /// `BUCKETS` for a row that is left out.
    buckets: Vec<u32>,
}

impl Side {
    /// Reads one partition of the input.
    pub(super) async fn shelve(
        &self,
        mut input: SendableRecordBatchStream,
        memory: &MemoryReservation,
        compute_time: &Time,
    ) -> Result<Vec<Chunk>> {
        let (mut chunks, mut filling) = (Vec::new(), Filling::default());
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

    fn add(&self, batch: &RecordBatch, filling: &mut Filling) -> Result<()> {
        let kept =
            self.columns.batch(batch.num_rows(), |column| Ok(Arc::clone(batch.column(column))))?;
        let (hashes, first) = (
            key_hashes(&evaluate_all(&self.keys, &kept)?, kept.num_rows())?,
            filling.buckets.len(),
        );
        filling.buckets.extend(hashes.into_iter().map(|hash| (hash % BUCKETS as u64) as u32));
        filling.periods.resize(self.times.len(), Vec::new());
        for (times, all) in self.times.iter().zip(&mut filling.periods) {
            let periods = times.read(batch)?;
            if matches!(times, Times::Columns(_)) {
                let buckets = filling.buckets[first..].iter_mut().zip(&periods);
                buckets
                    .filter(|(_, period)| period.is_empty())
                    .for_each(|(it, _)| *it = BUCKETS as u32);
            }
            all.extend(periods);
        }
        filling.batches.push(kept);
        Ok(())
    }

    fn seal(&self, Filling { batches, mut periods, buckets }: Filling) -> Result<Chunk> {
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
        Ok(Chunk { batch, periods, starts, extent })
    }

    /// The rows of `chunks` in `buckets`.
    pub(super) fn unit(&self, chunks: &[Chunk], buckets: &Range<usize>) -> Result<Unit> {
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
        Ok(Unit { keys: evaluate_all(&self.keys, &batch)?, periods: periods.collect(), batch })
    }
}

impl Chunk {
    pub fn rows_in(&self, buckets: &Range<usize>) -> Range<usize> {
        self.starts[buckets.start]..self.starts[buckets.end]
    }
}

impl Unit {
    /// The memory that it holds, and about what sorting its rows takes.
    pub(super) fn working_bytes(&self) -> usize {
        const BYTES_PER_ROW: usize = 80;
        let values: usize = self.batch.columns().iter().chain(&self.keys).map(own_bytes).sum();
        values + self.batch.num_rows() * BYTES_PER_ROW
    }

    /// Which rows have a NULL in their key, if any do.
    pub(super) fn null_keys(&self) -> Option<arrow::buffer::NullBuffer> {
        let nulls = self.keys.iter().map(|key| key.logical_nulls());
        nulls.fold(None, |all, more| arrow::buffer::NullBuffer::union(all.as_ref(), more.as_ref()))
    }
}
