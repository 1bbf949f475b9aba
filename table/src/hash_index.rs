//! Finds a table's rows by the values of any expressions over them.

use std::iter::from_fn;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::datatypes::{Field, Schema};
use datafusion::common::Result;
use datafusion::common::utils::normalize_float_zero;
use datafusion::execution::memory_pool::MemoryPool;
use datafusion::physical_expr::PhysicalExpr;

use crate::key_filter::KeyFilter;
use crate::key_hashes::{KeyHashes, hashes_of};
use crate::partition::RowsIdentity;
use crate::{Cached, Partition, PartitionCache, Projection, RowBag, evaluate_all, lock};

/// Keys are worked out this many rows at a time, which stay in the processor's cache.
const BLOCK_ROWS: usize = 1 << 13;

/// Some values of a key, which may have several parts or none. NULL equals NULL, and -0.0 equals 0.0.
#[derive(Debug)]
pub struct WantedKeys {
    values: RecordBatch,
    bag: RowBag,
    /// In order, and all different.
    hashes: Vec<u32>,
    /// How many of the values have each hash.
    counts: Vec<usize>,
    filter: KeyFilter,
}

fn comparable(parts: &[ArrayRef], rows: usize) -> Result<RecordBatch> {
    let fields = parts.iter().map(|part| Field::new("", part.data_type().clone(), true));
    Ok(RecordBatch::try_new_with_options(
        Arc::new(Schema::new(fields.collect::<Vec<_>>())),
        parts.iter().map(normalize_float_zero).collect(),
        &RecordBatchOptions::new().with_row_count(Some(rows)),
    )?)
}

impl WantedKeys {
    /// The keys in so many `rows` of `parts`.
    pub fn new(parts: &[ArrayRef], rows: usize) -> Result<Self> {
        let (values, mut all) = (comparable(parts, rows)?, hashes_of(parts, rows)?);
        all.sort_unstable();
        let (hashes, counts): (Vec<_>, _) =
            all.chunk_by(|a, b| a == b).map(|same| (same[0], same.len())).unzip();
        Ok(Self {
            bag: RowBag::of(values.schema_ref(), std::slice::from_ref(&values))?,
            filter: KeyFilter::new(hashes.iter().copied()),
            values,
            hashes,
            counts,
        })
    }

    /// The keys, with a column for each part.
    pub fn values(&self) -> &RecordBatch {
        &self.values
    }

    /// Which of so many `rows` of `parts` are among them.
    pub fn contains(&self, parts: &[ArrayRef], rows: usize) -> Result<BooleanArray> {
        self.bag.contains(&comparable(parts, rows)?)
    }

    fn place_of(&self, hash: u32) -> Option<usize> {
        self.filter.may_hold(hash).then(|| self.hashes.binary_search(&hash).ok())?
    }
}

/// What a [`HashIndex`] files rows under.
#[derive(Clone, Debug)]
pub struct IndexKey {
    /// The table's columns that `parts` are bound to.
    pub input: Projection,
    /// The expressions.
    pub parts: Vec<Arc<dyn PhysicalExpr>>,
    /// Whether rows that have been closed are left out.
    pub only_current: bool,
}

impl PartialEq for IndexKey {
    fn eq(&self, other: &Self) -> bool {
        (self.input.columns(), &self.parts, self.only_current)
            == (other.input.columns(), &other.parts, other.only_current)
    }
}

/// How many rows a search wants for each key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RowsPerKey {
    /// Every row that has it.
    All,
    /// As many as the times that the key is listed, where any will do.
    AsListed,
}

/// The rows of each partition by the hash of a key, at 10 bytes a row.
///
/// Sorting the hashes costs several scans, so a partition is scanned the first time, and each later search
/// indexes only a part of the table. An index lasts until its rows are merged, or the cache needs the room.
#[derive(Debug)]
pub struct HashIndex {
    key: IndexKey,
    cache: PartitionCache,
    seen: Mutex<Vec<SeenPartition>>,
    /// How many more rows the present search may index.
    allowance: AtomicUsize,
}

#[derive(Debug)]
struct SeenPartition {
    rows: RowsIdentity,
    hashes: Arc<Cached<Arc<KeyHashes>>>,
}

impl HashIndex {
    /// An index of no partition yet, which will count against `pool`.
    pub fn new(key: IndexKey, pool: &Arc<dyn MemoryPool>) -> Self {
        Self { key, cache: PartitionCache::new(pool), seen: Mutex::default(), allowance: 0.into() }
    }

    /// What it files rows under.
    pub fn key(&self) -> &IndexKey {
        &self.key
    }

    /// Begins a search of a table of so many `rows`.
    pub(crate) fn begin_search(&self, rows: usize) {
        const SEARCHES_TO_INDEX_ALL: usize = 5;
        self.allowance.store((rows / SEARCHES_TO_INDEX_ALL).max(BLOCK_ROWS), Relaxed);
    }

    fn may_index(&self, rows: usize) -> bool {
        const BYTES_PER_ROW: usize = 10;
        let less = |left: usize| (left > 0).then(|| left.saturating_sub(rows));
        self.cache.has_spare_room(rows * BYTES_PER_ROW)
            && self.allowance.fetch_update(Relaxed, Relaxed, less).is_ok()
    }

    fn hashes(&self, partition: &Partition, first: usize) -> Result<Vec<u32>> {
        let rows = first..partition.rows().min(first + BLOCK_ROWS);
        let batch =
            self.key.input.batch(rows.len(), |at| Ok(partition.stored_slice(at, rows.clone())))?;
        hashes_of(&evaluate_all(&self.key.parts, &batch)?, rows.len())
    }

    fn counts(&self, partition: &Partition, row: u32) -> bool {
        !self.key.only_current || partition.is_current(row)
    }

    /// The index of `partition`, if it is kept or now pays.
    fn of(&self, partition: &Partition) -> Result<Option<Arc<KeyHashes>>> {
        let place = {
            let (mut seen, rows) = (lock(&self.seen), partition.rows_identity());
            seen.retain(|it| it.rows.is_in_use());
            match seen.iter().find(|it| it.rows == rows) {
                Some(known) => Arc::clone(&known.hashes),
                None => {
                    seen.push(SeenPartition { rows, hashes: Arc::default() });
                    return Ok(None);
                }
            }
        };
        let kept = self.cache.get(&place);
        if kept.is_some() || !self.may_index(partition.rows()) {
            return Ok(kept);
        }
        let blocks = (0..partition.rows()).step_by(BLOCK_ROWS).map(|at| self.hashes(partition, at));
        let hashes = blocks.collect::<Result<Vec<_>>>()?.concat();
        let index =
            Arc::new(KeyHashes::of_hashes(hashes, |row| self.counts(partition, row as u32)));
        self.cache.put(&place, Arc::clone(&index), index.heap_bytes());
        Ok(Some(index))
    }

    /// About how many rows of `partitions` have a `wanted` key, going by one row in each `stride`.
    pub(crate) fn estimate(
        &self,
        partitions: &[Arc<Partition>],
        wanted: &WantedKeys,
        stride: usize,
    ) -> Result<usize> {
        // Rows at even distances would miss keys that come round at even distances.
        let scatter = |at: usize| (at as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let places = (0..).map(|at| at * stride + ((scatter(at) * stride as u64) >> 32) as usize);
        let (mut places, mut first, mut hits) = (places.peekable(), 0, 0);
        for partition in partitions {
            let own = from_fn(|| places.next_if(|&place| place < first + partition.rows()));
            let rows = own.map(|place| (place - first) as u32);
            let rows =
                UInt32Array::from_iter_values(rows.filter(|&row| self.counts(partition, row)));
            first += partition.rows();
            if !rows.is_empty() {
                let keys = evaluate_all(&self.key.parts, &partition.take(&self.key.input, &rows)?)?;
                let hashes = hashes_of(&keys, rows.len())?.into_iter();
                hits += hashes.filter_map(|hash| wanted.place_of(hash)).count();
            }
        }
        Ok(hits * stride)
    }

    /// The rows of `partition` that have a `wanted` key, and perhaps a few others, in no order. It
    /// stops once it has over `most`. The snapshots that it is given must not go back in time.
    pub(crate) fn find(
        &self,
        partition: &Partition,
        wanted: &WantedKeys,
        per_key: RowsPerKey,
        most: usize,
    ) -> Result<Vec<u32>> {
        /// Leaves room for rows that share only the hash.
        const SPARE_ROWS: usize = 16;
        let share = |place: usize| match per_key {
            RowsPerKey::All => usize::MAX,
            RowsPerKey::AsListed => wanted.counts[place] + SPARE_ROWS,
        };
        let mut found = Vec::new();
        if let Some(index) = self.of(partition)? {
            let hashes = index.filter.candidates(&wanted.hashes);
            for (&hash, near) in hashes.iter().zip(index.guesses(&hashes)) {
                let rows = index.rows(hash, near).filter(|&row| self.counts(partition, row));
                let room = most.saturating_add(1) - found.len();
                found.extend(rows.take(wanted.place_of(hash).map_or(0, share).min(room)));
            }
            return Ok(found);
        }
        let mut taken = vec![0; wanted.hashes.len()];
        for first in (0..partition.rows()).step_by(BLOCK_ROWS) {
            for (hash, row) in self.hashes(partition, first)?.into_iter().zip(first as u32..) {
                if let Some(place) = wanted.place_of(hash)
                    && taken[place] < share(place)
                    && self.counts(partition, row)
                {
                    taken[place] += 1;
                    found.push(row);
                }
            }
            if found.len() > most {
                break;
            }
        }
        Ok(found)
    }
}
