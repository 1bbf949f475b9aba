//! Gets a task its partitions: from the cache if they are up to date there, and else from storage.

use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, internal_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder};
use datafusion_bitemporal::internal::{Commit, CommitReader};
use datafusion_bitemporal_physical::blocking;
use datafusion_bitemporal_table::{Changes, CommitState, Snapshot, index};
use tokio::sync::OnceCell;

use super::{CachedPartition, PartitionCache};
use crate::table_partitions::{Files, LoadSpec, PartitionSource};

#[derive(Debug)]
pub(crate) struct PartitionLoader {
    cache: Arc<PartitionCache>,
    spec: Arc<LoadSpec>,
    commit_reader: OnceCell<CommitReader>,
    loaded: Count,
    reused: Count,
}

impl PartitionLoader {
    pub fn new(
        cache: Arc<PartitionCache>,
        spec: Arc<LoadSpec>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Self {
        let counter = |name: &'static str| MetricBuilder::new(metrics).global_counter(name);
        let (loaded, reused) = (counter("partitions_loaded"), counter("partitions_reused"));
        Self { cache, spec, commit_reader: OnceCell::new(), loaded, reused }
    }

    pub async fn load(self: Arc<Self>, part: PartitionSource) -> Result<Arc<CachedPartition>> {
        let slot = self.cache.slot(self.spec.table, part.name());
        let mut slot = slot.lock().await;
        let known = slot.take().filter(|cached| cached.part == part);
        let known = known.and_then(|cached| match (&cached.files, &self.spec.files) {
            (Files::Stored(then), Files::Stored(now)) if then != now && !now.follows(then) => None,
            _ => Some(cached),
        });
        if known.is_some() { &self.reused } else { &self.loaded }.add(1);
        // A task that is cancelled leaves it there.
        slot.clone_from(&known);
        let cached = match known {
            Some(cached) => self.caught_up(cached).await,
            None => self.read(part).await,
        };
        Ok(Arc::clone(slot.insert(cached.map_err(with_advice)?)))
    }

    fn memory(&self) -> MemoryReservation {
        MemoryConsumer::new("BitemporalPartition")
            .register(&self.cache.session.runtime_env().memory_pool)
    }

    async fn commit_reader(&self, commit: &Arc<Commit>) -> Result<&CommitReader> {
        let open =
            || async { CommitReader::new(&self.cache.session, Arc::clone(commit), self.memory()) };
        self.commit_reader.get_or_try_init(open).await
    }

    async fn read(&self, part: PartitionSource) -> Result<Arc<CachedPartition>> {
        let (memory, layouts) = (self.memory(), self.spec.layouts.clone());
        let rows = match (&self.spec.files, &part) {
            (Files::Parquet(files), PartitionSource::RowGroups(groups)) => {
                files.read(&self.cache.session, groups, &memory).await?
            }
            (Files::Stored(commit), PartitionSource::RowFile(file)) => {
                self.commit_reader(commit).await?.rows(&layouts[0], file, &memory).await?
            }
            _ => return internal_err!("a partition is not of its table's kind"),
        };
        let build =
            move || Ok(Snapshot::new(&layouts, &[index(&layouts, &rows)?], CommitState::default()));
        self.cached(part, blocking(build).await?, memory)
    }

    /// The partition with the rows closed that later commits have closed.
    async fn caught_up(&self, cached: Arc<CachedPartition>) -> Result<Arc<CachedPartition>> {
        let (Files::Stored(then), Files::Stored(now)) = (&cached.files, &self.spec.files) else {
            return Ok(cached);
        };
        let Some(stats) = cached.table.partition_stats().next().filter(|_| then != now) else {
            return Ok(cached);
        };
        let reader = self.commit_reader(now).await?;
        let ends = reader.ends(cached.table.layout(), stats.ids, Some(then)).await?;
        let table = Arc::clone(&cached.table);
        let table = blocking(move || table.after(&Changes { ends, ..Changes::default() })).await?;
        // The two share nearly all their memory, so the new one takes over what counts it.
        let memory = cached.memory.new_empty();
        memory.try_grow(table.bytes().saturating_sub(cached.memory.size()))?;
        memory.grow(cached.memory.free());
        self.cached(cached.part.clone(), table, memory)
    }

    fn cached(
        &self,
        part: PartitionSource,
        table: Snapshot,
        memory: MemoryReservation,
    ) -> Result<Arc<CachedPartition>> {
        memory.try_resize(table.bytes())?;
        Ok(Arc::new(CachedPartition {
            part,
            files: self.spec.files.clone(),
            table: Arc::new(table),
            memory,
        }))
    }
}

fn with_advice(error: DataFusionError) -> DataFusionError {
    let DataFusionError::ResourcesExhausted(_) = error.find_root() else { return error };
    DataFusionError::ResourcesExhausted(
        "the partitions that this query needs at once do not fit in the worker's memory limit: \
         raise it, add workers, or ask for less time"
            .to_owned(),
    )
}
