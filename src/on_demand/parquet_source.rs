//! A table on demand over a user's Parquet files, which it follows as they change.

use std::sync::{Arc, PoisonError, RwLock};

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::{Result, internal_err, plan_datafusion_err};
use datafusion::logical_expr::CreateExternalTable;
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::{RangeIndexes, Snapshot, SnapshotSource};
use tokio::sync::Mutex;

use super::metadata::TableMetadata;
use super::table_cache::TableCache;
use crate::load::LoadsWhole;

#[derive(Debug)]
pub(crate) struct ParquetSource {
    command: CreateExternalTable,
    cache: TableCache,
    metadata: Mutex<TableMetadata>,
    /// The snapshot of `metadata`, for readers that cannot wait for its lock.
    snapshot: RwLock<Arc<Snapshot>>,
    no_indexes: RangeIndexes,
}

impl ParquetSource {
    pub async fn open(
        session: &dyn Session,
        command: &CreateExternalTable,
        index_location: Option<&str>,
    ) -> Result<Self> {
        let mut command = command.clone();
        // That option saves the memory of buckets which, on demand, are never fetched anyway.
        command.options.remove("bitemporal.history");
        let metadata = TableMetadata::of_files(session, &command).await?.map_err(|LoadsWhole(reason)| {
            plan_datafusion_err!(
                "{0} cannot be read on demand, because {reason}: load it once without 'bitemporal.load', and run \
                 COPY (SELECT * EXCLUDE (row_id) FROM {0}) TO 'folder/' STORED AS BITEMPORAL with both columns of a \
                 period, as in OPTIONS ('bitemporal.system_time' 'from,to'). Then open that folder on demand, with its periods",
                command.name
            )
        })?;
        let cache = TableCache::new(session, index_location)?;
        let snapshot = RwLock::new(cache.advance_to(&metadata.parts)?);
        Ok(Self {
            command,
            cache,
            metadata: metadata.into(),
            snapshot,
            no_indexes: RangeIndexes::default(),
        })
    }
}

#[async_trait]
impl SnapshotSource for ParquetSource {
    fn is_versioned(&self) -> bool {
        false
    }

    fn range_indexes(&self) -> &RangeIndexes {
        &self.no_indexes
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        Arc::clone(&self.snapshot.read().unwrap_or_else(PoisonError::into_inner))
    }

    async fn latest(&self) -> Result<Arc<Snapshot>> {
        let mut known = self.metadata.lock().await;
        if let Some(newer) = known.newer(&self.cache.session, &self.command).await? {
            *self.snapshot.write().unwrap_or_else(PoisonError::into_inner) =
                self.cache.advance_to(&newer.parts)?;
            *known = newer;
        }
        Ok(self.snapshot())
    }

    async fn later_than(&self, _: Option<Tick>) -> Result<Arc<Snapshot>> {
        internal_err!("a table over files has no commits")
    }
}
