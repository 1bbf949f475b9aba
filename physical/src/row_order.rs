//! Sorts rows by several columns, mostly as plain integers.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::compute::{LexicographicalComparator, SortColumn, SortOptions};
use datafusion::common::Result;
use rayon::iter::ParallelIterator;
use rayon::slice::ParallelSliceMut;

use crate::sort_keys::SortKeys;

/// Fewer rows than this are sorted on one core.
const PARALLEL_ROWS: usize = 1 << 17;
/// Fewer rows than this are compared one with another.
const PACKED_ROWS: usize = 32;

/// The order of some rows.
pub(crate) struct RowOrder {
    /// The keys of the leading columns, through the first whose keys are not exact.
    keys: Vec<Vec<u64>>,
    /// Compares by that column and the later ones.
    rest: Option<LexicographicalComparator>,
}

impl RowOrder {
    /// By `columns`, of which there is one at least, each with its `options`.
    pub fn new(columns: &[ArrayRef], options: &[SortOptions]) -> Result<Self> {
        let mut order = Self { keys: Vec::new(), rest: None };
        for (place, (values, own)) in columns.iter().zip(options).enumerate() {
            let SortKeys { keys, is_exact } = SortKeys::new(values, *own)?;
            order.keys.push(keys);
            if !is_exact {
                let rest = columns.iter().zip(options).skip(place).map(|(values, &options)| {
                    SortColumn { values: Arc::clone(values), options: Some(options) }
                });
                order.rest = Some(LexicographicalComparator::try_new(&rest.collect::<Vec<_>>())?);
                break;
            }
        }
        Ok(order)
    }

    /// The [`SortKeys`] of the first column.
    pub fn first_keys(&self) -> &[u64] {
        &self.keys[0]
    }

    pub fn compare(&self, a: u32, b: u32) -> Ordering {
        let (a, b) = (a as usize, b as usize);
        let by_keys = self.keys.iter().map(|keys| keys[a].cmp(&keys[b])).find(|it| it.is_ne());
        by_keys.or_else(|| Some(self.rest.as_ref()?.compare(a, b))).unwrap_or(Ordering::Equal)
    }

    /// All the rows, in order. Those that tie come in no set order.
    pub fn sorted(&self) -> Vec<u32> {
        let mut rows: Vec<u64> = (0..self.keys[0].len() as u64).collect();
        let row_bits = u64::BITS - (rows.len() as u64).leading_zeros();
        self.sort(&mut rows, row_bits, 0);
        rows.into_iter().map(|row| (row & ((1 << row_bits) - 1)) as u32).collect()
    }

    /// Sorts the rows in the low `row_bits` of `rows`, which agree in the columns before `column`. The
    /// other bits take as much of each key as fits, and the rows that tie in that are sorted again.
    fn sort(&self, rows: &mut [u64], row_bits: u32, column: usize) {
        let row = |packed: u64| (packed & ((1 << row_bits) - 1)) as u32;
        let keys = match self.keys.get(column) {
            None if self.rest.is_none() => return,
            Some(keys) if rows.len() >= PACKED_ROWS => keys,
            _ => return rows.sort_unstable_by(|&a, &b| self.compare(row(a), row(b))),
        };
        let own = rows.iter().map(|&packed| keys[row(packed) as usize]);
        let (least, greatest) = own.fold((u64::MAX, 0), |(a, b), key| (key.min(a), key.max(b)));
        let dropped = row_bits.saturating_sub((greatest - least).leading_zeros());
        for packed in rows.iter_mut() {
            let key = (keys[row(*packed) as usize] - least) >> dropped;
            *packed = key << row_bits | u64::from(row(*packed));
        }
        sort_on_cores(rows, rayon::current_num_threads());

        let next = column + usize::from(dropped == 0);
        let ties = |a: &u64, b: &u64| a >> row_bits == b >> row_bits;
        let sort_ties = |run: &mut [u64]| {
            if run.len() > 1 {
                self.sort(run, row_bits, next);
            }
        };
        match rows.len() < PARALLEL_ROWS {
            true => rows.chunk_by_mut(ties).for_each(sort_ties),
            false => rows.par_chunk_by_mut(ties).for_each(sort_ties),
        }
    }
}

fn sort_on_cores(values: &mut [u64], cores: usize) {
    if cores < 2 || values.len() < PARALLEL_ROWS {
        return values.sort_unstable();
    }
    let (low, _, high) = values.select_nth_unstable(values.len() / 2);
    rayon::join(|| sort_on_cores(low, cores / 2), || sort_on_cores(high, cores.div_ceil(2)));
}

#[cfg(test)]
mod tests {
    use arrow::array::{Decimal128Array, Float64Array, Int64Array, StringArray};
    use arrow::compute::{cast, lexsort, take_arrays};
    use arrow::datatypes::DataType;
    use fastrand::Rng;

    use super::*;

    fn column(rng: &mut Rng, rows: usize) -> ArrayRef {
        let (kind, bits, nulls) = (rng.u8(..6), rng.u32(1..=64), rng.choice([0, 20]).unwrap());
        let values =
            (0..rows).map(|_| (rng.u8(..100) >= nulls).then(|| rng.i64(..) >> (64 - bits)));
        match kind {
            0 => Arc::new(values.map(|it| Some(it? as f64 / 7.0)).collect::<Float64Array>()),
            1 => Arc::new(values.map(|it| Some(i128::from(it?) << 9)).collect::<Decimal128Array>()),
            2 => Arc::new(
                values.map(|it| Some(it?.to_string().replace('3', "\0"))).collect::<StringArray>(),
            ),
            3 => cast(&values.collect::<Int64Array>(), &DataType::Binary).unwrap(),
            4 => {
                Arc::new(values.map(|it| Some(it?.saturating_mul(1 << 62))).collect::<Int64Array>())
            }
            _ => Arc::new(values.collect::<Int64Array>()),
        }
    }

    #[test]
    fn sorts_as_arrow_does() {
        for seed in 0..300 {
            let rng = &mut Rng::with_seed(seed);
            let rows = if seed < 2 { PARALLEL_ROWS + 9 } else { rng.usize(1..600) };
            let columns: Vec<_> = (0..rng.u8(1..4)).map(|_| column(rng, rows)).collect();
            let options: Vec<_> =
                columns.iter().map(|_| SortOptions::new(rng.bool(), rng.bool())).collect();
            let order = arrow::array::UInt32Array::from(
                RowOrder::new(&columns, &options).unwrap().sorted(),
            );
            let found = take_arrays(&columns, &order, None).unwrap();
            let keys = columns
                .into_iter()
                .zip(options)
                .map(|(values, it)| SortColumn { values, options: Some(it) });
            assert!(found == lexsort(&keys.collect::<Vec<_>>(), None).unwrap(), "seed {seed}");
        }
    }
}
