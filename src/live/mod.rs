//! A table that commits change.
//!
//! A writer builds the next snapshot beside the last, stores the change, and then publishes the
//! snapshot. A reader takes whichever is published.

mod alter;
mod checks;
mod clock;
mod defaults;
mod maintenance;
mod sql_transaction;
mod transaction;
mod view_state;
mod write_set;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use datafusion::catalog::{MemoryCatalogProviderList, Session};
use datafusion::common::{Result, plan_err};
use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::{OPEN, Tick};
use datafusion_bitemporal_table::{Changes, CommitState, RangeIndexes, Snapshot, SnapshotSource};
use tokio::sync::{Mutex, watch};

pub(crate) use alter::ColumnChange;
pub(crate) use checks::{check_unique, conform, user_columns};
pub(crate) use clock::commit_time;
pub(crate) use defaults::{ColumnDefault, Defaults};
pub(crate) use sql_transaction::SqlTransaction;
pub use transaction::Transaction;
pub(crate) use view_state::{KnownTable, ViewState};
pub(crate) use write_set::WriteSet;

use crate::memory::{blocking, reserve};
use crate::on_demand::{TableCache, TablePartitions};
use crate::storage::{CompactionScope, Definition, Log, Manifest, ViewProgress};

/// How often a follower looks for other processes' commits.
const POLL: Duration = Duration::from_millis(200);

/// A commit that touches up to this many rows takes a millisecond or so, too little to be worth a
/// hop to another thread.
const QUICK_ROWS: usize = 1 << 13;

#[derive(Debug)]
pub(crate) struct LiveTable {
    published: watch::Sender<Arc<Snapshot>>,
    /// Held for the whole of a write, so that what it reads is what it changes.
    write_lock: Arc<Mutex<()>>,
    memory: MemoryReservation,
    indexes: RangeIndexes,
    pub defaults: Defaults,
    stored: Option<StoredLog>,
    /// Set if it is a materialized view.
    view: OnceLock<ViewState>,
}

#[derive(Debug)]
struct StoredLog {
    log: Log,
    /// The files of the published snapshot. Held while either changes.
    manifest: Mutex<Manifest>,
    /// The manifest's sequence number, for readers that must not wait for its lock.
    sequence: AtomicU64,
    /// If the table is on demand. Each snapshot is then made afresh from the files that the log lists.
    cache: Option<TableCache>,
    /// Plans the defaults that the log holds.
    session: Option<SessionState>,
}

impl LiveTable {
    fn new(snapshot: Arc<Snapshot>, memory: MemoryReservation, stored: Option<StoredLog>) -> Self {
        Self {
            published: watch::Sender::new(snapshot),
            write_lock: Arc::default(),
            memory,
            indexes: RangeIndexes::default(),
            defaults: Defaults::default(),
            stored,
            view: OnceLock::new(),
        }
    }

    fn in_folder(
        snapshot: Arc<Snapshot>,
        memory: MemoryReservation,
        mut stored: StoredLog,
    ) -> Result<Self> {
        let definition = stored.manifest.get_mut().definition().clone();
        let table = Self::new(Arc::clone(&snapshot), memory, Some(stored));
        table.take_in(&definition, &snapshot)?;
        if let Some(statement) = definition.view {
            table.make_view(ViewState::new(statement, None));
        }
        Ok(table)
    }

    /// Takes the indexes and defaults of `table` from its stored `definition`.
    fn take_in(&self, definition: &Definition, table: &Snapshot) -> Result<()> {
        let session = self.stored.as_ref().and_then(|stored| stored.session.as_ref());
        self.defaults.set(definition.defaults.clone(), session)?;
        self.indexes.set(definition.range_indexes(table.layout())?);
        Ok(())
    }

    /// Makes a loaded history writable.
    pub fn from_history(snapshot: Snapshot, memory: MemoryReservation) -> Result<Self> {
        let Some(system) = &snapshot.layout().periods.system else {
            return Ok(Self::new(Arc::new(snapshot), memory, None));
        };
        if system.types[0].data_type() != system.types[1].data_type() {
            return plan_err!(
                "a versioned table's system period needs one type, but it has {} and {}: cast one column",
                system.types[0].data_type(),
                system.types[1].data_type()
            );
        }
        let mut last_commit = None;
        for rows in snapshot.contents(0..u64::MAX) {
            let periods = system.read(&rows?.batch, |_| Ok(()))?.into_iter();
            let latest =
                periods.map(|period| if period.to == OPEN { period.from } else { period.to });
            last_commit = last_commit.max(latest.max());
        }
        let commit_state = CommitState { last_commit, ..snapshot.commit_state() };
        let snapshot = Arc::new(snapshot).after(&Changes { commit_state, ..Changes::default() })?;
        Ok(Self::new(Arc::new(snapshot), memory, None))
    }

    pub async fn create(
        session: &dyn Session,
        log: Log,
        definition: Definition,
        snapshot: Arc<Snapshot>,
        view: Option<ViewProgress>,
        memory: MemoryReservation,
    ) -> Result<Self> {
        reserve(&memory, snapshot.bytes())?;
        let manifest = log.create(definition, &snapshot, view).await?;
        Self::in_folder(snapshot, memory, StoredLog::new(session, log, manifest, None))
    }

    pub async fn open(
        session: &dyn Session,
        log: Log,
        memory: MemoryReservation,
        cache: Option<TableCache>,
    ) -> Result<Self> {
        let (manifest, snapshot) = match &cache {
            Some(cache) => {
                let (manifest, layouts) = log.with_layouts(log.last_manifest().await?).await?;
                let table = TablePartitions::of_stored(layouts, log.files_of(&manifest)?);
                (manifest, cache.advance_to(&table)?)
            }
            None => log.open(&memory).await?,
        };
        reserve(&memory, snapshot.bytes())?;
        Self::in_folder(snapshot, memory, StoredLog::new(session, log, manifest, cache))
    }

    /// What `next` needs of the pool beyond what the table has.
    fn room_for(&self, next: &Snapshot) -> Result<MemoryReservation> {
        let room = self.memory.new_empty();
        reserve(&room, next.bytes().saturating_sub(self.memory.size()))?;
        Ok(room)
    }

    fn publish(&self, next: Arc<Snapshot>, room: MemoryReservation) {
        drop(room);
        self.memory.resize(next.bytes());
        self.published.send_replace(next);
    }

    fn check_is_published(&self, base: &Arc<Snapshot>) -> Result<()> {
        match &self.stored {
            Some(stored) if !Arc::ptr_eq(base, &self.snapshot()) => Err(stored.log.conflict()),
            _ => Ok(()),
        }
    }

    /// Applies `changes`, which were worked out from `base`. The caller holds `write_lock`. A refresh
    /// gives its `progress`.
    async fn commit(
        &self,
        base: &Arc<Snapshot>,
        changes: Changes,
        progress: Option<ViewProgress>,
    ) -> Result<()> {
        let (next, changes) = applied(base, changes).await?;
        let room = self.room_for(&next)?;
        let Some(stored) = &self.stored else {
            // A writer in a loop must let its thread's other tasks run. One that is dropped here
            // has committed nothing.
            tokio::task::yield_now().await;
            if let Some((view, progress)) = self.view().zip(progress) {
                view.set_progress_in_memory(progress);
            }
            self.publish(next, room);
            return Ok(());
        };
        let mut manifest = stored.manifest.lock().await;
        self.check_is_published(base)?;
        let written = stored.log.commit(&manifest, base, &next, &changes, progress).await?;
        let next = self.advance(stored, &mut manifest, written, next, room)?;
        if changes.is_erasure() {
            // It merges no other files, and must report those that it cannot delete.
            return Ok(());
        }
        let tidied = async {
            let is_due = manifest.is_due_for_compaction();
            if is_due {
                let compact = stored.log.compact(&manifest, &next, CompactionScope::Recent).await?;
                self.advance(stored, &mut manifest, compact, next, self.memory.new_empty())?;
            }
            if is_due || !changes.removed.is_empty() {
                stored.log.delete_unlisted(&manifest).await?;
            }
            Result::<()>::Ok(())
        };
        // The commit stands either way, and a later one will try again.
        if let Err(error) = tidied.await {
            log::info!("compaction is put off: {}", error.strip_backtrace());
        }
        Ok(())
    }

    /// Publishes the table of `written`, and gives it. That is `next`, unless the table is on demand.
    fn advance(
        &self,
        stored: &StoredLog,
        manifest: &mut Manifest,
        written: Manifest,
        mut next: Arc<Snapshot>,
        room: MemoryReservation,
    ) -> Result<Arc<Snapshot>> {
        if let Some(cache) = &stored.cache {
            next = cache.advance_to(&TablePartitions::of_stored(
                next.layouts(),
                stored.log.files_of(&written)?,
            ))?;
        }
        self.publish(Arc::clone(&next), room);
        stored.advance(manifest, written);
        Ok(next)
    }

    /// Takes in what other processes have committed.
    async fn catch_up(&self, stored: &StoredLog, manifest: &mut Manifest) -> Result<Arc<Snapshot>> {
        let known = self.snapshot();
        let (latest, next) = match known.is_on_demand() {
            true => {
                let (latest, layouts) = stored.log.layouts_since(manifest, known.layouts()).await?;
                let is_same = latest.has_columns_of(manifest);
                (
                    latest,
                    if is_same {
                        known
                    } else {
                        Arc::new(Snapshot::new(&layouts, &[], known.commit_state()))
                    },
                )
            }
            false => stored.log.catch_up(manifest, known, &self.memory).await?,
        };
        if latest.sequence() == manifest.sequence() {
            return Ok(next);
        }
        self.take_in(latest.definition(), &next)?;
        let room = self.room_for(&next)?;
        self.advance(stored, manifest, latest, next, room)
    }
}

/// The table after `changes`, once its keys are checked, and those again. Of a table on
/// demand it has the new rows and few others.
async fn applied(base: &Arc<Snapshot>, changes: Changes) -> Result<(Arc<Snapshot>, Changes)> {
    let first_new = base.commit_state().next_row_id;
    if base.is_on_demand() {
        let next = base.working_set(&changes).await?;
        return blocking(move || check_unique(&next, first_new).map(|()| (next, changes))).await;
    }
    let (last, is_quick) = (Arc::clone(base), base.rows_touched_by(&changes) <= QUICK_ROWS);
    let apply = move || {
        let next = last.after(&changes)?;
        check_unique(&next, first_new)?;
        Ok((Arc::new(next), changes))
    };
    if is_quick { apply() } else { blocking(apply).await }
}

impl StoredLog {
    fn new(session: &dyn Session, log: Log, manifest: Manifest, cache: Option<TableCache>) -> Self {
        let mut session = session.as_any().downcast_ref::<SessionState>().cloned();
        // The catalog and a transaction may hold this table, which must not hold them in turn.
        if let Some(session) = &mut session {
            session.register_catalog_list(Arc::new(MemoryCatalogProviderList::new()));
            SqlTransaction::leave(session.config_mut().options_mut());
        }
        Self {
            log,
            sequence: manifest.sequence().into(),
            manifest: manifest.into(),
            cache,
            session,
        }
    }

    /// Comes after publishing, so that a reader who sees the new number gets the new snapshot.
    fn advance(&self, manifest: &mut Manifest, next: Manifest) {
        self.sequence.store(next.sequence(), Ordering::Release);
        *manifest = next;
    }
}

#[async_trait]
impl SnapshotSource for LiveTable {
    fn is_versioned(&self) -> bool {
        self.published.borrow().layout().periods.system.is_some()
    }

    fn can_change(&self) -> bool {
        true
    }

    fn range_indexes(&self) -> &RangeIndexes {
        &self.indexes
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        Arc::clone(&self.published.borrow())
    }

    async fn latest(&self) -> Result<Arc<Snapshot>> {
        match &self.stored {
            Some(stored) if stored.log.has(stored.sequence.load(Ordering::Acquire) + 1).await? => {
                self.catch_up(stored, &mut *stored.manifest.lock().await).await
            }
            _ => Ok(self.snapshot()),
        }
    }

    async fn refresh(&self) -> Result<()> {
        self.latest().await.map(drop)
    }

    async fn later_than(&self, time: Option<Tick>) -> Result<Arc<Snapshot>> {
        let mut commits = self.published.subscribe();
        loop {
            let table = self.latest().await?;
            if table.commit_state().last_commit > time {
                return Ok(table);
            }
            drop(table);
            // Neither outcome matters: the sender is ours, and the loop looks again.
            match self.stored {
                Some(_) => drop(tokio::time::timeout(POLL, commits.changed()).await),
                None => drop(commits.changed().await),
            }
        }
    }
}
