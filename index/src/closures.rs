//! The rows that commits have closed since their partition was indexed.

use std::sync::{Arc, OnceLock};

use crate::deferred::Deferred;
use crate::{Bounds, Endpoint, PeriodReader, Region, Tick, Tuning, merge_from};

/// The latest closures are copied by each commit until there are this many.
const RECENT_CLOSURES: usize = 256;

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
pub(crate) struct Layer {
    /// In order of row.
    pub closures: Arc<Vec<RowClose>>,
    /// Its rows are places in `closures`.
    pub index: Deferred,
    /// A region that holds them.
    pub extent: Region,
}

impl Layer {
    /// `closures` are in order of row, and have their `ends` within these bounds.
    fn new(closures: Vec<RowClose>, ends: Bounds, rows: &Origin) -> Arc<Self> {
        let (closures, mut extent) = (Arc::new(closures), rows.extent);
        extent[Endpoint::SystemTo] = ends;
        let (closed, read) = (Arc::clone(&closures), Arc::clone(&rows.periods));
        let periods = move || {
            let mut periods = read(&closed.iter().map(|closure| closure.row).collect::<Vec<_>>());
            periods.iter_mut().zip(closed.iter()).for_each(|(row, it)| row.system.to = it.end);
            periods
        };
        Arc::new(Self { closures, index: Deferred::of_rows(periods, rows.tuning), extent })
    }

    fn end_of(&self, row: u32) -> Option<Tick> {
        let place = self.closures.binary_search_by_key(&row, |closure| closure.row).ok()?;
        Some(self.closures[place].end)
    }

    pub fn places_to_rows(&self, places: &mut [u32]) {
        places.iter_mut().for_each(|place| *place = self.closures[*place as usize].row);
    }
}

/// The rows that can be closed.
pub(crate) struct Origin {
    pub periods: PeriodReader,
    pub extent: Region,
    pub tuning: Tuning,
}

/// Layers of closed rows, which merge as they pile up. A copy shares them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Closures {
    settled: Arc<Settled>,
    recent: Option<Arc<Layer>>,
    /// A bit for each recent row's [`mark`], which spares most other rows a search.
    recent_marks: [u64; MARKS / 64],
    /// The settled bits and the recent ones. A commit does not pay for copying them.
    bits: OnceLock<Arc<Vec<u64>>>,
}

#[derive(Debug, Default)]
struct Settled {
    layers: Vec<Arc<Layer>>,
    bits: Vec<u64>,
    count: usize,
}

impl Closures {
    pub fn with(&self, mut closures: Vec<RowClose>, rows: &Origin) -> Self {
        closures.sort_by_key(|closure| closure.row);
        let mut recent_marks = self.recent_marks;
        for mark in closures.iter().map(|closure| mark(closure.row)) {
            recent_marks[mark / 64] |= 1 << (mark % 64);
        }
        let mut ends: Bounds = closures.iter().map(|closure| closure.end).collect();
        if let Some(recent) = &self.recent {
            closures = merged(&recent.closures, &closures);
            ends = ends.hull(recent.extent[Endpoint::SystemTo]);
        }
        if closures.len() < RECENT_CLOSURES.min(rows.tuning.bucket_rows) {
            let recent = Some(Layer::new(closures, ends, rows));
            let settled = Arc::clone(&self.settled);
            return Self { settled, recent, recent_marks, bits: OnceLock::new() };
        }
        let (bits, count) =
            (with_bits(&self.settled.bits, &closures), self.settled.count + closures.len());
        let mut layers = self.settled.layers.clone();
        let sizes: Vec<_> =
            layers.iter().map(|layer| layer.closures.len()).chain([closures.len()]).collect();
        for layer in layers.drain(merge_from(&sizes, usize::MAX)..) {
            closures.extend_from_slice(&layer.closures);
            ends = ends.hull(layer.extent[Endpoint::SystemTo]);
        }
        closures.sort_by_key(|closure| closure.row);
        layers.push(Layer::new(closures, ends, rows));
        Self { settled: Arc::new(Settled { layers, bits, count }), ..Self::default() }
    }

    pub fn layers(&self) -> impl Iterator<Item = &Layer> {
        self.settled.layers.iter().chain(&self.recent).map(Arc::as_ref)
    }

    pub fn len(&self) -> usize {
        self.settled.count + self.recent.as_ref().map_or(0, |layer| layer.closures.len())
    }

    pub fn contains(&self, row: u32) -> bool {
        has_bit(&self.settled.bits, row)
            || has_bit(&self.recent_marks, mark(row) as u32)
                && self.recent.as_ref().is_some_and(|layer| layer.end_of(row).is_some())
    }

    /// A bit for each row, up to the last closed one.
    pub fn bits(&self) -> &[u64] {
        match &self.recent {
            Some(layer) => {
                self.bits.get_or_init(|| with_bits(&self.settled.bits, &layer.closures).into())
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
            + Deferred::expected_bytes(self.len())
            + 2 * size_of_val(&*self.settled.bits)
    }
}

/// Both are in order of row. It copies runs of the longer, where a sort would compare them all.
fn merged(mut many: &[RowClose], few: &[RowClose]) -> Vec<RowClose> {
    let mut all = Vec::with_capacity(many.len() + few.len());
    for &closure in few {
        let before = many.iter().take_while(|other| other.row < closure.row).count();
        all.extend_from_slice(&many[..before]);
        all.push(closure);
        many = &many[before..];
    }
    all.extend_from_slice(many);
    all
}

fn with_bits(bits: &[u64], closures: &[RowClose]) -> Vec<u64> {
    let words = closures.iter().map(|closure| closure.row as usize / 64 + 1).max().unwrap_or(0);
    let mut all = bits.to_vec();
    all.resize(words.max(bits.len()), 0);
    for closure in closures {
        all[closure.row as usize / 64] |= 1 << (closure.row % 64);
    }
    all
}

#[inline]
pub(crate) fn has_bit(bits: &[u64], row: u32) -> bool {
    bits.get(row as usize / 64).is_some_and(|word| word >> (row % 64) & 1 == 1)
}
