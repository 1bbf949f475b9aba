//! An index whose rows can be closed after it is built.

use std::sync::Arc;

use crate::{
    Bisw, EarliestTimes, Leg, PerAxis, Period, Region, Runs, Section, Tick, Tuning, merge_from,
};

/// A row that was current, with its periods now that it is not.
#[derive(Clone, Copy, Debug)]
pub struct Closure {
    /// The row.
    pub row: u32,
    /// Its periods.
    pub periods: PerAxis<Period>,
}

/// An immutable [`Bisw`], and the rows that have been closed since.
///
/// Closing a row hides it in the first index, and appends it with its true end to a small one.
/// The small ones are merged as they pile up. A copy shares them all.
#[derive(Clone, Debug)]
pub struct Amended {
    base: Arc<Bisw>,
    /// A bit for each row, up to the last closed one.
    closed: Arc<Vec<u64>>,
    layers: Vec<Arc<Layer>>,
    extent: Region,
    bytes: usize,
}

#[derive(Debug)]
struct Layer {
    /// In order of row.
    closures: Vec<Closure>,
    /// Its rows are places in `closures`.
    index: Bisw,
}

/// A share of an [`Amended`] index that one thread sweeps at a time.
#[derive(Clone, Debug)]
pub struct Share {
    layer: Option<usize>,
    section: Section,
}

impl Layer {
    fn new(mut closures: Vec<Closure>, tuning: Tuning) -> Self {
        closures.sort_by_key(|closure| closure.row);
        let periods = |place: u32| closures[place as usize].periods;
        let has_time = |&place: &u32| {
            !periods(place).system.is_empty() && !periods(place).application.is_empty()
        };
        let index = Bisw::new((0..closures.len() as u32).filter(has_time), periods, tuning);
        Self { closures, index }
    }

    fn places_to_rows(&self, places: &mut [u32]) {
        places.iter_mut().for_each(|place| *place = self.closures[*place as usize].row);
    }

    fn bytes(&self) -> usize {
        size_of_val(self.closures.as_slice()) + self.index.heap_bytes()
    }
}

impl From<Bisw> for Amended {
    fn from(base: Bisw) -> Self {
        let (extent, bytes) = (*base.extent(), base.heap_bytes());
        Self { base: Arc::new(base), closed: Arc::default(), layers: Vec::new(), extent, bytes }
    }
}

impl Amended {
    /// The index with more rows closed. Each was current.
    pub fn with_closed(&self, mut closures: Vec<Closure>, tuning: Tuning) -> Self {
        let mut next = self.clone();
        let closed = Arc::make_mut(&mut next.closed);
        let words = closures.iter().map(|closure| closure.row as usize / 64 + 1).max();
        closed.resize(closed.len().max(words.unwrap_or(0)), 0);
        for closure in &closures {
            closed[closure.row as usize / 64] |= 1 << (closure.row % 64);
        }
        next.bytes += (closed.len() - self.closed.len()) * size_of::<u64>();

        let sizes = self.layers.iter().map(|layer| layer.closures.len()).chain([closures.len()]);
        for merged in next.layers.drain(merge_from(&sizes.collect::<Vec<_>>(), usize::MAX)..) {
            closures.extend(&merged.closures);
            next.bytes -= merged.bytes();
        }
        let layer = Layer::new(closures, tuning);
        next.bytes += layer.bytes();
        next.extent = next.extent.hull(layer.index.extent());
        next.layers.push(Arc::new(layer));
        next
    }

    /// How many rows have been closed.
    pub fn closed_rows(&self) -> usize {
        self.layers.iter().map(|layer| layer.closures.len()).sum()
    }

    /// Every row that has been closed, in no order.
    pub fn closures(&self) -> impl Iterator<Item = &Closure> {
        self.layers.iter().flat_map(|layer| &layer.closures)
    }

    /// Whether `row` has been closed.
    #[inline]
    pub fn is_closed(&self, row: u32) -> bool {
        self.closed.get(row as usize / 64).is_some_and(|word| word >> (row % 64) & 1 == 1)
    }

    /// The same for every row, as bits that stop after the last closed one.
    pub fn closed_bits(&self) -> &[u64] {
        &self.closed
    }

    /// The system time at which `row` was closed, if it has been.
    #[inline]
    pub fn closed_at(&self, row: u32) -> Option<Tick> {
        if !self.is_closed(row) {
            return None;
        }
        self.layers.iter().find_map(|layer| {
            let place = layer.closures.binary_search_by_key(&row, |closure| closure.row).ok()?;
            Some(layer.closures[place].periods.system.to)
        })
    }

    /// A region that holds every indexed row.
    pub fn extent(&self) -> &Region {
        &self.extent
    }

    fn indexes(&self) -> impl Iterator<Item = (Option<usize>, &Bisw)> {
        let layers = self.layers.iter().enumerate().map(|(at, layer)| (Some(at), &layer.index));
        [(None, self.base.as_ref())].into_iter().chain(layers)
    }

    /// The shares that may have rows in `region`.
    pub fn shares(&self, region: &Region) -> impl Iterator<Item = Share> {
        self.indexes().flat_map(move |(layer, index)| {
            index.sections(region).map(move |section| Share { layer, section })
        })
    }

    /// About how many rows are in `region`.
    pub fn estimate(&self, region: &Region) -> usize {
        self.base.estimate(region)
    }

    /// Appends the share's rows that are in `region`, in no order.
    pub fn rows_in(&self, share: &Share, region: &Region, found: &mut Vec<u32>) {
        let first = found.len();
        if let Some(layer) = share.layer {
            self.layers[layer].index.rows_in(&share.section, region, found);
            return self.layers[layer].places_to_rows(&mut found[first..]);
        }
        self.base.rows_in(&share.section, region, found);
        if !self.layers.is_empty() {
            let mut kept = first;
            for next in first..found.len() {
                found[kept] = found[next];
                kept += usize::from(!self.is_closed(found[next]));
            }
            found.truncate(kept);
        }
    }

    /// Appends the share's rows that are in the window at some of the leg's steps, but not all.
    pub fn changes(&self, share: &Share, leg: &Leg, found: &mut Runs) {
        let first = found.rows.len();
        if let Some(layer) = share.layer {
            self.layers[layer].index.changes(&share.section, leg, found);
            return self.layers[layer].places_to_rows(&mut found.rows[first..]);
        }
        self.base.changes(&share.section, leg, found);
        if !self.layers.is_empty() {
            let Runs { rows, spans } = found;
            let mut kept = first;
            for next in first..rows.len() {
                (rows[kept], spans[kept]) = (rows[next], spans[next]);
                kept += usize::from(!self.is_closed(rows[next]));
            }
            rows.truncate(kept);
            spans.truncate(kept);
        }
    }

    /// Offers the system times at which rows start or end.
    pub fn offer_system_times(&self, times: &mut EarliestTimes) {
        self.indexes().for_each(|(_, index)| index.offer_system_times(times));
    }

    /// The memory that the index holds.
    pub fn heap_bytes(&self) -> usize {
        self.bytes
    }
}
