//! A table's rows and indexes at one moment.

mod commit;
mod dictionary;
mod facts;
mod key_filter;
mod key_index;
mod layout;
mod leaves;
mod outline;
mod partition;
mod periods;
mod rows;
mod snapshot;
mod spread;
mod unique;

pub use commit::{Changes, End, Indexed, index};
pub(crate) use dictionary::has_narrow_keys;
pub use dictionary::{concat_batches, dictionary_encode, with_wide_keys};
pub use key_index::KeyRange;
pub use layout::{Layout, Unique, free_name};
pub use leaves::{convert_leaves, has_leaf, map_leaf_types};
pub use outline::{Outline, Summary};
pub use partition::Partition;
pub use periods::{Fault, InvalidRow, PeriodColumns};
pub use rows::Rows;
pub(crate) use snapshot::RowKey;
pub use snapshot::{FIRST_PERIOD, Progress, Snapshot};
pub use spread::Spread;
pub use unique::Clash;
