//! What a worker tells a coordinator of each partition.

use arrow::array::Array;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion_bitemporal::internal::{LoadSpec, PartitionName, PartitionSource, TableCache};
use datafusion_bitemporal_table::{FetchRequest, IndexUse, PartitionStats};
use futures::TryStreamExt;

/// All that the coordinator learns of a partition's rows.
#[derive(Clone, Debug)]
pub(crate) struct PartitionProfile {
    pub name: PartitionName,
    /// The partition's statistics for each application period.
    pub partition_stats: Vec<PartitionStats>,
    pub null_counts: Vec<usize>,
}

impl PartitionProfile {
    /// Reads and indexes all of a partition, which the cache then keeps if it has room.
    pub async fn read(
        cache: &TableCache,
        spec: &LoadSpec,
        source: PartitionSource,
    ) -> Result<Self> {
        let columns: Vec<_> = (0..spec.layouts[0].row_id_column()).collect();
        let mut profile =
            Self { name: source.name(), partition_stats: Vec::new(), null_counts: Vec::new() };
        let periods: Vec<_> = cache.snapshot(spec, &[source])?.periods().cloned().collect();
        for period in periods {
            let request = FetchRequest {
                columns: columns.clone(),
                index: IndexUse::Build,
                ..FetchRequest::default()
            };
            let partition = period.fetch([0], request, 1).try_next().await?.flatten();
            let partition =
                partition.ok_or_else(|| internal_datafusion_err!("a partition was not fetched"))?;
            let nulls = |&column: &usize| {
                partition.stored_slice(column, 0..partition.rows()).logical_null_count()
            };
            profile.null_counts = columns.iter().map(nulls).collect();
            profile.partition_stats.push(partition.stats());
        }
        Ok(profile)
    }
}
