//! A stored table as files of rows, each of which loads apart from the rest.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::{Result, exec_err};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_table::{CommitState, Layout, RowEnd, Rows, batch_bytes};
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use super::entry::{DataFile, StoredCommitState};
use super::reading::with_ends;
use super::{Log, Manifest};
use crate::memory::reserve;

/// A stored table at one commit, as its log describes it.
#[derive(Debug)]
pub struct StoredMetadata {
    log: Arc<Log>,
    manifest: Manifest,
    /// What the columns mean.
    pub layouts: Vec<Arc<Layout>>,
}

/// A file of rows, which makes one partition. It never changes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RowFile(DataFile);

/// What a reader needs beside the files of rows, to see them as of one commit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Commit {
    url: String,
    sequence: u64,
    ends: Vec<DataFile>,
    /// The table's commit state.
    #[serde(with = "StoredCommitState")]
    pub commit_state: CommitState,
}

impl StoredMetadata {
    /// The table at `location` now.
    pub async fn open(session: &dyn Session, location: &str) -> Result<Self> {
        let log = Arc::new(Log::at(session, location)?);
        let manifest = log.last_manifest().await?;
        Ok(Self { layouts: log.layouts(&manifest).await?, log, manifest })
    }

    /// The table now, if that is at a later commit.
    pub async fn newer(&self) -> Result<Option<Self>> {
        let manifest = self.log.manifest_since(&self.manifest).await?;
        let (log, layouts) = (Arc::clone(&self.log), self.layouts.clone());
        Ok((manifest.sequence > self.manifest.sequence).then_some(Self { log, manifest, layouts }))
    }

    /// The files of rows, in order of row ID.
    pub fn partitions(&self) -> Vec<RowFile> {
        self.manifest.rows.iter().map(|rows| RowFile(rows.file.clone())).collect()
    }

    /// The commit as of which the files of rows are to be read.
    pub fn commit(&self) -> Commit {
        let Manifest { sequence, ends, commit_state, .. } = self.manifest.clone();
        Commit { url: self.log.folder.url.clone(), sequence, ends, commit_state }
    }
}

impl RowFile {
    /// Its name in the table's folder.
    pub fn name(&self) -> &str {
        &self.0.path
    }
}

impl Commit {
    /// Where the table's folder is.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Whether it comes after `other`.
    pub fn follows(&self, other: &Self) -> bool {
        self.sequence > other.sequence
    }
}

/// Reads partitions as they are at one commit, and each file of ends once for them all.
#[derive(Debug)]
pub struct CommitReader {
    log: Log,
    commit: Arc<Commit>,
    ends: Vec<OnceCell<Vec<RowEnd>>>,
    memory: MemoryReservation,
}

impl CommitReader {
    /// A reader for one commit. `memory` counts the ends that it reads.
    pub fn new(
        session: &dyn Session,
        commit: Arc<Commit>,
        memory: MemoryReservation,
    ) -> Result<Self> {
        let ends = commit.ends.iter().map(|_| OnceCell::new()).collect();
        Ok(Self { log: Log::at(session, &commit.url)?, commit, ends, memory })
    }

    /// One partition's rows, which `memory` grows to count.
    pub async fn rows(
        &self,
        layout: &Layout,
        file: &RowFile,
        memory: &MemoryReservation,
    ) -> Result<Rows> {
        let rows = self.unless_replaced(self.log.folder.read_rows(layout, &file.0).await).await?;
        reserve(memory, batch_bytes(&rows.batch))?;
        let ends = self.ends(layout, [0, rows.len() - 1].map(|row| rows.id(row)), None).await?;
        with_ends(&rows, &ends, layout.system_period()?)
    }

    /// The ends of the rows with IDs from the first of `ids` to the last, in order. Those that
    /// `known` had are left out.
    pub async fn ends(
        &self,
        layout: &Layout,
        ids: [u64; 2],
        known: Option<&Commit>,
    ) -> Result<Vec<RowEnd>> {
        let mut found = Vec::new();
        for (file, cell) in self.commit.ends.iter().zip(&self.ends) {
            if known.is_some_and(|known| known.ends.contains(file)) {
                continue;
            }
            let read = || async {
                let ends =
                    self.unless_replaced(self.log.folder.read_ends(layout, file).await).await?;
                reserve(&self.memory, size_of_val(ends.as_slice())).map(|()| ends)
            };
            let ends = cell.get_or_try_init(read).await?;
            let from_first = &ends[ends.partition_point(|end| end.row_id < ids[0])..];
            found.extend(from_first.iter().take_while(|end| end.row_id <= ids[1]));
        }
        found.retain(|end: &RowEnd| {
            Some(end.time) > known.and_then(|it| it.commit_state.last_commit)
        });
        found.sort();
        found.dedup();
        Ok(found)
    }

    /// The outcome of `read`, unless a compaction has replaced the file, which is no sign of damage.
    async fn unless_replaced<T>(&self, read: Result<T>) -> Result<T> {
        if read.is_ok() {
            read
        } else if self.log.has(self.commit.sequence + 1).await? {
            exec_err!(
                "the table at '{}' changed while it was being read: run the query again",
                self.commit.url
            )
        } else if !self.log.has(self.commit.sequence).await? {
            exec_err!(
                "there is no such table at '{}' here: give every machine the same files at the same paths",
                self.commit.url
            )
        } else {
            read
        }
    }
}
