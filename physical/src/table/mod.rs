//! A table's rows and indexes at one moment.

mod key_index;
mod layout;
mod partition;
mod periods;
mod snapshot;
mod spread;

pub use layout::{Layout, free_name};
pub use partition::{Partition, batch_bytes};
pub use periods::{Fault, InvalidRow, PeriodColumns};
pub(crate) use snapshot::RowKey;
pub use snapshot::Snapshot;
pub use spread::Spread;
