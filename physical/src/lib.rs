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
    Fault, InvalidRow, Layout, Partition, PeriodColumns, Snapshot, Spread, batch_bytes, free_name,
};
pub use time::{DateFormat, DateOrder, Length, Moment, TimeType, Zone, whole_number};
pub use window::{Leading, Output, PackSteps, Reader, WindowExec, WindowQuery, leading_fields};
