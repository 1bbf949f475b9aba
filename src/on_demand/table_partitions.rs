//! A table as partitions that any process can load.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use datafusion_bitemporal_table::{CommitState, Layout};

use crate::load::{ParquetFiles, RowGroups};
use crate::storage::{Commit, RowFile};

/// How to load any partition of a table, as one query sees it.
#[derive(Debug)]
pub struct LoadSpec {
    /// Identifies the table. Processes that read these files in this way agree on it.
    pub table: u64,
    /// What the columns mean, for each application period.
    pub layouts: Vec<Arc<Layout>>,
    /// What the files are.
    pub files: Files,
}

/// The kind of a table's files.
#[derive(Clone, Debug)]
pub enum Files {
    /// A user's own.
    Parquet(Arc<ParquetFiles>),
    /// Those of a stored table.
    Stored(Arc<Commit>),
}

/// Where one partition's rows are. If they change, so does this.
#[derive(Clone, Debug, PartialEq)]
#[expect(clippy::large_enum_variant, reason = "a table's partitions are all of one kind")]
pub enum PartitionSource {
    /// In a user's file.
    RowGroups(RowGroups),
    /// In a stored table.
    RowFile(RowFile),
}

/// Tells a table's partitions apart, and stays the same when their files change.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PartitionName {
    /// Its file.
    pub file: String,
    /// Its first row group there.
    pub first_group: usize,
}

/// A whole table.
#[derive(Debug)]
pub struct TablePartitions {
    /// How to load it.
    pub spec: Arc<LoadSpec>,
    /// Every partition, in order of row ID.
    pub all: Vec<PartitionSource>,
}

pub(super) fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

impl Files {
    /// The table's commit state.
    pub fn commit_state(&self) -> CommitState {
        match self {
            Self::Stored(commit) => commit.commit_state,
            Self::Parquet(_) => CommitState::default(),
        }
    }
}

impl PartitionSource {
    /// Its name.
    pub fn name(&self) -> PartitionName {
        match self {
            Self::RowGroups(part) => PartitionName {
                file: format!("{}{}", part.store, part.file.location),
                first_group: part.groups.start,
            },
            Self::RowFile(file) => PartitionName { file: file.name().to_owned(), first_group: 0 },
        }
    }
}

impl TablePartitions {
    pub(crate) fn of_stored(
        layouts: Vec<Arc<Layout>>,
        (commit, files): (Commit, Vec<RowFile>),
    ) -> Self {
        let spec =
            LoadSpec { table: hash(commit.url()), layouts, files: Files::Stored(Arc::new(commit)) };
        Self {
            spec: Arc::new(spec),
            all: files.into_iter().map(PartitionSource::RowFile).collect(),
        }
    }
}
