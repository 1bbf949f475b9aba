//! Finds the rows of a partition that have a key, or a range of keys.

use std::cmp::Ordering;
use std::ops::Bound;

use arrow::array::{Array, ArrayRef, UInt32Array, make_comparator};
use arrow::compute::{SortOptions, sort_to_indices};
use arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion_bitemporal_index::first_where;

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

    /// The rows whose `values` are among `wanted`, which are in order, all different and not NULL.
    pub fn find_each(&self, values: &ArrayRef, wanted: &ArrayRef) -> Result<Vec<u32>> {
        let compare = make_comparator(values, wanted, SortOptions::default())?;
        let order = |row: u32, at: u64| compare(row as usize, at as usize);
        let (rows, all) = (&**self.rows.values(), 0..wanted.len() as u64);
        let Some((&least, &greatest)) = rows.first().zip(rows.last()) else {
            return Ok(Vec::new());
        };
        let within = first_where(all.clone(), |at| order(least, at).is_le())
            ..first_where(all, |at| order(greatest, at).is_lt());
        // All binary searches take each step together, so that their cache misses overlap.
        let (mut starts, mut size) = (vec![0; within.clone().count()], rows.len());
        let mut middles = Vec::with_capacity(starts.len());
        while size > 0 {
            let half = size.div_ceil(2);
            middles.clear();
            middles.extend(starts.iter().map(|start| rows[start + half - 1]));
            for ((start, &middle), at) in starts.iter_mut().zip(&middles).zip(within.clone()) {
                *start += half * usize::from(order(middle, at).is_lt());
            }
            size -= half;
        }
        let equal = |(start, at): (usize, u64)| {
            rows[start..].iter().copied().take_while(move |&row| order(row, at).is_eq())
        };
        Ok(starts.into_iter().zip(within).flat_map(equal).collect())
    }

    pub fn heap_bytes(&self) -> usize {
        self.rows.get_buffer_memory_size()
    }
}
