//! Reads a partition's columns by slot, from copies that it makes when they pay.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion_bitemporal_index::Morsel;

use super::Partition;
use crate::{PartitionCache, batch_bytes, compact};

impl Partition {
    /// The value of `column` in each slot of `morsel`, if a copy is kept or now pays. `wanted` of them
    /// are about to be read. Each query has a `cache` of its own.
    pub(crate) fn slot_column(
        &self,
        column: usize,
        morsel: &Morsel,
        wanted: usize,
        cache: &PartitionCache,
    ) -> Result<Option<ArrayRef>> {
        // System ends change while the slots stay.
        let range =
            self.index.base_range(morsel).filter(|_| self.layout().system_end() != Some(column));
        let Some((order, range)) = range else { return Ok(None) };
        let entry = self.slot_columns().entry(column, order, range);
        if let Some(values) = cache.get(&entry.values) {
            return Ok(Some(values));
        }
        let slots = self.index.slot_count(morsel);
        if !entry.copy_pays(cache.id, wanted, slots) {
            return Ok(None);
        }
        let width =
            self.stored().batch.columns().get(column).map_or(Some(size_of::<u64>()), copy_width);
        if width.is_none_or(|width| !cache.has_spare_room(width * slots)) {
            return Ok(None);
        }
        let rows = UInt32Array::from(self.index.rows_at(morsel, (0..slots as u32).collect()));
        let copy = compact(&RecordBatch::try_from_iter([("", self.take_column(column, &rows)?)])?)?;
        let values = Arc::clone(copy.column(0));
        cache.put(&entry.values, Arc::clone(&values), batch_bytes(&copy));
        Ok(Some(values))
    }
}

/// About the bytes that a copy takes for each of `values`, if they are small enough to gain from one.
fn copy_width(values: &ArrayRef) -> Option<usize> {
    const WIDEST: usize = 40;
    let width = match values.data_type() {
        DataType::Dictionary(keys, _) => keys.primitive_width()?,
        DataType::Utf8 | DataType::Utf8View | DataType::Boolean => {
            values.get_buffer_memory_size().div_ceil(values.len())
        }
        other => other.primitive_width()?,
    };
    (width <= WIDEST).then_some(width)
}
