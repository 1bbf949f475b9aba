//! Keeps keys unique among a table's current rows.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::row::{RowConverter, SortField};
use datafusion::common::Result;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion_bitemporal_index::Period;

use crate::key_filter::KeyFilter;
use crate::{RowKey, Snapshot, Unique};

/// The current rows of a partition, by the hash of their key. A write finds the rows that it might
/// clash with in constant time, however many old versions their key has.
#[derive(Debug)]
pub(crate) struct KeyHashes {
    /// In order of hash.
    entries: Vec<KeyHashEntry>,
    filter: KeyFilter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct KeyHashEntry {
    hash: u32,
    row: u32,
}

fn hashes(unique: &Unique, batch: &RecordBatch) -> Result<Vec<u32>> {
    let mut hashes = vec![0; batch.num_rows()];
    let columns = unique.columns.iter().map(|&column| batch.column(column));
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
        let all = hashes(unique, batch)?
            .into_iter()
            .zip(0..)
            .map(|(hash, row)| KeyHashEntry { hash, row });
        let mut entries: Vec<_> = all.filter(|entry| is_current(entry.row as usize)).collect();
        entries.sort_unstable_by_key(|entry| entry.hash);
        Ok(Self::of(entries))
    }

    fn of(mut entries: Vec<KeyHashEntry>) -> Self {
        entries.shrink_to_fit();
        Self { filter: KeyFilter::new(entries.iter().map(|entry| entry.hash)), entries }
    }

    /// The same for the rows that are still current.
    pub fn only(&self, is_current: impl Fn(usize) -> bool) -> Self {
        let kept = self.entries.iter().filter(|entry| is_current(entry.row as usize));
        Self::of(kept.copied().collect())
    }

    /// A place near each of `hashes`. They are spread evenly, so each guess from their values comes
    /// closer. A round's reads miss the cache, and overlap only in a loop of their own.
    fn guesses(&self, hashes: &[u32]) -> Vec<usize> {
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

    /// The rows with `hash`, which the search for begins at `near`.
    fn rows(&self, hash: u32, near: usize) -> impl Iterator<Item = u32> {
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

/// Two current rows that break a constraint.
#[derive(Debug)]
pub struct UniqueViolation {
    /// The constraint.
    pub unique: Unique,
    /// The rows, with the table's whole schema.
    pub rows: RecordBatch,
}

impl Snapshot {
    /// Two current rows that break a constraint, of which one has an ID of `first_new` or more.
    pub fn unique_violation(&self, first_new: u64) -> Result<Option<UniqueViolation>> {
        for (number, unique) in self.layout().unique.iter().enumerate() {
            let keys = self.sharing_a_hash(number, first_new)?;
            if let Some(pair) = self.first_clash(unique, &keys)? {
                let columns = (0..self.schema().fields().len()).map(self.gather(&pair));
                let rows = RecordBatch::try_new(
                    Arc::clone(self.schema()),
                    columns.collect::<Result<_>>()?,
                )?;
                return Ok(Some(UniqueViolation { unique: unique.clone(), rows }));
            }
        }
        Ok(None)
    }

    /// The current rows whose key's hash is that of a new row, and of one more row at least.
    fn sharing_a_hash(&self, constraint: usize, first_new: u64) -> Result<Vec<RowKey>> {
        let mut wanted = Vec::new();
        for rows in self.partitions().iter().map(|partition| partition.stored()) {
            let first = rows.before(first_new);
            if first < rows.len() {
                let new = rows.slice(first..rows.len());
                wanted.extend(hashes(&self.layout().unique[constraint], &new.batch)?);
            }
        }
        wanted.sort_unstable();
        wanted.dedup();
        let mut found = Vec::new();
        for (number, partition) in self.partitions().iter().enumerate() {
            let known = partition.key_hashes(constraint);
            let wanted = known.filter.candidates(&wanted);
            for (&hash, near) in wanted.iter().zip(known.guesses(&wanted)) {
                let rows = known.rows(hash, near);
                let current = rows.filter(|&row| !partition.index.is_closed(row));
                found.extend(current.map(|row| (hash, RowKey::new(number, row))));
            }
        }
        found.sort_unstable();
        let shared = found.chunk_by(|a, b| a.0 == b.0).filter(|rows| rows.len() > 1);
        Ok(shared.flatten().map(|&(_, key)| key).collect())
    }

    fn first_clash(&self, unique: &Unique, keys: &[RowKey]) -> Result<Option<[RowKey; 2]>> {
        if keys.is_empty() {
            return Ok(None);
        }
        let fetch = self.gather(keys);
        let columns: Vec<ArrayRef> =
            unique.columns.iter().map(|&c| fetch(c)).collect::<Result<_>>()?;
        let periods = match &unique.period {
            Some(period) => period.read_valid(&fetch)?,
            None => vec![Period::ALWAYS; keys.len()],
        };
        let fields = columns.iter().map(|column| SortField::new(column.data_type().clone()));
        let values = RowConverter::new(fields.collect())?.convert_columns(&columns)?;
        // As in SQL, a key with a NULL in it equals no other.
        let nulls: Vec<_> = columns.iter().filter_map(|column| column.logical_nulls()).collect();
        let counts = |&at: &usize| !periods[at].is_empty() && nulls.iter().all(|n| n.is_valid(at));
        let mut order: Vec<_> = (0..keys.len()).filter(counts).collect();
        order.sort_unstable_by_key(|&at| (values.row(at), periods[at].from));
        let clashes = |pair: &&[usize]| {
            values.row(pair[0]) == values.row(pair[1])
                && periods[pair[1]].from < periods[pair[0]].to
        };
        let pair = order.windows(2).find(clashes).map(|pair| [keys[pair[0]], keys[pair[1]]]);
        Ok(pair.map(|[a, b]| [a.min(b), a.max(b)]))
    }
}
