//! Time types, and a table's rows and indexes at one moment.
//!
//! This crate is internal to `datafusion-bitemporal` and changes without notice.

mod commit;
mod dictionary;
mod found_rows;
mod hash_index;
mod index_build;
mod key_filter;
mod key_hashes;
mod key_index;
mod layout;
mod memory;
mod min_max;
mod nested_types;
mod new_columns;
mod on_demand;
mod partition;
mod partition_cutter;
mod period_stats;
mod periods;
mod projection;
mod range_index;
mod remote;
mod row_bag;
mod rows;
mod scattered_rows;
mod selection;
mod slot_columns;
mod snapshot;
mod snapshot_reads;
mod sorted_places;
mod source;
mod tasks;
mod time;
mod unique;
mod working_set;

pub use commit::{Changes, index, index_in_place};
pub use dictionary::has_narrow_keys;
pub use dictionary::{concat_batches, dictionary_encode, interleave, with_wide_keys};
pub use found_rows::FoundRows;
pub use hash_index::{HashIndex, IndexKey, RowsPerKey, WantedKeys};
pub use key_index::KeyRange;
pub use layout::{Layout, Periods, Unique, free_name};
pub use memory::{Allocations, BatchCounter, batch_bytes, compact, own_bytes, self_contained};
pub use min_max::AxisMinMax;
pub use nested_types::{convert_leaves, has_leaf, map_leaf_types};
pub use new_columns::{ColumnSource, NewColumns};
pub use on_demand::{
    Cached, CachedParts, EvictingPool, FetchRequest, FilePartition, IndexFile, IndexUse, KeyBounds,
    PartitionCache, PartitionMetadata, PartitionReader, free_memory, save_indexes,
    wait_for_saved_indexes,
};
pub use partition::{Partition, SCAN_ADVANTAGE, is_small};
pub use partition_cutter::{MAX_BATCH_BYTES, PartitionCutter, PartitionPieces, PartitionSize};
pub use periods::{Fault, InvalidRow, PeriodColumns};
pub use projection::{
    Predicate, Projection, chosen, evaluate, evaluate_all, mask, with_columns_moved, with_only,
};
pub use range_index::{
    BuiltRuns, KeyLimits, RangeDefinition, RangeIndex, RangeIndexes, Rectangle, RectangleTotals,
    ValueScale,
};
pub use remote::{PartitionStats, RemotePartitions};
pub use row_bag::{RowBag, RowBagBuilder};
pub use rows::{RowEnd, Rows};
pub use scattered_rows::ScatteredRows;
pub use selection::Selection;
pub use snapshot::{CommitState, FIRST_PERIOD, PartitionIndexes, RowKey, Snapshot};
pub use snapshot_reads::FetchedPartitions;
pub use sorted_places::sorted_places;
pub use source::SnapshotSource;
pub use tasks::{blocking, lock, spawn};
pub use time::{
    CalendarTrack, DATE_FORMAT_HINT, DateFormat, DateOrder, Length, Moment, TimeType, Zone,
    whole_number,
};
pub use unique::UniqueViolation;
