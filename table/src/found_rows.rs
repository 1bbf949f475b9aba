//! Some rows of a partition, whose columns are read when they are wanted.

use std::cell::OnceCell;

use arrow::array::{ArrayRef, BooleanArray, UInt32Array};
use arrow::compute::take;
use datafusion::common::Result;
use datafusion_bitemporal_index::Morsel;

use crate::{Partition, PartitionCache, chosen};

/// Rows that a sweep has found.
pub struct FoundRows<'a> {
    partition: &'a Partition,
    /// The rows, or their slots if there is a morsel.
    places: UInt32Array,
    morsel: Option<Morsel>,
    cache: Option<&'a PartitionCache>,
    rows: OnceCell<UInt32Array>,
}

impl<'a> FoundRows<'a> {
    /// The rows at `places`, which are slots of `morsel` if that is given. Much-read columns are then
    /// copied in order of slot, and kept in `cache`.
    pub fn new(
        partition: &'a Partition,
        places: Vec<u32>,
        morsel: Option<Morsel>,
        cache: Option<&'a PartitionCache>,
    ) -> Self {
        Self { partition, places: places.into(), morsel, cache, rows: OnceCell::new() }
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.places.len()
    }

    /// Their places in the partition.
    pub fn rows(&self) -> &UInt32Array {
        let Some(morsel) = &self.morsel else { return &self.places };
        let slots = || self.places.values().to_vec();
        self.rows.get_or_init(|| self.partition.index.rows_at(morsel, slots()).into())
    }

    /// Their values of one column.
    pub fn column(&self, column: usize) -> Result<ArrayRef> {
        if let (Some(morsel), Some(cache)) = (&self.morsel, self.cache)
            && let Some(values) = self.partition.slot_column(column, morsel, self.count(), cache)?
        {
            return Ok(take(&values, &self.places, None)?);
        }
        self.partition.take_column(column, self.rows())
    }

    /// Those at which `mask`, which has no NULLs, is true.
    pub fn filter(&self, mask: &BooleanArray) -> Self {
        Self::new(self.partition, chosen(self.places.values(), mask), self.morsel, self.cache)
    }
}
