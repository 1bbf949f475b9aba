//! A stored table as files of rows, each of which loads apart from the rest.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion_bitemporal_table::{CommitState, Layout, PartitionMetadata};
use serde::{Deserialize, Serialize};

use super::column_history::ColumnHistory;
use super::entry::{DataFile, StoredCommitState};
use super::{Log, Manifest};

/// A stored table at one commit, as its log describes it.
#[derive(Debug)]
pub(crate) struct StoredMetadata {
    log: Arc<Log>,
    manifest: Manifest,
    pub layouts: Vec<Arc<Layout>>,
}

/// A file of rows, which makes one partition. It never changes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RowFile {
    pub(super) file: DataFile,
    /// Its first row's ID, and that of the next file's.
    pub(super) ids: [u64; 2],
}

/// What a reader needs beside the files of rows, to see them as of one commit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Commit {
    pub(super) url: String,
    pub(super) sequence: u64,
    /// The ID of its entry in the log.
    pub(super) id: String,
    pub(super) ends: Vec<DataFile>,
    pub(super) columns: ColumnHistory,
    /// The table's commit state.
    #[serde(with = "StoredCommitState")]
    pub commit_state: CommitState,
}

impl Manifest {
    pub(super) fn row_files(&self) -> impl Iterator<Item = RowFile> {
        let ends = self
            .rows
            .iter()
            .skip(1)
            .map(|next| next.first_row_id)
            .chain([self.commit_state.next_row_id]);
        self.rows
            .iter()
            .zip(ends)
            .map(|(own, end)| RowFile { file: own.file.clone(), ids: [own.first_row_id, end] })
    }
}

impl Log {
    /// The commit of `manifest`, and its files of rows in order of row ID.
    pub fn files_of(&self, manifest: &Manifest) -> Result<(Commit, Vec<RowFile>)> {
        let Manifest { sequence, id, ends, commit_state, .. } = manifest.clone();
        let files: Vec<_> = manifest.row_files().collect();
        let fits = |it: &RowFile| {
            it.file.rows > 0 && it.ids[1].saturating_sub(it.ids[0]) >= it.file.rows as u64
        };
        let rows: u64 = files.iter().map(|it| it.file.rows as u64).sum();
        if rows + commit_state.deleted_rows != commit_state.next_row_id || !files.iter().all(fits) {
            return Err(self.folder.damaged("the log", "does not account for every row"));
        }
        let (url, columns) = (self.folder.url.clone(), manifest.table.columns.clone());
        Ok((Commit { url, sequence, id, ends, columns, commit_state }, files))
    }
}

impl StoredMetadata {
    /// The table at `location` now.
    pub async fn open(session: &dyn Session, location: &str) -> Result<Self> {
        let log = Arc::new(Log::at(session, location)?);
        let (manifest, layouts) = log.with_layouts(log.last_manifest().await?).await?;
        Ok(Self { log, manifest, layouts })
    }

    /// The table now, if that is at a later commit.
    pub async fn newer(&self) -> Result<Option<Self>> {
        let log = Arc::clone(&self.log);
        let (manifest, layouts) = log.layouts_since(&self.manifest, self.layouts.clone()).await?;
        Ok((manifest.sequence > self.manifest.sequence).then_some(Self { log, manifest, layouts }))
    }

    pub fn files(&self) -> Result<(Commit, Vec<RowFile>)> {
        self.log.files_of(&self.manifest)
    }
}

impl RowFile {
    /// Its name in the table's folder.
    pub(crate) fn name(&self) -> &str {
        &self.file.path
    }

    /// What the log says of it. The log holds no values, so that has no bounds.
    pub(crate) fn metadata(&self, layout: &Layout) -> PartitionMetadata {
        let DataFile { rows, bytes, .. } = self.file;
        let bytes = bytes.max(rows * layout.stored.fields().len() * size_of::<u64>());
        PartitionMetadata {
            rows,
            bytes,
            ids: self.ids[0]..self.ids[1],
            ..PartitionMetadata::default()
        }
    }
}

impl Commit {
    /// Where the table's folder is.
    pub(crate) fn url(&self) -> &str {
        &self.url
    }
}
