//! Finds the rows of a partition that have a key, or a range of keys.

use std::cmp::Ordering;
use std::ops::Bound;

use arrow::array::{Array, ArrayRef, UInt32Array, make_comparator};
use arrow::compute::{SortOptions, sort_to_indices};
use arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};

/// The values of a key column that a filter lets through.
#[derive(Clone, Debug)]
pub struct KeyRange {
    /// Where the column is in the table.
    pub column: usize,
    /// The lower bound, of the column's type.
    pub low: Bound<ScalarValue>,
    /// The upper bound, of the column's type.
    pub high: Bound<ScalarValue>,
}

impl KeyRange {
    pub(crate) fn between(column: usize, min: ScalarValue, max: ScalarValue) -> Self {
        Self { column, low: Bound::Included(min), high: Bound::Included(max) }
    }

    /// The one value that it lets through, if there is just one.
    pub fn only_value(&self) -> Option<&ScalarValue> {
        let Bound::Included(value) = &self.low else { return None };
        (self.low == self.high).then_some(value)
    }

    /// Whether a column of this type sorts just as SQL compares it.
    pub fn suits(data_type: &DataType) -> bool {
        match data_type {
            DataType::Dictionary(_, values) => Self::suits(values),
            DataType::Interval(_) | DataType::Null => false,
            _ => !data_type.is_floating() && !data_type.is_nested(),
        }
    }
}

/// A partition's rows in the order of one key column, NULLs aside.
#[derive(Clone, Debug)]
pub(crate) struct KeyIndex {
    pub column: usize,
    rows: UInt32Array,
}

impl KeyIndex {
    pub fn new(column: usize, values: &ArrayRef) -> Result<Self> {
        let sorted = sort_to_indices(values, Some(SortOptions::default()), None)?;
        let nulls = values.logical_null_count();
        Ok(Self { column, rows: sorted.slice(nulls, values.len() - nulls) })
    }

    /// The rows whose `values` are in `range`, in the order of those.
    pub fn find(&self, values: &ArrayRef, range: &KeyRange) -> Result<&[u32]> {
        let rows = self.rows.values();
        let count_while = |bound: &ScalarValue, test: fn(Ordering) -> bool| -> Result<usize> {
            let compare = make_comparator(values, &bound.to_array()?, SortOptions::default())?;
            Ok(rows.partition_point(|&row| test(compare(row as usize, 0))))
        };
        let start = match &range.low {
            Bound::Included(low) => count_while(low, Ordering::is_lt)?,
            Bound::Excluded(low) => count_while(low, Ordering::is_le)?,
            Bound::Unbounded => 0,
        };
        let end = match &range.high {
            Bound::Included(high) => count_while(high, Ordering::is_le)?,
            Bound::Excluded(high) => count_while(high, Ordering::is_lt)?,
            Bound::Unbounded => rows.len(),
        };
        Ok(&rows[start..end.max(start)])
    }

    pub fn heap_bytes(&self) -> usize {
        self.rows.get_buffer_memory_size()
    }
}
