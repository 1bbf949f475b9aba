//! A table whose rows the workers hold.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock};

use arrow::array::AsArray;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::{Result, internal_datafusion_err, internal_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::CreateExternalTable;
use datafusion::physical_plan::collect;
use datafusion_bitemporal::internal::{
    Files, LoadsWhole, PartitionName, PartitionSource, TableMetadata, TablePartitions,
    definition_of, stored_location, table_over, warn_of_far_ends, without_catalog,
};
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_physical::Details;
use datafusion_bitemporal_table::{RangeIndexes, RemotePartitions, Snapshot, SnapshotSource};
use tokio::sync::Mutex;

use super::members::Members;
use super::stage::{PartitionRead, Stage, distributed};
use crate::codec::decode;
use crate::plans::WorkerTask;
use crate::profile::PartitionProfile;

/// How often a table whose files change while they are read is tried again.
const TRIES: usize = 3;

/// Puts a table on the workers if it can be loaded in parts, and else leaves it to `whole`.
#[derive(Debug)]
pub(super) struct ClusterFactory {
    pub members: Arc<Members>,
    pub whole: Arc<dyn TableProviderFactory>,
}

#[async_trait]
impl TableProviderFactory for ClusterFactory {
    async fn create(
        &self,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        let metadata = match stored_location(session, command).await? {
            Some(location) => Ok(TableMetadata::of_stored(session, location).await?),
            None => TableMetadata::of_files(session, command).await?,
        };
        let metadata = match metadata {
            Ok(metadata) => metadata,
            Err(LoadsWhole(reason)) => {
                log::warn!(
                    "{} is loaded here, and not on the workers, because {reason}",
                    command.name
                );
                return self.whole.create(session, command).await;
            }
        };
        let origin = TableOrigin {
            members: Arc::clone(&self.members),
            session: without_catalog(session),
            command: command.clone(),
        };
        origin.members.check().await?;
        let known = origin.learn(metadata, None).await?;
        let remote = known.remote();
        warn_of_far_ends(&remote);
        let table = ClusterTable {
            is_versioned: matches!(known.metadata.parts.spec.files, Files::Stored(_))
                && remote.layout().periods.system.is_some(),
            remote: RwLock::new(remote),
            known: Mutex::new(known),
            origin,
            no_indexes: RangeIndexes::default(),
        };
        Ok(Arc::new(table_over(Arc::new(table), Some(definition_of(command)))))
    }
}

#[derive(Debug)]
struct TableOrigin {
    members: Arc<Members>,
    session: SessionState,
    command: CreateExternalTable,
}

#[derive(Debug)]
struct KnownVersion {
    metadata: TableMetadata,
    /// A profile for each partition in `metadata`.
    profiles: Vec<PartitionProfile>,
}

impl TableOrigin {
    /// Has the workers load and describe the partitions that `known` does not.
    async fn learn(
        &self,
        mut metadata: TableMetadata,
        known: Option<&KnownVersion>,
    ) -> Result<KnownVersion> {
        let mut tries = 0;
        loop {
            let error = match self.profiles(&metadata.parts, known).await {
                Ok(profiles) => return Ok(KnownVersion { metadata, profiles }),
                Err(error) => error,
            };
            tries += 1;
            match metadata.newer(&self.session, &self.command).await {
                Ok(Some(newer)) if tries < TRIES => metadata = newer,
                _ => return Err(error),
            }
        }
    }

    async fn profiles(
        &self,
        table: &TablePartitions,
        known: Option<&KnownVersion>,
    ) -> Result<Vec<PartitionProfile>> {
        let mut profiles = known.map(|known| known.still_true_of(table)).unwrap_or_default();
        let names: Vec<_> = table.all.iter().map(PartitionSource::name).collect();
        let partition_read = PartitionRead {
            table,
            wanted: (0..names.len())
                .filter(|&number| !profiles.contains_key(&names[number]))
                .collect(),
            period: 0,
            work: WorkerTask::PartitionProfile { current: names.clone() },
            outputs: 1,
            details: Details::default(),
        };
        let plan = Stage::over_partitions(partition_read, &self.members.workers())?.merged(None)?;
        let context = self.session.task_ctx();
        for batch in collect(distributed(plan, &self.session).await?, Arc::clone(&context)).await? {
            for bytes in batch.column(0).as_binary::<i32>().iter().flatten() {
                let profile: PartitionProfile = decode(bytes, &context)?;
                profiles.insert(profile.name.clone(), profile);
            }
        }
        let find = |name: &PartitionName| {
            profiles
                .get(name)
                .cloned()
                .ok_or_else(|| internal_datafusion_err!("no worker described {}", name.file))
        };
        names.iter().map(find).collect()
    }
}

impl KnownVersion {
    /// The profiles of the partitions that are the same in `table`. A commit may have closed rows in any.
    fn still_true_of(&self, table: &TablePartitions) -> HashMap<PartitionName, PartitionProfile> {
        let TablePartitions { spec, all } = self.metadata.parts.as_ref();
        let is_alike = spec.table == table.spec.table && matches!(spec.files, Files::Parquet(_));
        let pairs = all.iter().zip(&table.all).zip(&self.profiles);
        let same = pairs.filter(|((then, now), _)| is_alike && then == now);
        same.map(|(_, profile)| (profile.name.clone(), profile.clone())).collect()
    }

    fn remote(&self) -> Arc<Snapshot> {
        let (parts, profiles) = (&self.metadata.parts, &self.profiles);
        let layouts = &parts.spec.layouts;
        let nulls = |column: usize| profiles.iter().map(|it| it.null_counts[column]).sum();
        let remotes = (0..layouts.len()).map(|period| RemotePartitions {
            partitions: profiles.iter().map(|it| it.partition_stats[period]).collect(),
            null_counts: (0..layouts[0].stored.fields().len()).map(nulls).collect(),
            period,
            origin: Arc::clone(parts) as _,
        });
        let commit_state = parts.spec.files.commit_state();
        Arc::new(Snapshot::of_remote(layouts, remotes.collect(), commit_state))
    }
}

#[derive(Debug)]
struct ClusterTable {
    origin: TableOrigin,
    is_versioned: bool,
    known: Mutex<KnownVersion>,
    /// The snapshot of `known`, for readers that cannot wait for its lock.
    remote: RwLock<Arc<Snapshot>>,
    no_indexes: RangeIndexes,
}

#[async_trait]
impl SnapshotSource for ClusterTable {
    fn is_versioned(&self) -> bool {
        self.is_versioned
    }

    fn range_indexes(&self) -> &RangeIndexes {
        &self.no_indexes
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        Arc::clone(&self.remote.read().unwrap_or_else(PoisonError::into_inner))
    }

    async fn latest(&self) -> Result<Arc<Snapshot>> {
        let TableOrigin { members, session, command } = &self.origin;
        members.check().await?;
        let mut known = self.known.lock().await;
        if let Some(metadata) = known.metadata.newer(session, command).await? {
            *known = self.origin.learn(metadata, Some(&known)).await?;
            *self.remote.write().unwrap_or_else(PoisonError::into_inner) = known.remote();
        }
        Ok(self.snapshot())
    }

    async fn refresh(&self) -> Result<()> {
        let is_stored =
            matches!(self.known.lock().await.metadata.parts.spec.files, Files::Stored(_));
        if is_stored { self.latest().await.map(drop) } else { Ok(()) }
    }

    async fn later_than(&self, _: Option<Tick>) -> Result<Arc<Snapshot>> {
        internal_err!("a table on a cluster cannot be followed")
    }
}
