//! An operator's rows with their periods: in order of bucket, and then those of a few keys together.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use arrow::compute::{filter, filter_record_batch};
use arrow::datatypes::SchemaRef;
use datafusion::common::{Result, exec_err};
use datafusion::physical_expr::PhysicalExpr;
use datafusion_bitemporal_index::Period;
use datafusion_bitemporal_table::{chosen, concat_batches, evaluate_all, own_bytes};

/// With this many buckets, ten million rows make buckets that fit the processor's cache.
pub(super) const BUCKETS: usize = 256;
/// About what sorting a row takes.
pub(super) const WORKING_BYTES: usize = 80;

/// Some rows of an input, in order of bucket.
pub(super) struct HashedBatch {
    pub batch: RecordBatch,
    pub periods: Vec<Vec<Period>>,
    /// Where each bucket begins, and where the last ends.
    pub starts: Vec<usize>,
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

impl HashedBatch {
    pub fn rows_in(&self, buckets: &Range<usize>) -> Range<usize> {
        self.starts[buckets.start]..self.starts[buckets.end]
    }

    /// The rows in `buckets`, unless there are none. Their keys are left to be worked out.
    pub fn slice(&self, buckets: &Range<usize>) -> Option<KeyPartition> {
        let rows = Some(self.rows_in(buckets)).filter(|rows| !rows.is_empty())?;
        let periods = self.periods.iter().map(|all| all[rows.clone()].to_vec()).collect();
        Some(KeyPartition {
            batch: self.batch.slice(rows.start, rows.len()),
            keys: Vec::new(),
            periods,
        })
    }
}

impl KeyPartition {
    /// The rows of `pieces`, each of which has `schema` and `axes` periods. Their keys are left to be worked out.
    pub(super) fn concat(schema: &SchemaRef, axes: usize, pieces: Vec<Self>) -> Result<Self> {
        let rows: usize = pieces.iter().map(|piece| piece.batch.num_rows()).sum();
        if rows > (u32::MAX / 2) as usize {
            return exec_err!(
                "{rows} rows have one key, too many to sweep: narrow them with a filter"
            );
        }
        let mut periods: Vec<_> = (0..axes).map(|_| Vec::with_capacity(rows)).collect();
        let take_periods = |piece: Self| {
            periods.iter_mut().zip(piece.periods).for_each(|(all, own)| all.extend(own));
            piece.batch
        };
        let batches: Vec<_> = pieces.into_iter().map(take_periods).collect();
        Ok(Self { batch: concat_batches(schema, &batches)?, keys: Vec::new(), periods })
    }

    pub(super) fn with_keys(self, keys: &[Arc<dyn PhysicalExpr>]) -> Result<Self> {
        Ok(Self { keys: evaluate_all(keys, &self.batch)?, ..self })
    }

    /// The rows at which `mask` is true.
    pub(super) fn filter(&self, mask: impl Iterator<Item = bool>) -> Result<Self> {
        let mask = BooleanArray::from(mask.collect::<Vec<_>>());
        Ok(Self {
            batch: filter_record_batch(&self.batch, &mask)?,
            keys: self.keys.iter().map(|key| filter(key, &mask)).collect::<Result<_, _>>()?,
            periods: self.periods.iter().map(|all| chosen(all, &mask)).collect(),
        })
    }

    /// The memory that it holds, and about what sorting its rows takes.
    pub(super) fn working_bytes(&self) -> usize {
        let values: usize = self.batch.columns().iter().chain(&self.keys).map(own_bytes).sum();
        values + self.batch.num_rows() * WORKING_BYTES
    }
}
