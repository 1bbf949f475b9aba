//! Numbers the keys of an as-of join's right rows, so that left rows can find those numbers.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{Field, Schema};
use datafusion::common::Result;
use datafusion_bitemporal_table::own_bytes;

use super::key_slots::KeySlots;
use crate::by_step::ByStep;
use crate::group_numbers::GroupNumbers;

/// The key columns of some rows. There may be no columns.
pub(super) struct KeyBatch {
    pub columns: Vec<ArrayRef>,
    pub rows: usize,
}

pub(super) struct KeyNumbers {
    slots: KeySlots,
    /// `None` if a key's number is its slot.
    shared: Option<SharedSlots>,
    /// How many numbers there are. A key that no right row has gets this one.
    pub count: u32,
}

struct SharedSlots {
    /// The key with each number.
    keys: Vec<ArrayRef>,
    by_slot: ByStep<u32>,
}

impl KeyNumbers {
    /// Numbers the keys of `batches`, of which there is one at least, and gives each row's number.
    pub fn new(batches: &[&KeyBatch]) -> Result<(Self, Vec<Vec<u32>>)> {
        let rows = batches.iter().map(|batch| batch.rows).sum();
        let slots = KeySlots::new(batches.iter().map(|batch| &*batch.columns), rows)?;
        if !slots.are_shared() {
            let numbers = batches.iter().map(|batch| slots.of(&batch.columns, batch.rows));
            let this = Self { slots, shared: None, count: slots.count };
            return Ok((this, numbers.collect::<Result<_>>()?));
        }
        let fields =
            batches[0].columns.iter().map(|it| Field::new("", it.data_type().clone(), true));
        let mut groups = GroupNumbers::new(Arc::new(Schema::new(fields.collect::<Vec<_>>())))?;
        let (mut numbers, mut some) = (Vec::new(), Vec::new());
        for batch in batches {
            groups.number(&batch.columns, &mut some)?;
            numbers.push(some.iter().map(|&number| number as u32).collect());
        }
        let (count, keys) = (groups.len(), groups.into_keys()?);
        let slots = KeySlots::new([&*keys], count)?;
        let each = slots.of(&keys, count)?;
        let by_slot = ByStep::new(slots.count + 1, || each.iter().copied().zip(0..));
        Ok((
            Self { slots, shared: Some(SharedSlots { keys, by_slot }), count: count as u32 },
            numbers,
        ))
    }

    /// The number of each row's key. NULL equals no key.
    pub fn of(&self, KeyBatch { columns, rows }: &KeyBatch) -> Result<Vec<u32>> {
        let slots = self.slots.of(columns, *rows)?;
        let Some(SharedSlots { keys, by_slot }) = &self.shared else { return Ok(slots) };
        let comparator = self.slots.comparator(keys, columns)?;
        // In a loop of their own, the misses of the cache overlap.
        let candidates: Vec<_> = slots.iter().map(|&slot| by_slot.at(slot)).collect();
        let number = |(row, candidates): (usize, &[u32])| {
            let is_equal = |number: &u32| match &comparator {
                Some(comparator) => comparator.is_equal(*number as usize, row),
                None => slots[row] < self.slots.count,
            };
            candidates.iter().copied().find(is_equal).unwrap_or(self.count)
        };
        Ok(candidates.into_iter().enumerate().map(number).collect())
    }

    pub fn bytes(&self) -> usize {
        let each =
            |it: &SharedSlots| it.keys.iter().map(own_bytes).sum::<usize>() + it.by_slot.bytes();
        self.shared.as_ref().map_or(0, each)
    }
}
