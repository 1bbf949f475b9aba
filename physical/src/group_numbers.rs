//! Numbers group keys. Integers have a table of their own, with no hashing while their range is narrow.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, NullBufferBuilder, PrimitiveArray};
use arrow::compute::{max, min};
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Int8Type, Int16Type, Int32Type, Int64Type, SchemaRef,
    UInt8Type, UInt16Type, UInt32Type,
};
use datafusion::common::Result;
use datafusion::logical_expr::EmitTo;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;

/// A table may cover this many integers, or [`PLACES_PER_KEY`] for each key that it holds.
const TABLE_PLACES: usize = 1 << 18;
const PLACES_PER_KEY: usize = 4;
const UNSEEN: u32 = u32::MAX;

/// Numbers keys in the order in which it first meets them. NULLs are equal.
pub(crate) struct GroupNumbers {
    numbering: Numbering,
}

enum Numbering {
    Integers(Box<dyn IntegerNumbers>),
    General(Box<dyn GroupValues>),
}

impl GroupNumbers {
    pub fn new(schema: SchemaRef) -> Result<Self> {
        fn integers<T: ArrowPrimitiveType<Native: Into<i64>>>() -> Numbering {
            Numbering::Integers(Box::new(IntegerTable::<T> {
                least: Some(0),
                numbers: Vec::new(),
                keys: Vec::new(),
                null: None,
            }))
        }
        let only_type = (schema.fields().len() == 1).then(|| schema.field(0).data_type());
        let numbering = match only_type {
            Some(DataType::Int8) => integers::<Int8Type>(),
            Some(DataType::Int16) => integers::<Int16Type>(),
            Some(DataType::Int32) => integers::<Int32Type>(),
            Some(DataType::Int64) => integers::<Int64Type>(),
            Some(DataType::UInt8) => integers::<UInt8Type>(),
            Some(DataType::UInt16) => integers::<UInt16Type>(),
            Some(DataType::UInt32) => integers::<UInt32Type>(),
            Some(DataType::Date32) => integers::<Date32Type>(),
            _ => Numbering::General(new_group_values(schema, &GroupOrdering::None)?),
        };
        Ok(Self { numbering })
    }

    /// Replaces the contents of `numbers` with each row's number.
    pub fn number(&mut self, keys: &[ArrayRef], numbers: &mut Vec<usize>) -> Result<()> {
        numbers.clear();
        match &mut self.numbering {
            Numbering::Integers(table) => table.number(&keys[0], numbers),
            Numbering::General(values) => values.intern(keys, numbers)?,
        }
        Ok(())
    }

    pub fn len(&self) -> usize {
        match &self.numbering {
            Numbering::Integers(table) => table.len(),
            Numbering::General(values) => values.len(),
        }
    }

    pub fn bytes(&self) -> usize {
        match &self.numbering {
            Numbering::Integers(table) => table.bytes(),
            Numbering::General(values) => values.size(),
        }
    }

    /// Each number's key.
    pub fn into_keys(self) -> Result<Vec<ArrayRef>> {
        match self.numbering {
            Numbering::Integers(table) => Ok(vec![table.keys()]),
            Numbering::General(mut values) => values.emit(EmitTo::All),
        }
    }
}

trait IntegerNumbers: Send {
    /// Appends each key's number.
    fn number(&mut self, keys: &ArrayRef, numbers: &mut Vec<usize>);
    fn keys(&self) -> ArrayRef;
    fn len(&self) -> usize;
    fn bytes(&self) -> usize;
}

struct IntegerTable<T: ArrowPrimitiveType> {
    /// `None` once the keys have been too far apart.
    least: Option<i64>,
    /// The number of each integer from `least` on, or else a hash table with linear probing.
    numbers: Vec<u32>,
    keys: Vec<T::Native>,
    null: Option<usize>,
}

impl<T: ArrowPrimitiveType<Native: Into<i64>>> IntegerTable<T> {
    /// Widens the table to hold `wanted`, unless that would make it too wide.
    fn cover(&mut self, least: i64, wanted: Range<i128>) -> bool {
        let least = if self.numbers.is_empty() { wanted.start } else { least.into() };
        let held = least..least + self.numbers.len() as i128;
        if held.start <= wanted.start && wanted.end <= held.end {
            return true;
        }
        let (start, end) = (wanted.start.min(held.start), wanted.end.max(held.end));
        if end - start > TABLE_PLACES.max(PLACES_PER_KEY * self.keys.len()) as i128 {
            return false;
        }
        // Spare places keep ascending or descending keys from copying the table for each batch.
        let spare = (held.end - held.start) / 4;
        let start = if start < held.start { (start - spare).max(i64::MIN.into()) } else { start };
        let end = if end > held.end { end + spare } else { end };
        let mut numbers = vec![UNSEEN; (end - start) as usize];
        numbers[(held.start - start) as usize..][..self.numbers.len()]
            .copy_from_slice(&self.numbers);
        (self.least, self.numbers) = (Some(start as i64), numbers);
        true
    }

    /// Whether `keys` can be addressed directly, after widening the table if need be.
    fn can_address(&mut self, keys: &PrimitiveArray<T>) -> bool {
        let Some(least) = self.least else { return false };
        let places = self.numbers.len() as u64;
        let is_held = |&key: &T::Native| key.into() >= least && key.into().abs_diff(least) < places;
        keys.values().iter().all(is_held)
            || min(keys).zip(max(keys)).is_none_or(|(low, high)| {
                self.cover(least, i128::from(low.into())..i128::from(high.into()) + 1)
            })
    }

    /// The place in the hash table that has `key`, or is free for it.
    #[inline]
    fn place_of(&self, key: T::Native) -> usize {
        let product = u128::from(key.into() as u64) * 0x9e37_79b9_7f4a_7c15;
        let hash =
            ((product >> u64::BITS) as u64 ^ product as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let (mut place, last) = ((hash >> u32::BITS) as usize, self.numbers.len() - 1);
        loop {
            place &= last;
            if self.keys.get(self.numbers[place] as usize).is_none_or(|&other| other == key) {
                return place;
            }
            place += 1;
        }
    }

    /// Makes it a hash table with room for so many `more` keys.
    fn reserve(&mut self, more: usize) {
        let wanted = self.keys.len() + more;
        if self.least.take().is_some() || 2 * wanted > self.numbers.len() {
            self.numbers = vec![UNSEEN; (3 * wanted).next_power_of_two()];
            for number in (0..self.keys.len()).filter(|&it| Some(it) != self.null) {
                let place = self.place_of(self.keys[number]);
                self.numbers[place] = number as u32;
            }
        }
    }

    /// Appends the number of each of `keys`, which is at its `place` in the table.
    #[inline]
    fn number_by(
        &mut self,
        keys: &PrimitiveArray<T>,
        place: impl Fn(&Self, T::Native) -> usize,
        numbers: &mut Vec<usize>,
    ) {
        let number_of = |table: &mut Self, key: T::Native| {
            let place = place(table, key);
            if table.numbers[place] == UNSEEN {
                table.numbers[place] = table.keys.len() as u32;
                table.keys.push(key);
            }
            table.numbers[place] as usize
        };
        if keys.null_count() == 0 {
            numbers.extend(keys.values().iter().map(|&key| number_of(self, key)));
        } else {
            numbers.extend(keys.iter().map(|key| match key {
                Some(key) => number_of(self, key),
                None => self.number_of_null(),
            }));
        }
    }

    fn number_of_null(&mut self) -> usize {
        *self.null.get_or_insert_with(|| {
            self.keys.push(T::Native::default());
            self.keys.len() - 1
        })
    }
}

impl<T: ArrowPrimitiveType<Native: Into<i64>>> IntegerNumbers for IntegerTable<T> {
    fn number(&mut self, keys: &ArrayRef, numbers: &mut Vec<usize>) {
        let keys = keys.as_primitive::<T>();
        if self.can_address(keys)
            && let Some(least) = self.least
        {
            return self.number_by(keys, |_, key| (key.into() - least) as usize, numbers);
        }
        // Room is made for a block at a time, since few of a long batch's keys may be new.
        const BLOCK: usize = 1 << 13;
        for first in (0..keys.len()).step_by(BLOCK) {
            let block = keys.slice(first, BLOCK.min(keys.len() - first));
            self.reserve(block.len());
            self.number_by(&block, Self::place_of, numbers);
        }
    }

    fn keys(&self) -> ArrayRef {
        let mut nulls = NullBufferBuilder::new(self.keys.len());
        if let Some(null) = self.null {
            nulls.append_n_non_nulls(null);
            nulls.append_null();
            nulls.append_n_non_nulls(self.keys.len() - null - 1);
        }
        Arc::new(PrimitiveArray::<T>::new(self.keys.clone().into(), nulls.finish()))
    }

    fn len(&self) -> usize {
        self.keys.len()
    }

    fn bytes(&self) -> usize {
        size_of_val(self.numbers.as_slice()) + self.keys.capacity() * size_of::<T::Native>()
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::Int64Array;
    use arrow::datatypes::{Field, Schema};

    use super::*;

    #[test]
    fn numbers_and_keys_are_those_of_datafusion() -> Result<()> {
        let schema = Arc::new(Schema::new(vec![Field::new("key", DataType::Int64, true)]));
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut ours = GroupNumbers::new(Arc::clone(&schema))?;
            let mut theirs = new_group_values(Arc::clone(&schema), &GroupOrdering::None)?;
            let middle = [0, -70, i64::MIN, i64::MAX][rng.usize(..4)];
            for _ in 0..6 {
                let reach = [3, 3, 40, 40, 5000, 200_000, i64::MAX][rng.usize(..7)];
                let keys: Int64Array = (0..rng.usize(..30))
                    .map(|_| {
                        (rng.u8(..20) > 0).then(|| middle.saturating_add(rng.i64(-reach..reach)))
                    })
                    .collect();
                let (keys, mut found, mut expected) = ([Arc::new(keys) as _], vec![7], Vec::new());
                ours.number(&keys, &mut found)?;
                theirs.intern(&keys, &mut expected)?;
                assert_eq!((found, ours.len()), (expected, theirs.len()), "seed {seed}");
            }
            assert_eq!(ours.into_keys()?, theirs.emit(EmitTo::All)?, "seed {seed}");
        }
        Ok(())
    }
}
