//! The partitions that a worker holds, and the memory pool that makes room by evicting them.

use std::collections::{HashMap, HashSet};
use std::fmt::{self, Display, Formatter};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Instant;

use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use datafusion_bitemporal_table::Snapshot;

use crate::table_partitions::{Files, PartitionName, PartitionSource};

/// A partition, indexed. It is not evicted while a task has it.
#[derive(Debug)]
pub(crate) struct CachedPartition {
    pub part: PartitionSource,
    pub files: Files,
    /// A table of just this partition.
    pub table: Arc<Snapshot>,
    pub memory: MemoryReservation,
}

/// A partition's place in the cache. It is locked during a load, so that two tasks do not both load it.
pub(super) type CacheSlot = Arc<tokio::sync::Mutex<Option<Arc<CachedPartition>>>>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct CacheKey {
    table: u64,
    part: PartitionName,
}

#[derive(Debug)]
struct CacheEntry {
    slot: CacheSlot,
    last_used: Instant,
}

impl CacheEntry {
    /// The memory that it holds, if no task is using it.
    fn idle_bytes(&self) -> Option<usize> {
        let cached = self.slot.try_lock().ok().filter(|_| Arc::strong_count(&self.slot) == 1)?;
        cached
            .as_ref()
            .filter(|cached| Arc::strong_count(cached) == 1)
            .map(|cached| cached.memory.size())
    }
}

#[derive(Debug)]
pub(crate) struct PartitionCache {
    /// For reading files.
    pub session: SessionState,
    entries: Mutex<HashMap<CacheKey, CacheEntry>>,
}

impl PartitionCache {
    pub fn new(session: SessionState) -> Self {
        Self { session, entries: Mutex::default() }
    }

    fn entries(&self) -> MutexGuard<'_, HashMap<CacheKey, CacheEntry>> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn slot(&self, table: u64, part: PartitionName) -> CacheSlot {
        let (mut entries, last_used) = (self.entries(), Instant::now());
        let entry = entries
            .entry(CacheKey { table, part })
            .or_insert(CacheEntry { slot: CacheSlot::default(), last_used });
        entry.last_used = last_used;
        Arc::clone(&entry.slot)
    }

    pub fn forget_all_but(&self, table: u64, current: &[PartitionName]) {
        let current: HashSet<_> = current.iter().collect();
        self.entries().retain(|key, _| key.table != table || current.contains(&key.part));
    }

    /// Evicts the least recently used idle partition, if there is one.
    fn evict(&self) -> bool {
        let mut entries = self.entries();
        let idle = entries.iter().filter(|(_, entry)| entry.idle_bytes().is_some());
        let oldest = idle.min_by_key(|(_, entry)| entry.last_used).map(|(key, _)| key.clone());
        oldest.and_then(|key| entries.remove(&key)).is_some()
    }
}

/// A pool in which idle partitions give way to whatever needs their memory.
#[derive(Debug)]
pub(super) struct EvictingPool {
    pub inner: Arc<dyn MemoryPool>,
    pub cache: Weak<PartitionCache>,
}

impl Display for EvictingPool {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        Display::fmt(&self.inner, f)
    }
}

impl MemoryPool for EvictingPool {
    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        loop {
            match self.inner.try_grow(reservation, bytes) {
                Err(_) if self.cache.upgrade().is_some_and(|cache| cache.evict()) => {}
                outcome => return outcome,
            }
        }
    }

    /// A window sizes its work by what is free, and idle partitions are as good as that.
    fn reserved(&self) -> usize {
        let idle = self
            .cache
            .upgrade()
            .map_or(0, |cache| cache.entries().values().filter_map(CacheEntry::idle_bytes).sum());
        self.inner.reserved().saturating_sub(idle)
    }

    fn name(&self) -> &str {
        self.inner.name()
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.inner.register(consumer);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.inner.unregister(consumer);
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.inner.grow(reservation, bytes);
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.inner.shrink(reservation, bytes);
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.inner.memory_limit()
    }
}
