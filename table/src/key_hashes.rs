//! Finds a partition's current rows by the hash of their key.

use arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::Result;
use datafusion::common::hash_utils::{RandomState, create_hashes};

use crate::Unique;
use crate::key_filter::KeyFilter;

/// The current rows of a partition, by the hash of their key. A write finds the rows that might
/// violate a constraint in constant time, however many old versions their key has.
#[derive(Debug)]
pub(crate) struct KeyHashes {
    /// In order of hash.
    entries: Vec<KeyHashEntry>,
    pub filter: KeyFilter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct KeyHashEntry {
    hash: u32,
    row: u32,
}

pub(crate) fn hashes(unique: &Unique, batch: &RecordBatch) -> Result<Vec<u32>> {
    hashes_of(batch.project(&unique.columns)?.columns(), batch.num_rows())
}

/// A hash for each of so many `rows` of `columns`.
pub(crate) fn hashes_of(columns: &[ArrayRef], rows: usize) -> Result<Vec<u32>> {
    let mut hashes = vec![0; rows];
    create_hashes(columns, &RandomState::with_seed(0), &mut hashes)?;
    // A look-up counts on an even spread, which DataFusion's hash of a small integer lacks.
    let mixed = |hash: u64| ((hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32;
    Ok(hashes.into_iter().map(mixed).collect())
}

impl KeyHashes {
    pub fn new(
        unique: &Unique,
        batch: &RecordBatch,
        is_current: impl Fn(usize) -> bool,
    ) -> Result<Self> {
        Ok(Self::of_hashes(hashes(unique, batch)?, is_current))
    }

    /// Files the current rows under their `hashes`.
    pub fn of_hashes(hashes: Vec<u32>, is_current: impl Fn(usize) -> bool) -> Self {
        let all = hashes.into_iter().zip(0..).map(|(hash, row)| KeyHashEntry { hash, row });
        let mut entries: Vec<_> = all.filter(|entry| is_current(entry.row as usize)).collect();
        entries.sort_unstable_by_key(|entry| entry.hash);
        Self::of(entries)
    }

    fn of(mut entries: Vec<KeyHashEntry>) -> Self {
        entries.shrink_to_fit();
        Self { filter: KeyFilter::new(entries.iter().map(|entry| entry.hash)), entries }
    }

    /// A copy with only the rows that are still current.
    pub fn only(&self, is_current: impl Fn(usize) -> bool) -> Self {
        let kept = self.entries.iter().filter(|entry| is_current(entry.row as usize));
        Self::of(kept.copied().collect())
    }

    /// A place near each of `hashes`, by three rounds of interpolation search, which suits their even
    /// spread. A round's reads miss the cache, and overlap only in a loop of their own.
    pub fn guesses(&self, hashes: &[u32]) -> Vec<usize> {
        let Some(last) = self.entries.len().checked_sub(1) else { return vec![0; hashes.len()] };
        let moved = |from: usize, distance: i64| {
            (from as i64 + ((distance * last as i64) >> u32::BITS)).clamp(0, last as i64) as usize
        };
        let mut places: Vec<_> = hashes.iter().map(|&hash| moved(0, hash.into())).collect();
        for _ in 0..2 {
            for (place, &hash) in places.iter_mut().zip(hashes) {
                *place = moved(*place, i64::from(hash) - i64::from(self.entries[*place].hash));
            }
        }
        places
    }

    /// The rows with `hash`, found by a galloping search outwards from `near`.
    pub fn rows(&self, hash: u32, near: usize) -> impl Iterator<Item = u32> {
        let entries = self.entries.as_slice();
        let mut reach = 4;
        let (low, high) = loop {
            let (low, high) = (near.saturating_sub(reach), (near + reach).min(entries.len()));
            if (low == 0 || entries[low].hash < hash)
                && entries.get(high).is_none_or(|entry| entry.hash >= hash)
            {
                break (low, high);
            }
            reach *= 4;
        };
        let first = low + entries[low..high].partition_point(|entry| entry.hash < hash);
        entries[first..].iter().take_while(move |entry| entry.hash == hash).map(|entry| entry.row)
    }

    pub fn heap_bytes(&self) -> usize {
        size_of_val(self.entries.as_slice()) + self.filter.heap_bytes()
    }
}
