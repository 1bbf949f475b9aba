//! The sources that are not a table's own commits: a loaded table, and any table within one statement.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result, internal_err, plan_datafusion_err, plan_err};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::{CommitState, Layout, RangeIndexes, Snapshot, SnapshotSource};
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
pub(crate) struct StatementSource {
    table: Arc<dyn SnapshotSource>,
    /// What the statement was planned for.
    layouts: Vec<Arc<Layout>>,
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
        let layouts = table.snapshot().layouts();
        Self {
            table,
            layouts,
            first_read: is_repeated.then(OnceCell::new),
            transaction,
            own_indexes,
        }
    }

    /// `table`, as it was at `snapshot`.
    pub fn at(table: Arc<dyn SnapshotSource>, snapshot: Arc<Snapshot>) -> Self {
        let (layouts, first_read) = (snapshot.layouts(), Some(OnceCell::from(snapshot)));
        Self { table, layouts, first_read, transaction: None, own_indexes: None }
    }

    async fn read(&self) -> Result<Arc<Snapshot>> {
        let table = match &self.transaction {
            Some(transaction) => transaction.read(&self.table).await?,
            None => self.table.latest().await?,
        };
        check_columns(table, &self.layouts[0])
    }
}

pub(super) fn changed_columns() -> DataFusionError {
    plan_datafusion_err!(
        "ALTER TABLE has changed the columns of a table since this was planned: run the SQL again, after making again \
         any view, prepared statement or transaction that it uses"
    )
}

/// `table`, if it still has the columns that were `planned` for.
pub(crate) fn check_columns(table: Arc<Snapshot>, planned: &Layout) -> Result<Arc<Snapshot>> {
    if table.layout().stored == planned.stored { Ok(table) } else { Err(changed_columns()) }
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
        let table = view.map_or_else(|| self.table.snapshot(), |view| view.snapshot);
        // Planning goes on with the columns that it began with, and reading then fails.
        check_columns(table, &self.layouts[0])
            .unwrap_or_else(|_| Arc::new(Snapshot::new(&self.layouts, &[], CommitState::default())))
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
        check_columns(self.table.later_than(time).await?, &self.layouts[0])
    }
}
