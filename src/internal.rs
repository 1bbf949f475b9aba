//! What the cluster, the command line and the benchmarks need of this crate. It changes without notice.

use std::sync::Arc;

use datafusion_bitemporal_table::SnapshotSource;
pub use datafusion_bitemporal_table::wait_for_saved_indexes;

use crate::BitemporalTable;
pub use crate::load::{LoadsWhole, ParquetFiles, RowGroups, warn_of_far_ends};
pub use crate::location::parse_location;
pub use crate::on_demand::{
    Files, LoadSpec, PartitionName, PartitionSource, TableCache, TableMetadata, TablePartitions,
    without_catalog,
};
pub use crate::register::rebuilt;
pub use crate::sql::function_help;

#[cfg(fuzzing)]
pub use crate::sql2011::check_syntax;
pub use crate::sql2011::{Bind, check_size, temporal_sql_with};
pub use crate::storage::{Commit, RowFile};
pub use crate::table::{definition_of, stored_location};

/// A table that reads `source`, and was made by the statement `definition`.
pub fn table_over(source: Arc<dyn SnapshotSource>, definition: Option<String>) -> BitemporalTable {
    BitemporalTable::new(source, None).with_definition(definition)
}

/// The bytes that the index over the periods holds.
pub fn index_size(table: &BitemporalTable) -> usize {
    let snapshot = table.source().snapshot();
    let partitions = snapshot.periods().flat_map(|period| period.partitions());
    partitions.map(|partition| partition.index_bytes()).sum()
}
