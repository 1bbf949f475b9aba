//! Numbers group keys, with no hashing while they are integers in a narrow range.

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
    schema: SchemaRef,
    numbering: Numbering,
}

enum Numbering {
    Direct(Box<dyn DirectNumbers>),
    Hashed(Box<dyn GroupValues>),
}

impl GroupNumbers {
    pub fn new(schema: SchemaRef) -> Result<Self> {
        fn direct<T: ArrowPrimitiveType<Native: Into<i64>>>() -> Numbering {
            Numbering::Direct(Box::new(DirectAddressTable::<T> {
                least: 0,
                numbers: Vec::new(),
                keys: Vec::new(),
                null: None,
            }))
        }
        let only_type = (schema.fields().len() == 1).then(|| schema.field(0).data_type());
        let numbering = match only_type {
            Some(DataType::Int8) => direct::<Int8Type>(),
            Some(DataType::Int16) => direct::<Int16Type>(),
            Some(DataType::Int32) => direct::<Int32Type>(),
            Some(DataType::Int64) => direct::<Int64Type>(),
            Some(DataType::UInt8) => direct::<UInt8Type>(),
            Some(DataType::UInt16) => direct::<UInt16Type>(),
            Some(DataType::UInt32) => direct::<UInt32Type>(),
            Some(DataType::Date32) => direct::<Date32Type>(),
            _ => Numbering::Hashed(new_group_values(Arc::clone(&schema), &GroupOrdering::None)?),
        };
        Ok(Self { schema, numbering })
    }

    /// Replaces the contents of `numbers` with each row's number.
    pub fn number(&mut self, keys: &[ArrayRef], numbers: &mut Vec<usize>) -> Result<()> {
        numbers.clear();
        match &mut self.numbering {
            Numbering::Hashed(hashed) => hashed.intern(keys, numbers),
            Numbering::Direct(table) => {
                if table.number(&keys[0], numbers) {
                    return Ok(());
                }
                let mut hashed = new_group_values(Arc::clone(&self.schema), &GroupOrdering::None)?;
                hashed.intern(&[table.keys()], numbers)?;
                self.numbering = Numbering::Hashed(hashed);
                self.number(keys, numbers)
            }
        }
    }

    pub fn len(&self) -> usize {
        match &self.numbering {
            Numbering::Direct(table) => table.len(),
            Numbering::Hashed(hashed) => hashed.len(),
        }
    }

    pub fn bytes(&self) -> usize {
        match &self.numbering {
            Numbering::Direct(table) => table.bytes(),
            Numbering::Hashed(hashed) => hashed.size(),
        }
    }

    /// Each number's key.
    pub fn into_keys(self) -> Result<Vec<ArrayRef>> {
        match self.numbering {
            Numbering::Direct(table) => Ok(vec![table.keys()]),
            Numbering::Hashed(mut hashed) => hashed.emit(EmitTo::All),
        }
    }
}

trait DirectNumbers: Send {
    /// Appends each key's number. If the keys are too far apart, it does nothing and returns false.
    fn number(&mut self, keys: &ArrayRef, numbers: &mut Vec<usize>) -> bool;
    fn keys(&self) -> ArrayRef;
    fn len(&self) -> usize;
    fn bytes(&self) -> usize;
}

struct DirectAddressTable<T: ArrowPrimitiveType> {
    least: i64,
    /// The number of each integer from `least` on.
    numbers: Vec<u32>,
    keys: Vec<T::Native>,
    null: Option<usize>,
}

impl<T: ArrowPrimitiveType<Native: Into<i64>>> DirectAddressTable<T> {
    /// Widens the table to hold `wanted`, unless that would make it too wide.
    fn cover(&mut self, wanted: Range<i128>) -> bool {
        let least = if self.numbers.is_empty() { wanted.start } else { self.least.into() };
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
        (self.least, self.numbers) = (start as i64, numbers);
        true
    }

    #[inline]
    fn number_of(&mut self, key: T::Native) -> usize {
        let number = &mut self.numbers[(key.into() - self.least) as usize];
        if *number == UNSEEN {
            *number = self.keys.len() as u32;
            self.keys.push(key);
        }
        *number as usize
    }

    fn number_of_null(&mut self) -> usize {
        *self.null.get_or_insert_with(|| {
            self.keys.push(T::Native::default());
            self.keys.len() - 1
        })
    }
}

impl<T: ArrowPrimitiveType<Native: Into<i64>>> DirectNumbers for DirectAddressTable<T> {
    fn number(&mut self, keys: &ArrayRef, numbers: &mut Vec<usize>) -> bool {
        let keys = keys.as_primitive::<T>();
        if let Some((least, greatest)) = min(keys).zip(max(keys))
            && !self.cover(i128::from(least.into())..i128::from(greatest.into()) + 1)
        {
            return false;
        }
        if keys.null_count() == 0 {
            numbers.extend(keys.values().iter().map(|&key| self.number_of(key)));
        } else {
            numbers.extend(keys.iter().map(|key| match key {
                Some(key) => self.number_of(key),
                None => self.number_of_null(),
            }));
        }
        true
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
