//! A transaction of several SQL statements, by optimistic concurrency control.
//!
//! It reads one snapshot of each table, and keeps its writes in memory. It takes no lock and writes no
//! file until `COMMIT`, which fails if the written table has changed since it was first read.

use std::any::Any;
use std::sync::{Arc, Mutex};

use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::{Result, config_err, plan_err};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::{RangeIndexes, Snapshot, SnapshotSource, lock};
use datafusion_bitemporal_udtf::CommitTime;

use super::{LiveTable, Transaction, WriteSet, applied};
use crate::memory::reserve;
use crate::storage::WriteConflict;

#[derive(Debug)]
pub(crate) struct SqlTransaction {
    /// The tables that it has read, until it ends.
    views: Mutex<Option<Vec<TableView>>>,
    /// Held for the whole of a statement that writes.
    written: tokio::sync::Mutex<Option<WrittenTable>>,
}

/// A table as one transaction sees it.
#[derive(Clone, Debug)]
pub(crate) struct TableView {
    table: Arc<dyn SnapshotSource>,
    pub snapshot: Arc<Snapshot>,
    /// Set once it has written the table, since the shared indexes must not take in its rows.
    pub indexes: Option<Arc<RangeIndexes>>,
}

#[derive(Debug)]
struct WrittenTable {
    table: Arc<LiveTable>,
    writes: WriteSet,
    /// The system time that its own statements see. `COMMIT` takes a new one.
    time: Option<Tick>,
    /// What its view holds beyond the table.
    memory: MemoryReservation,
}

/// One statement's changes, which join the transaction whole or not at all.
pub(crate) struct StatementWrites<'a> {
    transaction: &'a SqlTransaction,
    written: tokio::sync::MutexGuard<'a, Option<WrittenTable>>,
    table: Arc<LiveTable>,
    pub writes: WriteSet,
}

/// A transaction that has ended, and whose writes are yet to be committed.
pub(crate) struct EndedTransaction(Option<WrittenTable>);

impl SqlTransaction {
    /// Opens one in the session with these `options`.
    pub fn begin(options: &mut ConfigOptions) {
        let transaction = Self { views: Mutex::new(Some(Vec::new())), written: Default::default() };
        options.extensions.insert(SessionTransaction(Some(Arc::new(transaction))));
    }

    /// The transaction that the session had when these `options` were copied. It may have ended since.
    pub fn of(options: &ConfigOptions) -> Option<Arc<Self>> {
        options.extensions.get::<SessionTransaction>()?.0.clone()
    }

    /// The session's transaction, if it is open.
    pub fn open_in(options: &ConfigOptions) -> Option<Arc<Self>> {
        Self::of(options).filter(|it| lock(&it.views).is_some())
    }

    /// Leaves the session with these `options` outside any transaction.
    pub fn leave(options: &mut ConfigOptions) {
        options.extensions.insert(SessionTransaction(None));
    }

    /// Fails if the session has an open transaction, which could not undo `statement`.
    pub fn refuse(options: &ConfigOptions, statement: &str) -> Result<()> {
        match Self::open_in(options) {
            Some(_) => plan_err!(
                "{statement} cannot be rolled back, so it cannot run in a transaction: COMMIT or ROLLBACK first"
            ),
            None => Ok(()),
        }
    }

    /// What it has seen of `table`, if it has read that.
    pub fn view_of(&self, table: &Arc<dyn SnapshotSource>) -> Option<TableView> {
        lock(&self.views).iter().flatten().find(|view| Arc::ptr_eq(&view.table, table)).cloned()
    }

    /// `table` as it was when first read, with the transaction's own writes.
    pub async fn read(&self, table: &Arc<dyn SnapshotSource>) -> Result<Arc<Snapshot>> {
        if let Some(view) = self.view_of(table) {
            return Ok(view.snapshot);
        }
        let snapshot = table.latest().await?;
        // Of two statements that come at once, the first in the list decides.
        let view =
            TableView { table: Arc::clone(table), snapshot: Arc::clone(&snapshot), indexes: None };
        lock(&self.views).iter_mut().for_each(|views| views.push(view.clone()));
        Ok(self.view_of(table).map_or(snapshot, |view| view.snapshot))
    }

    /// Starts a statement that writes `table`.
    pub async fn statement(&self, table: &Arc<LiveTable>) -> Result<StatementWrites<'_>> {
        let written = self.written.lock().await;
        if lock(&self.views).is_none() {
            return plan_err!(
                "this write was planned in a transaction that has ended: run its SQL again"
            );
        }
        if written.as_ref().is_some_and(|it| !Arc::ptr_eq(&it.table, table)) {
            return plan_err!(
                "a transaction writes one table, and this one has written another. It is still open: COMMIT or ROLLBACK first"
            );
        }
        let base = self.read(&(Arc::clone(table) as _)).await?;
        let writes = WriteSet::new(base, table.memory.new_empty());
        Ok(StatementWrites { transaction: self, written, table: Arc::clone(table), writes })
    }

    /// Ends it with no commit.
    pub async fn roll_back(&self) {
        let mut written = self.written.lock().await;
        lock(&self.views).take();
        written.take();
    }

    /// Ends it for a commit, unless the time in `setting` is refused.
    pub async fn end(&self, setting: &CommitTime) -> Result<EndedTransaction> {
        let mut written = self.written.lock().await;
        if let Some(written) = written.as_mut() {
            let time = written.writes.time_as_set(setting);
            written.time = time.map_err(|error| error.context("the transaction is still open"))?;
        }
        lock(&self.views).take();
        Ok(EndedTransaction(written.take()))
    }
}

impl Drop for SqlTransaction {
    fn drop(&mut self) {
        if self.written.get_mut().is_some() {
            log::warn!(
                "a transaction was left open, and its writes are rolled back: end it with COMMIT to keep them"
            );
        }
    }
}

impl StatementWrites<'_> {
    /// Checks the changes, and lets the transaction's later statements see them.
    pub async fn finish(self, setting: &CommitTime) -> Result<()> {
        let Self { transaction, mut written, table, writes } = self;
        if writes.is_empty() {
            return Ok(());
        }
        let (base, time) = match written.as_ref() {
            Some(written) => (Arc::clone(written.writes.base()), written.time),
            None => (Arc::clone(writes.base()), writes.time_as_set(setting)?),
        };
        // A row of its own that is closed again would have an empty period, which an index cannot be given.
        let (mut changes, first_own) = (writes.changes(time)?, base.commit_state().next_row_id);
        let own =
            changes.ends.split_off(changes.ends.partition_point(|end| end.row_id < first_own));
        changes.removed.extend(own.iter().map(|end| end.row_id));
        changes.commit_state.deleted_rows += own.len() as u64;
        let (mut snapshot, _) = applied(writes.base(), changes).await?;
        let memory = table.memory.new_empty();
        reserve(&memory, snapshot.bytes().saturating_sub(base.bytes()))?;

        let written = match written.as_mut() {
            Some(written) => {
                written.writes.append(writes);
                written.memory = memory;
                written
            }
            None => {
                written.insert(WrittenTable { table: Arc::clone(&table), writes, time, memory })
            }
        };
        if let Some(cache) = table.stored.as_ref().and_then(|stored| stored.cache.as_ref()) {
            snapshot =
                Arc::new(base.with_uncommitted(&written.writes.changes(time)?, &cache.cache));
        }
        let indexes = Some(Arc::new(table.indexes.private_to(&base)));
        let view = TableView { table, snapshot, indexes };
        if let Some(views) = lock(&transaction.views).as_mut() {
            views.retain(|other| !Arc::ptr_eq(&other.table, &view.table));
            views.push(view);
        }
        Ok(())
    }
}

impl EndedTransaction {
    pub async fn commit(self, setting: &CommitTime) -> Result<()> {
        let Some(WrittenTable { table, writes, time, memory }) = self.0 else { return Ok(()) };
        drop(memory);
        let mut transaction = Transaction::begin(Arc::clone(&table)).await?;
        let conflict =
            || table.stored.as_ref().map_or_else(WriteConflict::in_memory, |it| it.log.conflict());
        transaction.writes = writes.rebased(transaction.writes.base()).ok_or_else(conflict)?;
        transaction.finish(time).await?;
        if time.is_some() {
            setting.use_up();
        }
        Ok(())
    }
}

/// Carries a transaction in a session's options, which are all that an analyzer rule is given.
#[derive(Clone, Debug)]
struct SessionTransaction(Option<Arc<SqlTransaction>>);

impl ConfigExtension for SessionTransaction {
    const PREFIX: &'static str = "bitemporal_transaction";
}

impl ExtensionOptions for SessionTransaction {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, _: &str, _: &str) -> Result<()> {
        config_err!("a transaction has no settings: use BEGIN, COMMIT and ROLLBACK")
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        Vec::new()
    }
}
