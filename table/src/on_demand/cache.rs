//! Keeps what has been read for as long as the memory pool has room for it.

use std::fmt::{self, Debug, Display, Formatter};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};

use datafusion::common::Result;
use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};

use super::index_saver::IndexSaver;
use crate::tasks::lock;

/// About the memory of the partitions that a core is reading, and of those that the allocator has yet to
/// give back. The pool counts neither, so the cache leaves room for them.
const UNCOUNTED_BYTES_PER_CORE: usize = 256 << 20;

/// One table's or one query's part of the cache. The tables of an [`EvictingPool`] share one order of eviction.
///
/// In any other pool with a limit, nothing can take memory back from a cache. So there it keeps to
/// half of what would otherwise be free.
#[derive(Debug)]
pub struct PartitionCache {
    pub(crate) id: u64,
    pool: Arc<dyn MemoryPool>,
    memory: MemoryReservation,
    lru: Arc<LruList>,
    bytes: Arc<AtomicUsize>,
    /// The clock of `lru` when the last pass over the table began.
    pass_start: AtomicU64,
    pub(super) saver: Arc<IndexSaver>,
}

#[derive(Debug, Default)]
struct LruList {
    entries: Mutex<Vec<Weak<dyn Evictable>>>,
    clock: AtomicU64,
    bytes: Arc<AtomicUsize>,
}

trait Evictable: Send + Sync {
    /// `None` if it is empty.
    fn last_used(&self) -> Option<u64>;

    fn evict(&self);
}

/// A place for one value, which the cache may empty. The value goes when the place is dropped.
pub struct Cached<T>(Arc<CacheEntry<T>>);

struct CacheEntry<T> {
    value: Mutex<Option<(T, Charge)>>,
    last_used: AtomicU64,
    is_listed: AtomicBool,
}

/// Counts a value against the pool, and in its table's and the pool's totals of cached bytes.
struct Charge {
    memory: MemoryReservation,
    totals: [Arc<AtomicUsize>; 2],
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.totals.iter().for_each(|total| _ = total.fetch_sub(self.memory.size(), Relaxed));
    }
}

impl<T: Send> Evictable for CacheEntry<T> {
    fn last_used(&self) -> Option<u64> {
        lock(&self.value).as_ref().map(|_| self.last_used.load(Relaxed))
    }

    fn evict(&self) {
        lock(&self.value).take();
    }
}

impl<T> Default for Cached<T> {
    fn default() -> Self {
        let (value, last_used, is_listed) = (Mutex::new(None), 0.into(), false.into());
        Self(Arc::new(CacheEntry { value, last_used, is_listed }))
    }
}

impl<T> Debug for Cached<T> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.debug_struct("Cached").finish_non_exhaustive()
    }
}

impl LruList {
    /// Evicts the value that was used longest ago, if there is one.
    fn evict(&self) -> bool {
        self.evict_used_before(u64::MAX)
    }

    fn evict_used_before(&self, time: u64) -> bool {
        let entries: Vec<_> = lock(&self.entries).iter().filter_map(Weak::upgrade).collect();
        let used = entries.iter().filter_map(|entry| Some((entry.last_used()?, entry)));
        let oldest = used.min_by_key(|(used, _)| *used).filter(|(used, _)| *used < time);
        oldest.inspect(|(_, oldest)| oldest.evict()).is_some()
    }

    fn add(&self, entry: Weak<dyn Evictable>) {
        let mut entries = lock(&self.entries);
        if entries.len() == entries.capacity() {
            entries.retain(|entry| entry.strong_count() > 0);
        }
        entries.push(entry);
    }
}

impl PartitionCache {
    /// A cache that counts against `pool`.
    pub fn new(pool: &Arc<dyn MemoryPool>) -> Self {
        static CACHES: AtomicU64 = AtomicU64::new(0);
        let shared = pool.downcast_ref::<EvictingPool>().map(|pool| Arc::clone(&pool.lru));
        Self {
            id: CACHES.fetch_add(1, Relaxed),
            pool: Arc::clone(pool),
            memory: MemoryConsumer::new("BitemporalPartitionCache").register(pool),
            lru: shared.unwrap_or_default(),
            bytes: Arc::default(),
            pass_start: u64::MAX.into(),
            saver: Arc::default(),
        }
    }

    /// The memory that this table's values hold.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub(super) fn limit(&self) -> usize {
        if let MemoryLimit::Finite(limit) = self.pool.memory_limit() { limit } else { usize::MAX }
    }

    /// From now on, makes no room for a value by evicting one that is used after this. Otherwise each
    /// pass over a table that does not fit would evict all that the next pass needs first.
    pub(super) fn begin_pass(&self) {
        self.pass_start.store(self.lru.clock.load(Relaxed), Relaxed);
    }

    /// How much the caches of the pool may hold together, beside what else is in it.
    fn room(&self) -> usize {
        let Some(free) = free_memory(self.pool.as_ref()) else { return usize::MAX };
        match self.pool.is::<EvictingPool>() {
            true => free.saturating_sub(
                (self.limit() / 2).min(UNCOUNTED_BYTES_PER_CORE * rayon::current_num_threads()),
            ),
            false => free.saturating_add(self.bytes()) / 2,
        }
    }

    /// Whether `bytes` more would evict nothing, and could themselves be evicted if memory ran short.
    pub fn has_spare_room(&self, bytes: usize) -> bool {
        let can_evict = self.pool.is::<EvictingPool>() || self.limit() == usize::MAX;
        can_evict && self.lru.bytes.load(Relaxed) + bytes <= self.room() / 2
    }

    /// The value in `place`, unless it has been evicted.
    pub fn get<T: Clone>(&self, place: &Cached<T>) -> Option<T> {
        place.0.last_used.store(self.lru.clock.fetch_add(1, Relaxed), Relaxed);
        lock(&place.0.value).as_ref().map(|(value, _)| value.clone())
    }

    /// Keeps `value` in `place`, if there is room for its `bytes` once older values have gone.
    pub fn put<T: Send + 'static>(&self, place: &Cached<T>, value: T, bytes: usize) {
        place.0.evict();
        let (memory, room) = (self.memory.new_empty(), self.room());
        while self.lru.bytes.load(Relaxed) > room && self.lru.evict() {}
        if bytes > room {
            return;
        }
        while self.lru.bytes.load(Relaxed) + bytes > room || memory.try_grow(bytes).is_err() {
            if !self.lru.evict_used_before(self.pass_start.load(Relaxed)) {
                return;
            }
        }
        let totals = [&self.bytes, &self.lru.bytes].map(Arc::clone);
        totals.iter().for_each(|total| _ = total.fetch_add(bytes, Relaxed));
        place.0.last_used.store(self.lru.clock.fetch_add(1, Relaxed), Relaxed);
        *lock(&place.0.value) = Some((value, Charge { memory, totals }));
        if !place.0.is_listed.swap(true, Relaxed) {
            self.lru.add(Arc::downgrade(&place.0) as _);
        }
    }
}

/// A pool in which cached partitions give way to whatever needs their memory.
#[derive(Debug)]
pub struct EvictingPool {
    inner: Arc<dyn MemoryPool>,
    lru: Arc<LruList>,
}

impl EvictingPool {
    /// `pool` with eviction, unless it has that already or has no limit.
    pub fn around(pool: &Arc<dyn MemoryPool>) -> Option<Arc<dyn MemoryPool>> {
        let has_limit = !matches!(pool.memory_limit(), MemoryLimit::Infinite);
        (has_limit && !pool.is::<Self>())
            .then(|| Arc::new(Self { inner: Arc::clone(pool), lru: Arc::default() }) as _)
    }
}

/// How much more `pool` can give, if it has a limit. What it can evict is as good as free.
pub fn free_memory(pool: &dyn MemoryPool) -> Option<usize> {
    let MemoryLimit::Finite(limit) = pool.memory_limit() else { return None };
    let cached = pool.downcast_ref::<EvictingPool>().map_or(0, |it| it.lru.bytes.load(Relaxed));
    Some(limit.saturating_sub(pool.reserved().saturating_sub(cached)))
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
                Err(_) if self.lru.evict() => {}
                outcome => return outcome,
            }
        }
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        if self.try_grow(reservation, bytes).is_err() {
            self.inner.grow(reservation, bytes);
        }
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.inner.shrink(reservation, bytes);
    }

    fn reserved(&self) -> usize {
        self.inner.reserved()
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

    fn memory_limit(&self) -> MemoryLimit {
        self.inner.memory_limit()
    }
}
