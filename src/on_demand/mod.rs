//! Tables whose rows stay in Parquet files until a query needs them, in one process or on a cluster.

mod metadata;
mod parquet_source;
mod table_cache;
mod table_partitions;

pub use metadata::TableMetadata;
pub(crate) use parquet_source::ParquetSource;
pub use table_cache::{TableCache, without_catalog};
pub use table_partitions::{Files, LoadSpec, PartitionName, PartitionSource, TablePartitions};
