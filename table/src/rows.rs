//! Rows with their IDs, apart from any index.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt64Array};
use arrow::buffer::ScalarBuffer;
use arrow::compute::filter_record_batch;
use datafusion::common::Result;
use datafusion_bitemporal_index::Tick;

use crate::memory::{Allocations, batch_bytes, compact, without_unused_values};
use crate::projection::chosen;
use crate::{PartitionCutter, PartitionSize, PeriodColumns, concat_batches};

/// The closing of a current row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RowEnd {
    /// The row.
    pub row_id: u64,
    /// Its system end.
    pub time: Tick,
}

/// Rows of a table's stored schema, in rising order of ID.
#[derive(Clone, Debug)]
pub struct Rows {
    /// The values.
    pub batch: RecordBatch,
    ids: RowIds,
}

#[derive(Clone, Debug)]
enum RowIds {
    From(u64),
    /// Deleted history leaves gaps.
    Listed(ScalarBuffer<u64>),
}

impl Rows {
    /// Rows with consecutive IDs.
    pub fn new(batch: RecordBatch, first_id: u64) -> Self {
        Self { batch, ids: RowIds::From(first_id) }
    }

    /// Rows with these IDs, which rise.
    pub fn with_ids(batch: RecordBatch, ids: ScalarBuffer<u64>) -> Self {
        match *ids {
            [first, .., last] if last - first >= ids.len() as u64 => {
                Self { batch, ids: RowIds::Listed(ids) }
            }
            _ => Self::new(batch, ids.first().copied().unwrap_or(0)),
        }
    }

    /// How many rows there are.
    pub fn len(&self) -> usize {
        self.batch.num_rows()
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The ID of a row.
    #[inline]
    pub fn id(&self, row: usize) -> u64 {
        match &self.ids {
            RowIds::From(first) => first + row as u64,
            RowIds::Listed(ids) => ids[row],
        }
    }

    /// The first ID, if the others follow it with no gap.
    pub(crate) fn consecutive_from(&self) -> Option<u64> {
        if let RowIds::From(first) = self.ids { Some(first) } else { None }
    }

    /// Every row's ID.
    pub fn ids(&self) -> UInt64Array {
        (0..self.len()).map(|row| self.id(row)).collect::<Vec<_>>().into()
    }

    /// How many of the rows have an ID less than `id`.
    pub fn before(&self, id: u64) -> usize {
        match &self.ids {
            RowIds::From(first) => id.saturating_sub(*first).min(self.len() as u64) as usize,
            RowIds::Listed(ids) => ids.partition_point(|&other| other < id),
        }
    }

    /// The row that has `id`.
    pub fn find(&self, id: u64) -> Option<usize> {
        Some(self.before(id)).filter(|&row| row < self.len() && self.id(row) == id)
    }

    /// The rows that have one of `ids`, which are in order.
    pub(crate) fn places_of(&self, ids: &[u64]) -> impl Iterator<Item = usize> {
        let own = ids[ids.partition_point(|&id| id < self.id(0))..].iter();
        own.take_while(|&&id| id <= self.id(self.len() - 1)).filter_map(|&id| self.find(id))
    }

    /// Consecutive rows, without copying them.
    pub fn slice(&self, rows: Range<usize>) -> Self {
        let batch = self.batch.slice(rows.start, rows.len());
        match &self.ids {
            RowIds::From(first) => Self::new(batch, first + rows.start as u64),
            RowIds::Listed(ids) => Self::with_ids(batch, ids.slice(rows.start, rows.len())),
        }
    }

    /// The rows with `values` in place of one column.
    pub fn with_column(&self, column: usize, values: ArrayRef) -> Result<Self> {
        let mut columns = self.batch.columns().to_vec();
        columns[column] = values;
        let batch = RecordBatch::try_new(self.batch.schema(), columns)?;
        Ok(Self { batch, ids: self.ids.clone() })
    }

    /// The rows with those of `ends`, which are in order, that are theirs.
    pub fn with_ends(&self, ends: &[RowEnd], system: &PeriodColumns) -> Result<Self> {
        let ends = &ends[ends.partition_point(|end| end.row_id < self.id(0))..];
        let ends = ends.iter().take_while(|end| end.row_id <= self.id(self.len() - 1));
        let ends = ends.filter_map(|end| Some((self.find(end.row_id)?, end.time)));
        let column = system.columns[1];
        self.with_column(column, system.with_ends_at(Arc::clone(self.batch.column(column)), ends)?)
    }

    /// The rows, holding little that they do not use.
    pub(crate) fn compact(&self) -> Result<Self> {
        Ok(Self { batch: compact(&self.batch)?, ids: self.ids.clone() })
    }

    pub(crate) fn allocations(&self) -> Allocations {
        let mut all = Allocations::of(&self.batch);
        if let RowIds::Listed(ids) = &self.ids {
            all.add(ids.inner());
        }
        all
    }

    pub(crate) fn filter(&self, mask: &BooleanArray) -> Result<Self> {
        let batch = filter_record_batch(&self.batch, mask)?;
        Ok(Self::with_ids(batch, chosen(self.ids().values(), mask).into()))
    }

    /// The rows that have none of `ids`, which are in order. They keep no value of the others alive.
    pub fn without(&self, ids: &[u64]) -> Result<Self> {
        let mut is_kept = vec![true; self.len()];
        self.places_of(ids).for_each(|row| is_kept[row] = false);
        let kept = self.filter(&BooleanArray::from(is_kept))?;
        Ok(Self { batch: without_unused_values(&kept.batch)?, ..kept })
    }

    /// Cuts and groups `pieces`, so that each group fits a partition of up to `limit` rows.
    pub fn regroup(pieces: &[Self], limit: usize) -> Vec<Vec<Self>> {
        let parts = pieces.iter().flat_map(|piece| piece.parts(limit));
        PartitionCutter::cut_all(limit, parts).into_iter().map(|group| group.pieces).collect()
    }

    /// The rows in parts of up to `limit`, each with its size.
    pub fn parts(&self, limit: usize) -> impl Iterator<Item = (Self, PartitionSize)> {
        let bytes_per_row = batch_bytes(&self.batch).div_ceil(self.len().max(1));
        (0..self.len()).step_by(limit).map(move |first| {
            let part = self.slice(first..self.len().min(first + limit));
            let size = PartitionSize { rows: part.len(), bytes: part.len() * bytes_per_row };
            (part, size)
        })
    }

    /// Joins a group into one piece, or into several if its values outgrow a dictionary's keys.
    pub fn join(mut group: Vec<Self>) -> Vec<Self> {
        if let Ok(whole) = Self::concat(&group) {
            return vec![whole];
        }
        let second_half = group.split_off(group.len() / 2);
        [group, second_half].into_iter().flat_map(Self::join).collect()
    }

    fn concat(pieces: &[Self]) -> Result<Self> {
        let [first, .., last] = pieces else { return Ok(pieces[0].clone()) };
        let batches: Vec<_> = pieces.iter().map(|piece| piece.batch.clone()).collect();
        let batch = concat_batches(first.batch.schema_ref(), &batches)?;
        if last.id(last.len() - 1) - first.id(0) < batch.num_rows() as u64 {
            return Ok(Self::new(batch, first.id(0)));
        }
        let ids = pieces.iter().flat_map(|piece| (0..piece.len()).map(|row| piece.id(row)));
        Ok(Self::with_ids(batch, ids.collect()))
    }
}
