//! A table as partitions that any worker can load.

use std::sync::Arc;

use datafusion_bitemporal::internal::{Commit, ParquetFiles, RowFile, RowGroups};
use datafusion_bitemporal_table::{Layout, PartitionStats, Snapshot};

/// How to load any partition of a table, as one query sees it.
#[derive(Debug)]
pub(crate) struct LoadSpec {
    /// Identifies the table. Coordinators that read these files in this way agree on it.
    pub table: u64,
    pub layouts: Vec<Arc<Layout>>,
    pub files: Files,
}

#[derive(Clone, Debug)]
pub(crate) enum Files {
    Parquet(Arc<ParquetFiles>),
    Stored(Arc<Commit>),
}

/// Where one partition's rows are. If they change, so does this.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum PartitionSource {
    RowGroups(RowGroups),
    RowFile(RowFile),
}

/// Tells a table's partitions apart, and stays the same when their files change.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct PartitionName {
    pub file: String,
    pub first_group: usize,
}

impl PartitionSource {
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

/// A whole table. It is the origin of its `RemotePartitions`.
#[derive(Debug)]
pub(crate) struct TablePartitions {
    pub spec: Arc<LoadSpec>,
    /// Every partition, in order of row ID.
    pub all: Vec<PartitionSource>,
}

/// All that the coordinator learns of a partition's rows.
#[derive(Clone, Debug)]
pub(crate) struct PartitionProfile {
    pub name: PartitionName,
    /// The partition's statistics for each application period.
    pub partition_stats: Vec<PartitionStats>,
    pub null_counts: Vec<usize>,
}

impl PartitionProfile {
    pub fn new(name: PartitionName, partition: &Arc<Snapshot>) -> Self {
        let columns = 0..partition.layout().stored.fields().len();
        Self {
            name,
            partition_stats: partition
                .periods()
                .flat_map(|period| period.partition_stats())
                .collect(),
            null_counts: columns.map(|column| partition.null_count(column)).collect(),
        }
    }
}
