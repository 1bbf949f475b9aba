//! Execution plans over an immutable snapshot of a bitemporal table.
//!
//! This crate is internal to `datafusion-bitemporal` and changes without notice.

mod aggregate;
mod explain;
mod projection;
mod scan;
mod table;
mod time;
mod window;
mod workers;

pub use aggregate::{AggregateCall, Aggregation};
pub use explain::Details;
pub use projection::{Predicate, Projection};
pub use scan::{KeyRange, Lookup, ScanExec};
pub use table::{
    Changes, Clash, End, Fault, Indexed, InvalidRow, Layout, Partition, PeriodColumns, Progress,
    Rows, Snapshot, Source, Spread, Unique, batch_bytes, free_name, index, with_own_text,
};
pub use time::{DateFormat, DateOrder, Length, Moment, TimeType, Zone, whole_number};
pub use window::{
    Follow, Leading, Output, PackSteps, Reader, WindowExec, WindowQuery, leading_fields,
};
