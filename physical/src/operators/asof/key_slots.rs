//! The slots of a table of keys, which many threads can read at once.

use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::compute::{SortOptions, cast, max, min};
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{NullEquality, Result};
use datafusion::physical_plan::joins::utils::JoinKeyComparator;
use datafusion_bitemporal_index::Bounds;

use crate::operators::hash_partition::key_hashes;

/// Gives each key a slot. A key that is not in the table may get `count`.
#[derive(Clone, Copy)]
pub(super) struct KeySlots {
    pub count: u32,
    addressing: Addressing,
}

#[derive(Clone, Copy)]
enum Addressing {
    /// There are no key columns, and one slot.
    Single,
    /// The keys are integers that lie close together, and slot 0 has the `least`.
    Direct { least: i64 },
    /// Keys may share a slot.
    Hashed,
}

fn as_integers(keys: &[ArrayRef]) -> Result<Option<Int64Array>> {
    let [key] = keys else { return Ok(None) };
    let fits = key.data_type().is_integer() && *key.data_type() != DataType::UInt64;
    let integers = fits.then(|| cast(key, &DataType::Int64)).transpose()?;
    Ok(integers.map(|it| it.as_primitive::<Int64Type>().clone()))
}

impl KeySlots {
    /// Slots for the key columns of some `batches`, which have so many `rows` in all.
    pub fn new<'a>(batches: impl IntoIterator<Item = &'a [ArrayRef]>, rows: usize) -> Result<Self> {
        let mut range = Bounds::EMPTY;
        for keys in batches {
            if keys.is_empty() {
                return Ok(Self { count: 1, addressing: Addressing::Single });
            }
            let own = as_integers(keys)?.and_then(|keys| min(&keys).zip(max(&keys)));
            range = own.map_or(range, |(min, max)| range.hull(Bounds { min, max }));
        }
        let (most, height) = ((2 * rows).max(1 << 10), range.max.abs_diff(range.min));
        Ok(match !range.is_empty() && height < most.next_power_of_two() as u64 {
            true => Self {
                count: height as u32 + 1,
                addressing: Addressing::Direct { least: range.min },
            },
            false => {
                Self { count: most.next_power_of_two() as u32, addressing: Addressing::Hashed }
            }
        })
    }

    /// Whether different keys may share a slot.
    pub fn are_shared(self) -> bool {
        matches!(self.addressing, Addressing::Hashed)
    }

    /// The slot of each of `rows` rows with these `keys`.
    pub fn of(self, keys: &[ArrayRef], rows: usize) -> Result<Vec<u32>> {
        let (Addressing::Direct { least }, Some(keys)) = (self.addressing, as_integers(keys)?)
        else {
            let hashes = key_hashes(keys, rows)?.into_iter();
            return Ok(hashes.map(|hash| (hash >> u32::BITS) as u32 & (self.count - 1)).collect());
        };
        let slot = |key: &i64| (key.wrapping_sub(least) as u64).min(self.count.into()) as u32;
        let mut slots: Vec<_> = keys.values().iter().map(slot).collect();
        let nulls = keys.nulls().map(|nulls| !nulls.inner());
        nulls.iter().flat_map(|it| it.set_indices()).for_each(|row| slots[row] = self.count);
        Ok(slots)
    }

    /// Tells apart the keys of a slot, if that may have several.
    pub fn comparator(
        self,
        own: &[ArrayRef],
        others: &[ArrayRef],
    ) -> Result<Option<JoinKeyComparator>> {
        let order = vec![SortOptions::default(); own.len()];
        let new = || JoinKeyComparator::new(own, others, &order, NullEquality::NullEqualsNothing);
        self.are_shared().then(new).transpose()
    }
}
