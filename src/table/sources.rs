//! The sources that are not a table's own commits: a loaded table, and any table within one statement.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::{Result, internal_err, plan_err};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::{RangeIndexes, Snapshot, SnapshotSource};
use tokio::sync::OnceCell;

use crate::live::SqlTransaction;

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

/// A table that can change, as one statement sees it.
#[derive(Debug)]
pub(super) struct StatementSource {
    table: Arc<dyn SnapshotSource>,
    /// Set if the statement names the table more than once.
    first_read: Option<OnceCell<Arc<Snapshot>>>,
    transaction: Option<Arc<SqlTransaction>>,
    own_indexes: Option<Arc<RangeIndexes>>,
}

impl StatementSource {
    pub fn new(
        table: Arc<dyn SnapshotSource>,
        is_repeated: bool,
        transaction: Option<Arc<SqlTransaction>>,
    ) -> Self {
        let own_indexes = transaction.as_ref().and_then(|it| it.view_of(&table)?.indexes);
        Self { table, first_read: is_repeated.then(OnceCell::new), transaction, own_indexes }
    }

    async fn read(&self) -> Result<Arc<Snapshot>> {
        match &self.transaction {
            Some(transaction) => transaction.read(&self.table).await,
            None => self.table.latest().await,
        }
    }
}

#[async_trait]
impl SnapshotSource for StatementSource {
    fn is_versioned(&self) -> bool {
        self.table.is_versioned()
    }

    fn can_change(&self) -> bool {
        true
    }

    fn range_indexes(&self) -> &RangeIndexes {
        self.own_indexes.as_deref().unwrap_or(self.table.range_indexes())
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        let view = self.transaction.as_ref().and_then(|it| it.view_of(&self.table));
        view.map_or_else(|| self.table.snapshot(), |view| view.snapshot)
    }

    async fn latest(&self) -> Result<Arc<Snapshot>> {
        match &self.first_read {
            Some(first_read) => first_read.get_or_try_init(|| self.read()).await.cloned(),
            None => self.read().await,
        }
    }

    async fn later_than(&self, time: Option<Tick>) -> Result<Arc<Snapshot>> {
        if self.transaction.is_some() {
            return plan_err!(
                "a transaction sees no later commit, so follow cannot run in one: COMMIT or ROLLBACK first"
            );
        }
        self.table.later_than(time).await
    }
}
