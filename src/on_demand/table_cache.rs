//! Makes snapshots of a table on demand, which share what has been read of the files that they share.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard};

use datafusion::catalog::Session;
use datafusion::common::{Result, internal_err};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion_bitemporal_table::{
    CachedParts, FilePartition, Layout, PartitionCache, Snapshot, lock,
};

use super::table_partitions::{Files, LoadSpec, PartitionName, PartitionSource, TablePartitions};
use crate::load::ParquetTable;
use crate::storage::{Folder, Log, StoredTable};

/// A session that reads files as `session` does. That one would keep its catalog, and so any table
/// that held it, alive for ever.
pub fn without_catalog(session: &dyn Session) -> SessionState {
    let builder = SessionStateBuilder::new()
        .with_config(session.config().clone())
        .with_runtime_env(Arc::clone(session.runtime_env()));
    builder.with_table_options(session.table_options().clone()).build()
}

/// What one process keeps of one table on demand.
#[derive(Debug)]
pub struct TableCache {
    pub(super) session: SessionState,
    pub(crate) cache: Arc<PartitionCache>,
    index_folder: Option<Arc<Folder>>,
    known: Mutex<KnownFiles>,
}

#[derive(Debug, Default)]
struct KnownFiles {
    parquet: Option<Arc<ParquetTable>>,
    stored: Option<Arc<StoredTable>>,
    partitions: HashMap<PartitionName, (PartitionSource, Arc<CachedParts>)>,
}

impl TableCache {
    /// An empty cache. The indexes of a user's Parquet files are saved in `index_location`, if that is given.
    pub fn new(session: &dyn Session, index_location: Option<&str>) -> Result<Self> {
        Ok(Self {
            session: without_catalog(session),
            cache: Arc::new(PartitionCache::new(&session.runtime_env().memory_pool)),
            index_folder: index_location
                .map(|it| Folder::at(session, it).map(Arc::new))
                .transpose()?,
            known: Mutex::default(),
        })
    }

    fn known(&self) -> MutexGuard<'_, KnownFiles> {
        lock(&self.known)
    }

    /// Lets go of every partition but those that the table has now.
    pub fn keep_only(&self, current: &[PartitionName]) {
        let current: HashSet<_> = current.iter().collect();
        self.known().partitions.retain(|name, _| current.contains(name));
    }

    /// The whole of `table`, whose earlier files are let go of.
    pub(crate) fn advance_to(&self, table: &TablePartitions) -> Result<Arc<Snapshot>> {
        self.keep_only(&table.all.iter().map(PartitionSource::name).collect::<Vec<_>>());
        self.snapshot(&table.spec, &table.all)
    }

    /// A table of just the partitions in `sources`, which are in order of row ID.
    pub fn snapshot(&self, spec: &LoadSpec, sources: &[PartitionSource]) -> Result<Arc<Snapshot>> {
        let known = &mut *self.known();
        match &spec.files {
            Files::Parquet(files) if known.parquet.as_ref().is_none_or(|it| it.files != *files) => {
                let table = ParquetTable::new(
                    &self.session,
                    files,
                    &spec.layouts,
                    self.index_folder.clone(),
                )?;
                known.parquet = Some(Arc::new(table));
            }
            Files::Parquet(_) => {}
            Files::Stored(commit) => {
                match known.stored.as_ref().filter(|it| it.has_layout(&spec.layouts[0], commit)) {
                    Some(table) => table.keep_only(commit),
                    None => {
                        let log = Log::at(&self.session, commit.url())?;
                        known.stored = Some(Arc::new(StoredTable::new(
                            log,
                            &spec.layouts[0],
                            commit,
                            &self.cache,
                        )));
                        // They hold columns by place.
                        known.partitions.clear();
                    }
                }
            }
        }
        let layouts: Arc<[Arc<Layout>]> = spec.layouts.as_slice().into();
        let partition = |source: &PartitionSource| {
            let (metadata, reader) = match (source, &spec.files, &known.parquet, &known.stored) {
                (PartitionSource::RowGroups(groups), _, Some(table), _) => {
                    (groups.metadata.clone(), table.reader(groups))
                }
                (PartitionSource::RowFile(file), Files::Stored(commit), _, Some(table)) => {
                    (file.metadata(&layouts[0]), table.reader(commit, file))
                }
                _ => return internal_err!("a partition is not of its table's kind"),
            };
            let new = || (source.clone(), Arc::new(CachedParts::new(&layouts)));
            let entry = known.partitions.entry(source.name()).or_insert_with(new);
            if entry.0 != *source {
                *entry = new();
            }
            let (parts, cache) = (Arc::clone(&entry.1), Arc::clone(&self.cache));
            Ok(Arc::new(FilePartition {
                metadata,
                layouts: Arc::clone(&layouts),
                reader,
                parts,
                cache,
            }))
        };
        let partitions = sources.iter().map(partition).collect::<Result<_>>()?;
        Ok(Arc::new(Snapshot::on_demand(&spec.layouts, partitions, spec.files.commit_state())))
    }
}
