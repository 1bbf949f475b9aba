//! Execution plans over an immutable snapshot of a bitemporal table.
//!
//! This crate is internal to `datafusion-bitemporal` and changes without notice.

mod aggregate;
mod by_step;
mod explain;
mod fetch_metrics;
mod group_numbers;
mod hide_orders;
mod operators;
mod range;
mod row_order;
mod scan;
mod shared_run;
mod sort_keys;
mod window;
mod workers;

pub use aggregate::{
    AggregateCall, AggregateStage, Aggregation, DurationFunction, has_kernel, is_reproducible,
};
pub use explain::Details;
pub use hide_orders::HideOrders;
pub use operators::{
    AggregateOverTime, AsofJoin, AsofJoinExec, AsofMatches, BatchMap, ChangeTest, IndexedKey,
    IntervalJoins, Join, JoinKind, LookupAxis, LookupTime, MapExec, Operation, OperatorExec,
    OperatorInput, PairedChanges, PreparedRows, RecordedChanges, SetKind, SetOperation,
    TimeConversion,
};
pub use range::{Probes, RangeAggregates};
pub use scan::{ScanExec, ScanLookup};
pub use window::{
    AxisColumns, BitemporalWindowExec, DivideOutput, Follow, MetadataColumn, Output, PackSteps,
    Ranking, SpanSource, SpansExec, StepContents, TopRows, WindowParts, WindowQuery, finite_times,
    metadata_fields, sample_for_chunks,
};
