//! Copies of much-read columns, in the order in which the index holds their rows.
//!
//! A sweep finds rows bucket by bucket, and a bucket's rows lie all over their partition. Reading them
//! by row waits for memory at nearly every value, where a copy by slot is read forwards.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion_bitemporal_index::{BucketRange, Morsel, SlotOrder};

use crate::{Cached, Partition, PartitionCache, batch_bytes, compact, lock};

/// A copy is made once earlier queries have read one in this many of its values. So a first query
/// never waits for one, and nor do small ones.
const READ_SHARE: usize = 16;

/// One partition's copies. Each is of one column, over one range of buckets.
#[derive(Debug, Default)]
pub(crate) struct SlotColumns(Mutex<Copies>);

#[derive(Debug, Default)]
struct Copies {
    order: Option<SlotOrder>,
    by_column: HashMap<(usize, BucketRange), Arc<SlotColumn>>,
}

#[derive(Debug, Default)]
struct SlotColumn {
    values: Cached<ArrayRef>,
    reads: Mutex<ReadCounts>,
}

/// How many values have been read by row since a copy was last tried.
#[derive(Debug, Default)]
struct ReadCounts {
    /// The ID of the last query's cache.
    query: u64,
    by_query: usize,
    by_earlier: usize,
}

impl ReadCounts {
    /// Counts a read. If earlier queries have read `enough`, it says so and starts again.
    fn add(&mut self, query: u64, values: usize, enough: usize) -> bool {
        if std::mem::replace(&mut self.query, query) != query {
            self.by_earlier += std::mem::take(&mut self.by_query);
        }
        self.by_query += values;
        let pays = self.by_earlier >= enough;
        self.by_earlier *= usize::from(!pays);
        pays
    }
}

impl SlotColumns {
    fn entry(&self, column: usize, order: SlotOrder, range: BucketRange) -> Arc<SlotColumn> {
        let mut copies = lock(&self.0);
        if copies.order.replace(order) != Some(order) {
            copies.by_column.clear();
        }
        Arc::clone(copies.by_column.entry((column, range)).or_default())
    }
}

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
        if !lock(&entry.reads).add(cache.id, wanted, slots.div_ceil(READ_SHARE)) {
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
