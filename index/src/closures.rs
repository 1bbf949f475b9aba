//! The rows that commits have closed since their partition was indexed.

use std::sync::{Arc, OnceLock};

use crate::deferred::Deferred;
use crate::{Bounds, Endpoint, PeriodReader, Region, Tick, Tuning, merge_from};

/// The latest closures are copied by each commit until there are this many.
const RECENT_CLOSURES: usize = 256;

/// The closing of a row that was current.
#[derive(Clone, Copy, Debug)]
pub struct Closure {
    /// The row.
    pub row: u32,
    /// Its system end.
    pub end: Tick,
}

/// Closed rows, indexed with their true ends.
#[derive(Debug)]
pub(crate) struct Layer {
    /// In order of row.
    pub closures: Arc<[Closure]>,
    /// Its rows are places in `closures`.
    pub index: Deferred,
    /// A region that holds them.
    pub extent: Region,
}

impl Layer {
    fn new(mut closures: Vec<Closure>, rows: &Origin) -> Arc<Self> {
        closures.sort_by_key(|closure| closure.row);
        let closures: Arc<[Closure]> = closures.into();
        let mut extent = rows.extent;
        extent[Endpoint::SystemTo] = closures.iter().map(|closure| closure.end).collect::<Bounds>();
        let (closed, read) = (Arc::clone(&closures), Arc::clone(&rows.periods));
        let periods = move || {
            let mut periods = read(&closed.iter().map(|closure| closure.row).collect::<Vec<_>>());
            periods.iter_mut().zip(&*closed).for_each(|(row, it)| row.system.to = it.end);
            periods
        };
        Arc::new(Self { closures, index: Deferred::new(periods, rows.tuning), extent })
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
    /// The settled bits and the recent ones. A commit does not pay for copying them.
    bits: OnceLock<Arc<[u64]>>,
}

#[derive(Debug, Default)]
struct Settled {
    layers: Vec<Arc<Layer>>,
    bits: Arc<[u64]>,
    count: usize,
}

impl Closures {
    pub fn with(&self, mut closures: Vec<Closure>, rows: &Origin) -> Self {
        closures.extend(self.recent.iter().flat_map(|layer| &*layer.closures));
        if closures.len() < RECENT_CLOSURES.min(rows.tuning.bucket_rows) {
            let recent = Some(Layer::new(closures, rows));
            return Self { settled: Arc::clone(&self.settled), recent, bits: OnceLock::new() };
        }
        let (bits, count) =
            (with_bits(&self.settled.bits, &closures), self.settled.count + closures.len());
        let mut layers = self.settled.layers.clone();
        let sizes: Vec<_> =
            layers.iter().map(|layer| layer.closures.len()).chain([closures.len()]).collect();
        for merged in layers.drain(merge_from(&sizes, usize::MAX)..) {
            closures.extend_from_slice(&merged.closures);
        }
        layers.push(Layer::new(closures, rows));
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
            || self.recent.as_ref().is_some_and(|layer| layer.end_of(row).is_some())
    }

    /// A bit for each row, up to the last closed one.
    pub fn bits(&self) -> &[u64] {
        match &self.recent {
            Some(layer) => self.bits.get_or_init(|| with_bits(&self.settled.bits, &layer.closures)),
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
        self.len() * size_of::<Closure>()
            + Deferred::bytes(self.len())
            + 2 * size_of_val(&*self.settled.bits)
    }
}

fn with_bits(bits: &[u64], closures: &[Closure]) -> Arc<[u64]> {
    let words = closures.iter().map(|closure| closure.row as usize / 64 + 1).max().unwrap_or(0);
    let zeros = std::iter::repeat_n(0, words.saturating_sub(bits.len()));
    let mut all: Arc<[u64]> = bits.iter().copied().chain(zeros).collect();
    let words = Arc::make_mut(&mut all);
    for closure in closures {
        words[closure.row as usize / 64] |= 1 << (closure.row % 64);
    }
    all
}

#[inline]
pub(crate) fn has_bit(bits: &[u64], row: u32) -> bool {
    bits.get(row as usize / 64).is_some_and(|word| word >> (row % 64) & 1 == 1)
}
