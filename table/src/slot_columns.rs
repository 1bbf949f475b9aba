//! Copies of much-read columns, in the order in which the index holds their rows.
//!
//! A sweep finds rows bucket by bucket, and a bucket's rows lie all over their partition. Reading them
//! by row waits for memory at nearly every value, where a copy by slot is read forwards.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use arrow::array::ArrayRef;
use datafusion_bitemporal_index::{BucketRange, SlotOrder};

use crate::{Cached, lock};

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
pub(crate) struct SlotColumn {
    pub values: Cached<ArrayRef>,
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

impl SlotColumn {
    /// Counts a `query`'s read of so many `values` out of `slots`, and says whether to make a copy now.
    pub fn copy_pays(&self, query: u64, values: usize, slots: usize) -> bool {
        lock(&self.reads).add(query, values, slots.div_ceil(READ_SHARE))
    }
}

impl SlotColumns {
    pub fn entry(&self, column: usize, order: SlotOrder, range: BucketRange) -> Arc<SlotColumn> {
        let mut copies = lock(&self.0);
        if copies.order.replace(order) != Some(order) {
            copies.by_column.clear();
        }
        Arc::clone(copies.by_column.entry((column, range)).or_default())
    }
}
