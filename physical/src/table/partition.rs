//! Consecutive rows of a table, with their indexes.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array, UInt64Array};
use arrow::compute::take;
use arrow::datatypes::UInt64Type;
use datafusion::common::Result;
use datafusion_bitemporal_index::{Axis, Bisw, OPEN, PerAxis, Period};

use super::key_index::KeyIndex;
use super::{Layout, Spread};
use crate::{KeyRange, Predicate, Projection};

/// The unit of pruning and of parallel loading.
#[derive(Debug)]
pub struct Partition {
    batch: RecordBatch,
    data_bytes: usize,
    first_row_id: u64,
    pub(crate) index: Bisw,
    /// The rows with an empty period. They are in no window, so the index leaves them out.
    pub(crate) timeless: Vec<u32>,
    /// The first and last finite times of the other rows.
    pub(super) times: PerAxis<Spread>,
    /// Whether an open end is ever written as a time, rather than as NULL.
    pub(super) has_sentinels: PerAxis<bool>,
    keys: Vec<KeyIndex>,
}

impl Partition {
    /// The most rows that a partition can hold.
    pub const MAX_ROWS: usize = 1 << 30;

    /// Indexes `batch`, which has the layout's stored schema.
    pub fn new(layout: &Layout, batch: RecordBatch, first_row_id: u64) -> Result<Self> {
        let periods = PerAxis::try_from_fn(|axis| {
            let read = layout.periods[axis].as_ref().map(|columns| {
                columns.read(&batch, |invalid| Err(columns.error(&batch, first_row_id, invalid)))
            });
            read.transpose()
        })?;
        let periods_of = |row: u32| {
            PerAxis::from_fn(|axis| {
                periods[axis].as_ref().map_or(Period::ALWAYS, |all| all[row as usize])
            })
        };

        let mut indexed = Vec::with_capacity(batch.num_rows());
        let mut timeless = Vec::new();
        let mut times = PerAxis::from_fn(|_| Spread::EMPTY);
        let earliest = PerAxis::from_fn(|axis| {
            layout.periods[axis].as_ref().map_or(OPEN, |period| period.time.edges().min)
        });
        for row in 0..batch.num_rows() as u32 {
            let periods = periods_of(row);
            if periods.system.is_empty() || periods.application.is_empty() {
                timeless.push(row);
                continue;
            }
            for axis in Axis::BOTH {
                times[axis].add(periods[axis], earliest[axis]);
            }
            if layout.history || periods.system.to == OPEN {
                indexed.push(row);
            }
        }
        let has_sentinels = PerAxis::from_fn(|axis| {
            let (Some(periods), Some(columns)) = (&periods[axis], &layout.periods[axis]) else {
                return false;
            };
            let open = periods.iter().filter(|period| period.to == OPEN).count();
            open != batch.column(columns.columns[1]).logical_null_count()
        });
        let index = Bisw::new(indexed.into_iter(), periods_of, layout.tuning);
        let ordered =
            layout.key.iter().filter(|&&column| KeyRange::suits(batch.column(column).data_type()));
        let keys = ordered
            .map(|&column| KeyIndex::new(column, batch.column(column)))
            .collect::<Result<_>>()?;
        Ok(Self {
            data_bytes: batch_bytes(&batch),
            batch,
            first_row_id,
            index,
            timeless,
            times,
            has_sentinels,
            keys,
        })
    }

    /// How many rows it holds.
    pub fn rows(&self) -> usize {
        self.batch.num_rows()
    }

    /// The memory that its rows hold.
    pub fn data_bytes(&self) -> usize {
        self.data_bytes
    }

    /// The memory that its time index holds.
    pub fn index_bytes(&self) -> usize {
        self.index.heap_bytes() + size_of_val(self.timeless.as_slice())
    }

    /// The memory that its rows and all its indexes hold.
    pub fn bytes(&self) -> usize {
        self.data_bytes()
            + self.index_bytes()
            + self.keys.iter().map(KeyIndex::heap_bytes).sum::<usize>()
    }

    /// A stored column, or `None` for `row_id`.
    pub(super) fn stored(&self, column: usize) -> Option<&ArrayRef> {
        self.batch.columns().get(column)
    }

    pub(super) fn row_id(&self, row: u32) -> u64 {
        self.first_row_id + u64::from(row)
    }

    /// Consecutive values of a column, without copying them.
    pub(crate) fn slice(&self, column: usize, rows: Range<usize>) -> ArrayRef {
        match self.stored(column) {
            Some(values) => values.slice(rows.start, rows.len()),
            None => {
                Arc::new(UInt64Array::from_iter_values(rows.map(|row| self.row_id(row as u32))))
            }
        }
    }

    pub(crate) fn take_column(&self, column: usize, rows: &UInt32Array) -> Result<ArrayRef> {
        Ok(match self.stored(column) {
            Some(values) => take(values, rows, None)?,
            None => Arc::new(rows.unary::<_, UInt64Type>(|row| self.row_id(row))),
        })
    }

    pub(crate) fn take(&self, columns: &Projection, rows: &UInt32Array) -> Result<RecordBatch> {
        columns.batch(rows.len(), |column| self.take_column(column, rows))
    }

    pub(crate) fn test(
        &self,
        predicate: &Predicate,
        rows: &UInt32Array,
    ) -> Result<arrow::array::BooleanArray> {
        predicate.test(rows.len(), |column| self.take_column(column, rows))
    }

    /// The rows with a key in `range`, if its column has an index.
    pub(crate) fn rows_with_key(&self, range: &KeyRange) -> Result<Option<&[u32]>> {
        let index = self.keys.iter().find(|index| index.column == range.column);
        index.map(|index| index.find(self.batch.column(range.column), range)).transpose()
    }
}

/// The memory of a batch's own rows, where it may be a slice of a larger one.
pub fn batch_bytes(batch: &RecordBatch) -> usize {
    let bytes = |column: &ArrayRef| {
        column.to_data().get_slice_memory_size().unwrap_or_else(|_| column.get_buffer_memory_size())
    };
    batch.columns().iter().map(bytes).sum()
}
