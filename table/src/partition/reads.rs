//! Reads a partition's columns, with the system ends that commits have set since it was indexed.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, Int64Array, RecordBatch, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::take;
use arrow::datatypes::UInt64Type;
use datafusion::common::Result;

use super::Partition;
use crate::key_index::KeyIndex;
use crate::layout::Periods;
use crate::{KeyRange, Predicate, Projection};

impl Partition {
    /// Whether commits have changed values of `column`.
    pub(crate) fn has_new_ends(&self, column: usize) -> bool {
        self.built.layout.system_end() == Some(column) && self.index.closed_rows() > 0
    }

    fn with_new_ends(
        &self,
        column: usize,
        values: ArrayRef,
        rows: impl Iterator<Item = u32>,
    ) -> Result<ArrayRef> {
        match self.built.layout.periods.system.as_ref().filter(|_| self.has_new_ends(column)) {
            Some(period) => {
                let ends: Int64Array = rows.map(|row| self.index.closed_at(row)).collect();
                period.with_ends(values, &ends)
            }
            None => Ok(values),
        }
    }

    /// Consecutive values of a column, without copying them where that is possible.
    pub fn slice(&self, column: usize, rows: Range<usize>) -> Result<ArrayRef> {
        self.with_new_ends(
            column,
            self.stored_slice(column, rows.clone()),
            rows.start as u32..rows.end as u32,
        )
    }

    /// Consecutive values of a column as they were indexed, which is right for the rows that have not
    /// been closed since.
    pub fn stored_slice(&self, column: usize, rows: Range<usize>) -> ArrayRef {
        match self.stored().batch.columns().get(column) {
            Some(values) => values.slice(rows.start, rows.len()),
            None => Arc::new(self.stored().slice(rows).ids()),
        }
    }

    /// `mask`, which is over `rows`, without those that have been closed since they were indexed.
    pub fn without_closed(&self, mask: BooleanArray, rows: &Range<usize>) -> BooleanArray {
        let Some(closed @ [_, ..]) = self.index.closed_bits().get(rows.start / 64..) else {
            return mask;
        };
        let words = (0..rows.len().div_ceil(64) + 1)
            .map(|at| !closed.get(at).copied().unwrap_or(0).to_le());
        let open =
            BooleanBuffer::new(words.collect::<Vec<_>>().into(), rows.start % 64, rows.len());
        BooleanArray::new(mask.values() & &open, None)
    }

    /// One column's values at `rows`.
    pub fn take_column(&self, column: usize, rows: &UInt32Array) -> Result<ArrayRef> {
        let stored = self.stored();
        let Some(values) = stored.batch.columns().get(column) else {
            return Ok(Arc::new(rows.unary::<_, UInt64Type>(|row| stored.id(row as usize))));
        };
        self.with_new_ends(column, take(values, rows, None)?, rows.values().iter().copied())
    }

    /// A batch of `columns` at `rows`.
    pub fn take(&self, columns: &Projection, rows: &UInt32Array) -> Result<RecordBatch> {
        columns.batch(rows.len(), |column| self.take_column(column, rows))
    }

    /// Which of `rows` pass `predicate`.
    pub fn test(&self, predicate: &Predicate, rows: &UInt32Array) -> Result<BooleanArray> {
        predicate.test(rows.len(), |column| self.take_column(column, rows))
    }

    /// The periods of `rows`.
    pub fn periods(&self, rows: &UInt32Array) -> Result<Periods> {
        self.built.layout.read_valid(|column| self.take_column(column, rows))
    }

    fn key_index(&self, column: usize) -> Option<&KeyIndex> {
        self.built.keys.iter().find(|index| index.column == column)
    }

    /// The rows with a key in `range`, if its column has an index.
    pub fn rows_with_key(&self, range: &KeyRange) -> Result<Option<&[u32]>> {
        let index = self.key_index(range.column);
        index.map(|index| index.find(self.stored().batch.column(range.column), range)).transpose()
    }

    /// Whether [`Self::rows_with_key`] gives rows in order for this `column`.
    pub fn is_sorted_by(&self, column: usize) -> bool {
        self.key_index(column).is_some_and(|index| index.is_in_row_order)
    }

    /// The rows whose `column` is among `wanted`, if it has an index. Those are in order, all
    /// different and not NULL.
    pub fn rows_with_keys(&self, column: usize, wanted: &ArrayRef) -> Result<Option<Vec<u32>>> {
        let index = self.key_index(column);
        index.map(|index| index.find_each(self.stored().batch.column(column), wanted)).transpose()
    }
}
