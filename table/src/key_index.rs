//! Finds the rows of a partition that have a key, or a range of keys.

use std::cmp::Ordering;
use std::ops::Bound;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array, make_comparator};
use arrow::compute::{SortOptions, cast};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{Result, ScalarValue};
use datafusion_bitemporal_index::first_where;

use crate::sorted_places;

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
    /// Whether that is the order that they already have.
    pub is_in_row_order: bool,
}

/// For integer keys, how far each of `wanted` lies from the value of one row towards that of another.
fn interpolation(
    values: &ArrayRef,
    wanted: &ArrayRef,
    rows: [u32; 2],
) -> Option<impl Fn(usize) -> f64 + use<>> {
    let floats = |integers: ArrayRef| {
        let integers = Some(integers).filter(|it| it.data_type().is_integer())?;
        Some(
            cast(&integers, &DataType::Float64)
                .ok()?
                .as_primitive::<Float64Type>()
                .values()
                .clone(),
        )
    };
    let [low, high] = rows.map(|row| Some(floats(values.slice(row as usize, 1))?[0]));
    let (low, high, wanted) = (low?, high?, floats(Arc::clone(wanted))?);
    Some(move |at: usize| (wanted[at] - low) / (high - low))
}

/// Each of `searches` is a wanted value's place, and the first of `size` of the `rows`. This moves the
/// second past those of them that are less. All take each step together, so that their cache misses overlap.
fn search_together(
    rows: &[u32],
    mut searches: Vec<(u64, usize)>,
    mut size: usize,
    order: impl Fn(u32, u64) -> Ordering,
) -> Vec<(u64, usize)> {
    let mut middles = Vec::with_capacity(searches.len());
    while size > 0 {
        let half = size.div_ceil(2);
        middles.clear();
        middles.extend(searches.iter().map(|(_, start)| rows[start + half - 1]));
        for ((at, start), &middle) in searches.iter_mut().zip(&middles) {
            *start += half * usize::from(order(middle, *at).is_lt());
        }
        size -= half;
    }
    searches
}

impl KeyIndex {
    pub fn new(column: usize, values: &ArrayRef) -> Result<Self> {
        let sorted = sorted_places(values)?;
        let nulls = values.logical_null_count();
        let rows = sorted.slice(nulls, values.len() - nulls);
        Ok(Self { column, is_in_row_order: rows.values().is_sorted(), rows })
    }

    /// The same index, of a column that is now at another place.
    pub fn moved_to(&self, column: usize) -> Self {
        Self { column, ..self.clone() }
    }

    /// The rows whose `values` are in `range`, in the order of those.
    pub fn find(&self, values: &ArrayRef, range: &KeyRange) -> Result<&[u32]> {
        let rows = self.rows.values();
        let count_while = |bound: &ScalarValue, test: fn(Ordering) -> bool| -> Result<usize> {
            let compare = make_comparator(values, &bound.to_array()?, SortOptions::default())?;
            let passes = |&row: &u32| test(compare(row as usize, 0));
            // Where keys rise through a table, a bound lies outside all its partitions but one.
            Ok(match (rows.first().is_some_and(passes), rows.last().is_some_and(passes)) {
                (false, _) => 0,
                (true, true) => rows.len(),
                (true, false) => rows.partition_point(passes),
            })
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
        let mut starts = vec![None; within.clone().count()];
        // With a guess, a search reads a few neighbouring rows instead of some from all over.
        const NEAR: usize = 64;
        let guess = interpolation(values, wanted, [least, greatest]).filter(|_| rows.len() > NEAR);
        if let Some(share_before) = guess {
            let near = |at: u64| {
                let guess = (share_before(at as usize) * rows.len() as f64) as usize;
                (at, guess.saturating_sub(NEAR / 2).min(rows.len() - NEAR))
            };
            let nears: Vec<_> = within.clone().map(near).collect();
            let found = search_together(rows, nears.clone(), NEAR, order);
            for ((start, (_, near)), (_, found)) in starts.iter_mut().zip(nears).zip(found) {
                *start = Some(found).filter(|&found| near < found && found < near + NEAR);
            }
        }
        let rest = within.clone().zip(&starts).filter(|(_, start)| start.is_none());
        for (at, found) in
            search_together(rows, rest.map(|(at, _)| (at, 0)).collect(), rows.len(), order)
        {
            starts[(at - within.start) as usize] = Some(found);
        }
        let equal = |(start, at): (usize, u64)| {
            rows[start..].iter().copied().take_while(move |&row| order(row, at).is_eq())
        };
        Ok(starts.into_iter().flatten().zip(within).flat_map(equal).collect())
    }

    pub fn heap_bytes(&self) -> usize {
        self.rows.get_buffer_memory_size()
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::Int64Array;

    use super::*;

    #[test]
    fn each_key_is_found_however_the_keys_are_spread() -> Result<()> {
        for (rows, power) in
            [1, 60, 65, 200, 3000].into_iter().flat_map(|it| [0, 1, 3].map(|to| (it, to)))
        {
            let key = |row: i64| (row % 11 > 0).then(|| (row * 7919 % rows / 3).pow(power) * 2 - 9);
            let values: ArrayRef = Arc::new((0..rows).map(key).collect::<Int64Array>());
            let mut wanted: Vec<_> =
                (0..rows).filter_map(key).flat_map(|it| [it - 1, it]).collect();
            wanted.retain(|it| it % 5 != 0);
            wanted.sort_unstable();
            wanted.dedup();
            let array: ArrayRef = Arc::new(Int64Array::from(wanted.clone()));
            let mut found = KeyIndex::new(0, &values)?.find_each(&values, &array)?;
            found.sort_unstable();
            let expected = (0..rows).filter(|&row| key(row).is_some_and(|it| wanted.contains(&it)));
            assert_eq!(found, expected.map(|row| row as u32).collect::<Vec<_>>());
        }
        Ok(())
    }
}
