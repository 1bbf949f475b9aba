//! Reads some columns of one file of a stored table, as of one commit.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, BooleanArray};
use arrow::compute::nullif;
use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion_bitemporal_index::OPEN;
use datafusion_bitemporal_table::{
    Cached, IndexFile, Layout, PartitionCache, PartitionReader, RowEnd, Rows, is_small, lock,
};

use super::column_history::ColumnHistory;
use super::entry::DataFile;
use super::files::TableColumns;
use super::{Commit, Log, Manifest, RowFile};

/// What the readers of all of a stored table's partitions share.
#[derive(Debug)]
pub(crate) struct StoredTable {
    log: Log,
    layout: Arc<Layout>,
    columns: ColumnHistory,
    cache: Arc<PartitionCache>,
    /// Each file of ends, by its path. One is locked while it is read.
    ends: Mutex<HashMap<String, Arc<CachedEnds>>>,
}

type CachedEnds = tokio::sync::Mutex<Cached<Arc<[RowEnd]>>>;

impl StoredTable {
    pub fn new(
        log: Log,
        layout: &Arc<Layout>,
        commit: &Commit,
        cache: &Arc<PartitionCache>,
    ) -> Self {
        let (layout, columns) = (Arc::clone(layout), commit.columns.clone());
        Self { log, layout, columns, cache: Arc::clone(cache), ends: Mutex::default() }
    }

    /// Whether it reads what `layout` describes at `commit`. The table may have been altered, or its
    /// folder given to another.
    pub fn has_layout(&self, layout: &Layout, commit: &Commit) -> bool {
        let system = |layout: &Layout| {
            layout.periods.system.as_ref().map(|it| (it.columns, it.open_from(), it.inclusive_end))
        };
        self.columns == commit.columns
            && self.layout.stored == layout.stored
            && system(&self.layout) == system(layout)
    }

    /// Lets go of the files of ends that `commit` does not list.
    pub fn keep_only(&self, commit: &Commit) {
        let listed: HashSet<_> = commit.ends.iter().map(|file| &file.path).collect();
        lock(&self.ends).retain(|path, _| listed.contains(path));
    }

    pub fn reader(
        self: &Arc<Self>,
        commit: &Arc<Commit>,
        rows: &RowFile,
    ) -> Box<dyn PartitionReader> {
        Box::new(RowFileReader {
            table: Arc::clone(self),
            commit: Arc::clone(commit),
            rows: rows.clone(),
        })
    }

    /// The ends in `files` of the rows from the first of `ids` up to the second, in order.
    async fn ends(&self, files: Vec<&DataFile>, [first, end]: [u64; 2]) -> Result<Vec<RowEnd>> {
        let mut found = Vec::new();
        for file in files {
            let place = Arc::clone(lock(&self.ends).entry(file.path.clone()).or_default());
            let place = place.lock().await;
            let all = match self.cache.get(&place) {
                Some(all) => all,
                None => {
                    let all: Arc<[_]> = self.log.folder.read_ends(&self.layout, file).await?.into();
                    self.cache.put(&place, Arc::clone(&all), size_of_val(&*all));
                    all
                }
            };
            let [first, end] = [first, end].map(|id| all.partition_point(|it| it.row_id < id));
            found.extend_from_slice(&all[first..end]);
        }
        found.sort();
        found.dedup();
        Ok(found)
    }
}

#[derive(Debug)]
struct RowFileReader {
    table: Arc<StoredTable>,
    commit: Arc<Commit>,
    rows: RowFile,
}

impl RowFileReader {
    /// A file of rows has every end that was set before it was written.
    fn later_ends(&self) -> impl Iterator<Item = &DataFile> {
        self.commit.ends.iter().filter(|file| file.may_follow(&self.rows.file))
    }

    /// Its rows as of its commit, from the files of a later one.
    async fn rows_from(&self, later: &Manifest) -> Result<Rows> {
        let (StoredTable { log, layout, .. }, [first, end]) = (self.table.as_ref(), self.rows.ids);
        let mut pieces = Vec::new();
        let holding: Vec<_> =
            later.row_files().filter(|it| it.ids[0] < end && first < it.ids[1]).collect();
        for RowFile { file, .. } in holding {
            let columns =
                TableColumns { layout, history: &later.table.columns, as_of: self.commit.sequence };
            let rows = log.folder.read_rows(columns, &file).await?;
            pieces.extend(
                Some(rows.slice(rows.before(first)..rows.before(end))).filter(|it| !it.is_empty()),
            );
        }
        let whole = Some(pieces).filter(|it| !it.is_empty()).and_then(|it| Rows::join(it).pop());
        let Some(rows) = whole.filter(|rows| rows.len() == self.rows.file.rows) else {
            return exec_err!(
                "rows were removed from the table at '{}' while it was being read: run the query again, or in a transaction ROLLBACK and BEGIN again",
                log.folder.location
            );
        };
        let Some(system) = &layout.periods.system else { return Ok(rows) };
        let rows = rows.with_ends(
            &self.table.ends(later.ends.iter().collect(), self.rows.ids).await?,
            system,
        )?;
        let periods = system.read(&rows.batch, |_| Ok(()))?.into_iter();
        let is_later =
            periods.map(|it| it.to != OPEN && Some(it.to) > self.commit.commit_state.last_commit);
        let reopened = nullif(
            rows.batch.column(system.columns[1]),
            &BooleanArray::from(is_later.collect::<Vec<_>>()),
        )?;
        rows.with_column(system.columns[1], reopened)
    }
}

#[async_trait]
impl PartitionReader for RowFileReader {
    async fn columns(&self, columns: &[usize]) -> Result<Vec<ArrayRef>> {
        let StoredTable { log, layout, columns: history, .. } = self.table.as_ref();
        let table = TableColumns { layout, history, as_of: self.commit.sequence };
        log.folder.read_columns(table, &self.rows.file, columns).await
    }

    fn index_file(&self, period: usize) -> Option<IndexFile> {
        let file = &self.rows.file;
        (!is_small(file.rows, &self.table.layout))
            .then(|| self.table.log.folder.index_of(file, period))
    }

    async fn is_removed(&self) -> bool {
        !self.table.log.folder.has(&self.rows.file.path).await.unwrap_or(false)
    }

    fn ends_version(&self) -> Option<u64> {
        self.later_ends().next().map(|_| self.commit.sequence)
    }

    async fn ends(&self) -> Result<Vec<RowEnd>> {
        self.table.ends(self.later_ends().collect(), self.rows.ids).await
    }

    async fn recover(&self, mut error: DataFusionError) -> Result<Rows> {
        let (log, Commit { sequence, id, url, .. }) = (&self.table.log, self.commit.as_ref());
        if !log.has_entry(*sequence, id).await? {
            return exec_err!(
                "the table at '{url}' has been removed or replaced, or is not on this machine: open it again, and on \
                 a cluster, give every machine the same files at the same paths"
            );
        }
        let mut used: Vec<_> =
            self.later_ends().chain([&self.rows.file]).map(|it| it.path.clone()).collect();
        loop {
            let latest = log.last_manifest().await?;
            let listed: HashSet<_> = latest.paths().collect();
            if used.iter().all(|path| listed.contains(path.as_str())) {
                return Err(error);
            }
            used = listed.into_iter().map(str::to_owned).collect();
            match self.rows_from(&latest).await {
                Ok(rows) => return Ok(rows),
                Err(next) => error = next,
            }
        }
    }
}
