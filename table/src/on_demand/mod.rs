//! Partitions whose rows stay in files until a query needs them.
//!
//! ```text
//!   Snapshot::fetch ─► FilePartition ─► PartitionCache     columns, index buckets, key indexes
//!                            │                ▲
//!                            └────────────────┴─ PartitionReader, SavedIndex
//! ```
//!
//! A fetch gives an ordinary [`Partition`](crate::Partition) that has just the columns and buckets
//! that were asked for. It holds them itself, so the cache may evict them at any time.

mod cache;
mod closes;
mod columns;
mod fetch;
mod index_saver;
mod key_summary;
mod partition;
mod profile;
mod saved_index;
mod time_index;
mod uncommitted;

pub use cache::{Cached, EvictingPool, PartitionCache, free_memory};
pub use fetch::{FetchRequest, IndexUse};
pub use index_saver::wait_for_saved_indexes;
pub use key_summary::KeyBounds;
pub use partition::{CachedParts, FilePartition, PartitionMetadata, PartitionReader};
pub(crate) use profile::PeriodProfile;
pub use saved_index::IndexFile;
pub use time_index::save_indexes;
