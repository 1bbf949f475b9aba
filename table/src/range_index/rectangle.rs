//! A range of keys and of time.

use std::sync::Arc;

use datafusion::execution::memory_pool::MemoryPool;
use datafusion_bitemporal_index::Tick;

use super::RangeIndex;
use crate::KeyRange;

/// Exactly the rows that a scan's filter lets through, in the terms of an index.
#[derive(Debug)]
pub struct Rectangle {
    /// The index.
    pub index: Arc<RangeIndex>,
    /// What it counts against.
    pub pool: Arc<dyn MemoryPool>,
    /// The rows' keys.
    pub keys: KeyRange,
    /// They started at this time or earlier.
    pub started_by: Tick,
    /// They had not ended at this one, which is at most a tick later.
    pub not_ended_by: Tick,
}
