//! What a table holds beside its rows when it is a materialized view, and what views ask of tables.

use std::any::Any;
use std::sync::{Arc, Mutex};

use datafusion::common::{Result, internal_datafusion_err, plan_err};
use datafusion::execution::memory_pool::MemoryPool;
use datafusion_bitemporal_table::{HashIndex, IndexKey, Snapshot, SnapshotSource, lock};

use super::LiveTable;
use crate::storage::{TableIdentity, ViewProgress};

#[derive(Debug)]
pub(crate) struct ViewState {
    /// The `CREATE MATERIALIZED VIEW` that made it.
    pub statement: String,
    /// That of the published rows. A stored view has it in its manifest instead.
    progress: Mutex<Option<ViewProgress>>,
    /// The tables in memory that the last refresh met.
    pub known_tables: Mutex<Vec<KnownTable>>,
    indexes: Mutex<Vec<KeptIndex>>,
}

/// The ID that a view has given to a table in memory, which it knows by the addresses of its parts.
#[derive(Clone, Debug)]
pub(crate) struct KnownTable {
    pub id: String,
    pub addresses: Vec<usize>,
    /// Weak pointers to the parts, so that nothing else can get their addresses.
    pub _guards: Arc<dyn Any + Send + Sync>,
}

#[derive(Debug)]
struct KeptIndex {
    /// The place of its table among the view's, or `None` for the view itself.
    table: Option<usize>,
    index: Arc<HashIndex>,
}

impl ViewState {
    pub fn new(statement: String, progress: Option<ViewProgress>) -> Self {
        let (known_tables, indexes) = Default::default();
        Self { statement, progress: progress.into(), known_tables, indexes }
    }

    pub fn progress_in_memory(&self) -> Option<ViewProgress> {
        lock(&self.progress).clone()
    }

    pub(super) fn set_progress_in_memory(&self, progress: ViewProgress) {
        *lock(&self.progress) = Some(progress);
    }

    /// Its index by `key` of the table at this place, or with `None` of its own rows.
    pub fn index(
        &self,
        table: Option<usize>,
        key: IndexKey,
        pool: &Arc<dyn MemoryPool>,
    ) -> Arc<HashIndex> {
        let mut all = lock(&self.indexes);
        if let Some(kept) = all.iter().find(|it| it.table == table && *it.index.key() == key) {
            return Arc::clone(&kept.index);
        }
        let index = Arc::new(HashIndex::new(key, pool));
        all.push(KeptIndex { table, index: Arc::clone(&index) });
        index
    }

    pub fn drop_indexes(&self) {
        lock(&self.indexes).clear();
    }
}

impl LiveTable {
    pub fn view(&self) -> Option<&ViewState> {
        self.view.get()
    }

    /// Makes a view of a table that has just been made.
    pub fn make_view(&self, view: ViewState) {
        self.view.get_or_init(|| view);
    }

    /// Refuses to change a view other than by a refresh.
    pub fn check_is_no_view(&self) -> Result<()> {
        match self.view() {
            Some(_) => plan_err!(
                "only REFRESH MATERIALIZED VIEW writes a materialized view: change its tables, or make it again with another query"
            ),
            None => Ok(()),
        }
    }

    /// What the published rows of a view are the result of.
    pub async fn view_progress(&self) -> Result<ViewProgress> {
        let progress = match &self.stored {
            Some(stored) => stored.manifest.lock().await.view.clone(),
            None => self.view().and_then(ViewState::progress_in_memory),
        };
        progress.ok_or_else(|| internal_datafusion_err!("a view has lost its progress"))
    }

    /// The table now. If it is stored, it comes with the identity of that very state.
    pub async fn latest_with_identity(&self) -> Result<(Arc<Snapshot>, Option<TableIdentity>)> {
        let table = self.latest().await?;
        let Some(stored) = &self.stored else { return Ok((table, None)) };
        let manifest = stored.manifest.lock().await;
        Ok((self.snapshot(), Some(manifest.identity())))
    }

    /// Whether its log has the entry that `identity` names. A copy that went its own way does not.
    pub async fn has_been(&self, identity: &TableIdentity) -> Result<bool> {
        match (&self.stored, identity) {
            (Some(stored), TableIdentity::Stored { sequence, id, .. }) => {
                stored.log.has_entry(*sequence, id).await
            }
            _ => Ok(false),
        }
    }
}
