//! A table's rows and indexes at one moment.

mod commit;
mod dictionary;
mod key_filter;
mod key_index;
mod layout;
mod leaves;
mod min_max;
mod partition;
mod period_stats;
mod periods;
mod remote;
mod rows;
mod snapshot;
mod unique;

pub use commit::{Changes, End, Indexed, index};
pub(crate) use dictionary::has_narrow_keys;
pub use dictionary::{concat_batches, dictionary_encode, with_wide_keys};
pub use key_index::KeyRange;
pub use layout::{Layout, Unique, free_name};
pub use leaves::{convert_leaves, has_leaf, map_leaf_types};
pub use min_max::AxisMinMax;
pub use partition::Partition;
pub use periods::{Fault, InvalidRow, PeriodColumns};
pub use remote::{PartitionStats, RemotePartitions};
pub use rows::Rows;
pub(crate) use snapshot::RowKey;
pub use snapshot::{CommitState, FIRST_PERIOD, Snapshot};
pub use unique::UniqueViolation;
