//! A range of keys and of time.

use std::sync::Arc;

use datafusion::execution::memory_pool::MemoryPool;
use datafusion_bitemporal_index::Tick;

use super::RangeIndex;
use crate::KeyRange;

/// Exactly the rows that a scan's filter lets through, in the terms of an index.
#[derive(Debug)]
pub struct Rectangle {
    /// The index that answers for the rectangle.
    pub index: Arc<RangeIndex>,
    /// The pool that the index's memory counts against.
    pub pool: Arc<dyn MemoryPool>,
    /// The rows' keys.
    pub keys: KeyRange,
    /// The rows started at this time or earlier.
    pub started_by: Tick,
    /// The rows had not ended at this time, which is at most a tick after `started_by`.
    pub not_ended_by: Tick,
}
