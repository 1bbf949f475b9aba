//! The sources whose snapshot stays the same.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::{Result, internal_err};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::{RangeIndexes, Snapshot, SnapshotSource};
use tokio::sync::OnceCell;

/// A table that was loaded, and cannot be written.
#[derive(Debug)]
pub(super) struct LoadedSource {
    pub snapshot: Arc<Snapshot>,
    pub indexes: RangeIndexes,
    /// Counts the table against the pool for as long as it lives.
    pub _memory: MemoryReservation,
}

#[async_trait]
impl SnapshotSource for LoadedSource {
    fn is_versioned(&self) -> bool {
        false
    }

    fn range_indexes(&self) -> &RangeIndexes {
        &self.indexes
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        Arc::clone(&self.snapshot)
    }

    async fn latest(&self) -> Result<Arc<Snapshot>> {
        Ok(self.snapshot())
    }

    async fn later_than(&self, _: Option<Tick>) -> Result<Arc<Snapshot>> {
        internal_err!("a loaded table has no commits")
    }
}

/// A table that can change, as one query sees it, however often the query names it.
#[derive(Debug)]
pub(super) struct Pinned {
    pub table: Arc<dyn SnapshotSource>,
    pub first_read: OnceCell<Arc<Snapshot>>,
}

#[async_trait]
impl SnapshotSource for Pinned {
    fn is_versioned(&self) -> bool {
        self.table.is_versioned()
    }

    fn can_change(&self) -> bool {
        self.table.can_change()
    }

    fn range_indexes(&self) -> &RangeIndexes {
        self.table.range_indexes()
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        self.table.snapshot()
    }

    async fn latest(&self) -> Result<Arc<Snapshot>> {
        self.first_read.get_or_try_init(|| self.table.latest()).await.cloned()
    }

    async fn later_than(&self, time: Option<Tick>) -> Result<Arc<Snapshot>> {
        self.table.later_than(time).await
    }
}
