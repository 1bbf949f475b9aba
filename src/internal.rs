//! What the cluster, the command line, the Python package and the benchmarks need of this crate.
//! It changes without notice.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::config::ExtensionOptions;
pub use datafusion_bitemporal_table::wait_for_saved_indexes;
use datafusion_bitemporal_table::{Layout, SnapshotSource};

use crate::load::TableOptions;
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
pub use crate::sql2011::{Bind, check_size, refresh_tables, temporal_sql_with};
pub use crate::storage::{Commit, RowFile};
pub use crate::table::{definition_of, stored_location};
use crate::{BitemporalTable, BitemporalTableBuilder};

/// A table that reads `source`, and was made by the statement `definition`.
pub fn table_over(source: Arc<dyn SnapshotSource>, definition: Option<String>) -> BitemporalTable {
    BitemporalTable::new(source, None).with_definition(definition)
}

/// A builder with these `bitemporal.*` options. With `in_place`, the table shares the memory of
/// large batches, for a caller who keeps those anyway.
pub fn builder_with(
    schema: SchemaRef,
    given: &HashMap<String, String>,
    in_place: bool,
) -> Result<BitemporalTableBuilder> {
    let mut options = TableOptions { in_place, ..TableOptions::default() };
    given.iter().try_for_each(|(key, value)| options.set(key, value))?;
    Ok(BitemporalTableBuilder::new(schema, options))
}

/// Which of the table's columns are its periods and keys.
pub fn layout_of(table: &BitemporalTable) -> Arc<Layout> {
    table.source().snapshot().layouts().swap_remove(0)
}

/// The bytes that the index over the periods holds.
pub fn index_size(table: &BitemporalTable) -> usize {
    let snapshot = table.source().snapshot();
    let partitions = snapshot.periods().flat_map(|period| period.partitions());
    partitions.map(|partition| partition.index_bytes()).sum()
}
