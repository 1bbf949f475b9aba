//! Execution plans over an immutable snapshot of a bitemporal table.
//!
//! This crate is internal to `datafusion-bitemporal` and changes without notice.

mod aggregate;
mod by_step;
mod explain;
mod grouping_sets;
mod memory;
mod operators;
mod projection;
mod range;
mod scan;
mod source;
mod table;
mod time;
mod window;
mod workers;

pub use aggregate::{AggregateCall, AggregateStage, Aggregation};
pub use explain::Details;
pub use grouping_sets::UnorderedGroupingSets;
pub use memory::{Allocations, BatchCounter, batch_bytes, compact, self_contained};
pub use operators::{
    AggregateOverTime, BatchMap, ChangeTest, IntervalJoins, Join, JoinKind, MapExec, Operation,
    OperatorExec, OperatorInput, Prepared, Recorded, SetKind, SetOperation,
};
pub use projection::{Predicate, Projection};
pub use range::{Probes, RangeAggregates, RangeDefinition, RangeIndex, RangeIndexes, Rectangle};
pub use scan::{Lookup, ScanExec};
pub use source::SnapshotSource;
pub use table::{
    AxisMinMax, Changes, CommitState, End, FIRST_PERIOD, Fault, Indexed, InvalidRow, KeyRange,
    Layout, Partition, PartitionStats, PeriodColumns, RemotePartitions, Rows, Snapshot, Unique,
    UniqueViolation, concat_batches, convert_leaves, dictionary_encode, free_name, has_leaf, index,
    map_leaf_types, with_wide_keys,
};
pub use time::{
    CalendarTrack, DATE_FORMAT_HINT, DateFormat, DateOrder, Length, Moment, TimeType, Zone,
    whole_number,
};
pub use window::{
    BitemporalWindowExec, Follow, MetadataColumn, Output, PackSteps, StepContents, WindowParts,
    WindowQuery, metadata_fields,
};
pub use workers::blocking;
