//! The rows that commits have closed since their partition was indexed: a deletion vector that hides
//! them in the base index, and delta indexes that hold them with their system ends.

use std::sync::{Arc, OnceLock};

use crate::lazy::LazyIndex;
use crate::{Bounds, Endpoint, PeriodReader, Region, Tick, Tuning, merge_from};

/// The latest closes are copied by each commit until there are this many.
const RECENT_CLOSES: usize = 256;

const MARKS: usize = 2048;

fn mark(row: u32) -> usize {
    row as usize % MARKS
}

/// The closing of a row that was current.
#[derive(Clone, Copy, Debug)]
pub struct RowClose {
    /// The row.
    pub row: u32,
    /// Its system end.
    pub end: Tick,
}

/// Closed rows, indexed with their true ends.
#[derive(Debug)]
pub(crate) struct DeltaIndex {
    /// The closes, in order of row.
    pub closes: Arc<Vec<RowClose>>,
    /// An index whose row numbers are places in `closes`.
    pub index: LazyIndex,
    /// A region that holds the closed rows.
    pub extent: Region,
}

impl DeltaIndex {
    /// Indexes `closes` on first use. They are in order of row, and their ends lie within `ends`.
    fn new(closes: Vec<RowClose>, ends: Bounds, rows: &BaseRows) -> Arc<Self> {
        let (closes, mut extent) = (Arc::new(closes), rows.extent);
        extent[Endpoint::SystemTo] = ends;
        let (closed, read) = (Arc::clone(&closes), Arc::clone(&rows.periods));
        let periods = move || {
            let mut periods = read(&closed.iter().map(|close| close.row).collect::<Vec<_>>());
            periods.iter_mut().zip(closed.iter()).for_each(|(row, it)| row.system.to = it.end);
            periods
        };
        Arc::new(Self { closes, index: LazyIndex::of_rows(periods, rows.tuning), extent })
    }

    fn end_of(&self, row: u32) -> Option<Tick> {
        let place = self.closes.binary_search_by_key(&row, |close| close.row).ok()?;
        Some(self.closes[place].end)
    }

    pub fn places_to_rows(&self, places: &mut [u32]) {
        places.iter_mut().for_each(|place| *place = self.closes[*place as usize].row);
    }
}

/// The rows that can be closed.
pub(crate) struct BaseRows {
    pub periods: PeriodReader,
    pub extent: Region,
    pub tuning: Tuning,
}

/// Layers of closed rows, kept few by size-tiered merging. A copy shares the layers.
#[derive(Clone, Debug, Default)]
pub(crate) struct RowCloses {
    settled: Arc<MergedCloses>,
    recent: Option<Arc<DeltaIndex>>,
    /// A one-hash Bloom filter of the recent rows, by [`mark`], which spares most other rows a search.
    recent_marks: [u64; MARKS / 64],
    /// The deletion vector of settled and recent rows. It is made on first use, so that a commit does
    /// not pay for copying it.
    bits: OnceLock<Arc<Vec<u64>>>,
}

#[derive(Debug, Default)]
struct MergedCloses {
    layers: Vec<Arc<DeltaIndex>>,
    bits: Vec<u64>,
    count: usize,
}

impl RowCloses {
    pub fn with(&self, mut closes: Vec<RowClose>, rows: &BaseRows) -> Self {
        closes.sort_by_key(|close| close.row);
        let mut recent_marks = self.recent_marks;
        for mark in closes.iter().map(|close| mark(close.row)) {
            recent_marks[mark / 64] |= 1 << (mark % 64);
        }
        let mut ends: Bounds = closes.iter().map(|close| close.end).collect();
        if let Some(recent) = &self.recent {
            closes = merged(&recent.closes, &closes);
            ends = ends.hull(recent.extent[Endpoint::SystemTo]);
        }
        if closes.len() < RECENT_CLOSES.min(rows.tuning.bucket_rows) {
            let recent = Some(DeltaIndex::new(closes, ends, rows));
            let settled = Arc::clone(&self.settled);
            return Self { settled, recent, recent_marks, bits: OnceLock::new() };
        }
        let (bits, count) =
            (with_bits(&self.settled.bits, &closes), self.settled.count + closes.len());
        let mut layers = self.settled.layers.clone();
        let sizes: Vec<_> =
            layers.iter().map(|layer| layer.closes.len()).chain([closes.len()]).collect();
        for layer in layers.drain(merge_from(&sizes, usize::MAX)..) {
            closes.extend_from_slice(&layer.closes);
            ends = ends.hull(layer.extent[Endpoint::SystemTo]);
        }
        closes.sort_by_key(|close| close.row);
        layers.push(DeltaIndex::new(closes, ends, rows));
        Self { settled: Arc::new(MergedCloses { layers, bits, count }), ..Self::default() }
    }

    pub fn layers(&self) -> impl Iterator<Item = &DeltaIndex> {
        self.settled.layers.iter().chain(&self.recent).map(Arc::as_ref)
    }

    pub fn len(&self) -> usize {
        self.settled.count + self.recent.as_ref().map_or(0, |layer| layer.closes.len())
    }

    pub fn contains(&self, row: u32) -> bool {
        has_bit(&self.settled.bits, row)
            || has_bit(&self.recent_marks, mark(row) as u32)
                && self.recent.as_ref().is_some_and(|layer| layer.end_of(row).is_some())
    }

    /// The deletion vector: a bit for each row, up to the last closed one.
    pub fn bits(&self) -> &[u64] {
        match &self.recent {
            Some(layer) => {
                self.bits.get_or_init(|| with_bits(&self.settled.bits, &layer.closes).into())
            }
            None => &self.settled.bits,
        }
    }

    #[inline]
    pub fn end_of(&self, row: u32) -> Option<Tick> {
        if !has_bit(self.bits(), row) {
            return None;
        }
        self.layers().find_map(|layer| layer.end_of(row))
    }

    pub fn heap_bytes(&self) -> usize {
        self.len() * size_of::<RowClose>()
            + LazyIndex::expected_bytes(self.len())
            + 2 * size_of_val(&*self.settled.bits)
    }
}

/// Merges two lists that are in order of row. It copies runs of the longer, where a sort would
/// compare them all.
fn merged(mut many: &[RowClose], few: &[RowClose]) -> Vec<RowClose> {
    let mut all = Vec::with_capacity(many.len() + few.len());
    for &close in few {
        let before = many.iter().take_while(|other| other.row < close.row).count();
        all.extend_from_slice(&many[..before]);
        all.push(close);
        many = &many[before..];
    }
    all.extend_from_slice(many);
    all
}

fn with_bits(bits: &[u64], closes: &[RowClose]) -> Vec<u64> {
    let words = closes.iter().map(|close| close.row as usize / 64 + 1).max().unwrap_or(0);
    let mut all = bits.to_vec();
    all.resize(words.max(bits.len()), 0);
    for close in closes {
        all[close.row as usize / 64] |= 1 << (close.row % 64);
    }
    all
}

#[inline]
pub(crate) fn has_bit(bits: &[u64], row: u32) -> bool {
    bits.get(row as usize / 64).is_some_and(|word| word >> (row % 64) & 1 == 1)
}
