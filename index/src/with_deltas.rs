//! An index whose rows can be closed after it is built.

use std::fmt::{self, Debug, Formatter};
use std::sync::Arc;

use crate::lazy::LazyIndex;
use crate::row_closes::{BaseRows, DeltaIndex, RowCloses, has_bit};
use crate::select::keep_marked;
use crate::{
    Bisw, BucketRange, EarliestTimes, Endpoint, OPEN, PerAxis, Period, PeriodReader, Region,
    RowClose, SlotOrder, SpannedRows, StepChunk, Tick, Tuning,
};

/// An immutable [`Bisw`], and the rows that have been closed since.
///
/// Closing a row hides it in the base index with a deletion vector, and files it with its true end in
/// a small delta index. A copy shares them all.
#[derive(Clone, Debug)]
pub struct IndexWithDeltas {
    base: Arc<BaseIndex>,
    closes: RowCloses,
    extent: Region,
}

struct BaseIndex {
    index: LazyIndex,
    rows: BaseRows,
    expected_bytes: usize,
}

/// The part of an [`IndexWithDeltas`] that one thread sweeps at a time.
#[derive(Clone, Copy, Debug)]
pub struct Morsel {
    layer: Option<usize>,
    buckets: BucketRange,
}

impl BaseIndex {
    fn meeting(&self, region: &Region) -> Option<&Bisw> {
        self.index.meeting(&self.rows.extent, region)
    }
}

impl Debug for BaseIndex {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        self.index.fmt(f)
    }
}

impl IndexWithDeltas {
    /// An index with no row closed yet.
    pub fn new(index: Bisw, periods: PeriodReader, tuning: Tuning) -> Self {
        let rows = BaseRows { periods, extent: *index.extent(), tuning };
        let expected_bytes = index.heap_bytes();
        Self::of(BaseIndex { index: LazyIndex::new(|| index), rows, expected_bytes })
    }

    /// An index in which no row will be closed, and which may lack some of the rows in `extent`.
    pub fn fixed(index: Bisw, extent: Region) -> Self {
        let rows =
            BaseRows { periods: Arc::new(|_| Vec::new()), extent, tuning: Tuning::default() };
        Self::of(BaseIndex { index: LazyIndex::new(|| index), rows, expected_bytes: 0 })
    }

    /// An index of the first `count` rows, to be built when a query first needs it. `extent` holds
    /// those with no empty period.
    pub fn deferred(count: u32, extent: Region, periods: PeriodReader, tuning: Tuning) -> Self {
        let read = Arc::clone(&periods);
        let all = move || -> Vec<PerAxis<Period>> { read(&(0..count).collect::<Vec<_>>()) };
        Self::of(BaseIndex {
            index: LazyIndex::of_rows(all, tuning),
            rows: BaseRows { periods, extent, tuning },
            expected_bytes: LazyIndex::expected_bytes(count as usize),
        })
    }

    fn of(base: BaseIndex) -> Self {
        Self { extent: base.rows.extent, base: Arc::new(base), closes: RowCloses::default() }
    }

    /// The index with more rows closed. Each was current.
    pub fn with_closed(&self, closes: Vec<RowClose>) -> Self {
        let mut extent = self.extent;
        let ends = closes.iter().map(|close| close.end).collect();
        extent[Endpoint::SystemTo] = extent[Endpoint::SystemTo].hull(ends);
        let closes = self.closes.with(closes, &self.base.rows);
        Self { base: Arc::clone(&self.base), closes, extent }
    }

    /// The index with its deltas folded into the base: on first use, each close is appended to the
    /// timeline of its bucket. `periods` has the new ends.
    pub fn folded(&self, periods: PeriodReader) -> Self {
        // Builds the base now, so that folds that nobody has read do not pile up.
        self.base.index.get();
        let (old, tuning) = (self.clone(), self.base.rows.tuning);
        let fold = move || {
            let bits = old.closed_bits();
            // The bits are small enough to stay in the cache, and they spare most rows the table.
            let mut ends = vec![OPEN; bits.len() * 64];
            old.closes().for_each(|close| ends[close.row as usize] = close.end);
            let end_of = |row| has_bit(bits, row).then(|| ends[row as usize]);
            old.base.index.get().with_ends(end_of, tuning)
        };
        Self::of(BaseIndex {
            index: LazyIndex::new(fold),
            rows: BaseRows { periods, extent: self.extent, tuning },
            expected_bytes: self.heap_bytes(),
        })
    }

    /// A job that builds the index ahead of its first reader, unless it has been dropped by then.
    pub fn builder(&self) -> impl FnOnce() + Send + use<> {
        let base = Arc::downgrade(&self.base);
        move || drop(base.upgrade().inspect(|base| _ = base.index.get()))
    }

    /// How many rows have been closed.
    pub fn closed_rows(&self) -> usize {
        self.closes.len()
    }

    /// Every row that has been closed, in no order.
    pub fn closes(&self) -> impl Iterator<Item = &RowClose> {
        self.closes.layers().flat_map(|layer| layer.closes.iter())
    }

    /// The rows that have been closed after `time`, in no order.
    pub fn closed_after(&self, time: Tick) -> impl Iterator<Item = u32> {
        let layers =
            self.closes.layers().filter(move |it| it.extent[Endpoint::SystemTo].max > time);
        layers.flat_map(|it| it.closes.iter()).filter(move |it| it.end > time).map(|it| it.row)
    }

    /// Whether `row` has been closed.
    pub fn is_closed(&self, row: u32) -> bool {
        self.closes.contains(row)
    }

    /// The deletion vector: a bit for each row, set if it is closed. It stops after the last closed one.
    pub fn closed_bits(&self) -> &[u64] {
        self.closes.bits()
    }

    /// The system time at which `row` was closed, if it has been.
    #[inline]
    pub fn closed_at(&self, row: u32) -> Option<Tick> {
        self.closes.end_of(row)
    }

    /// A region that holds every indexed row.
    pub fn extent(&self) -> &Region {
        &self.extent
    }

    /// The indexes that may have rows in `region`.
    fn indexes(&self, region: &Region) -> impl Iterator<Item = (Option<usize>, &Bisw)> {
        let layers = self.closes.layers().enumerate().filter_map(move |(at, layer)| {
            Some((Some(at), layer.index.meeting(&layer.extent, region)?))
        });
        self.base.meeting(region).map(|index| (None, index)).into_iter().chain(layers)
    }

    fn layer(&self, morsel: &Morsel) -> Option<&DeltaIndex> {
        self.closes.layers().nth(morsel.layer?)
    }

    /// The morsels that may have rows in `region`.
    pub fn morsels(&self, region: &Region) -> impl Iterator<Item = Morsel> {
        self.indexes(region).flat_map(move |(layer, index)| {
            index.bucket_ranges(region).map(move |buckets| Morsel { layer, buckets })
        })
    }

    /// About how many rows are in `region`.
    pub fn estimate(&self, region: &Region) -> usize {
        self.base.meeting(region).map_or(0, |index| index.estimate(region))
    }

    fn index_of(&self, morsel: &Morsel) -> &Bisw {
        self.layer(morsel).map_or_else(|| self.base.index.get(), |layer| layer.index.get())
    }

    /// Which buckets of the base index the morsel is, unless it is of a delta.
    pub fn base_range(&self, morsel: &Morsel) -> Option<(SlotOrder, BucketRange)> {
        morsel.layer.is_none().then(|| (self.base.index.get().slot_order(), morsel.buckets))
    }

    /// How many slots the morsel has.
    pub fn slot_count(&self, morsel: &Morsel) -> usize {
        self.index_of(morsel).slot_count(morsel.buckets)
    }

    /// The row in each of the morsel's `slots`, which are in an order that a sweep gives.
    pub fn rows_at(&self, morsel: &Morsel, mut slots: Vec<u32>) -> Vec<u32> {
        self.index_of(morsel).slots_to_rows(morsel.buckets, &mut slots);
        self.layer(morsel).inspect(|layer| layer.places_to_rows(&mut slots));
        slots
    }

    /// Whether each of `slots` still counts, if any may have moved to a delta.
    fn unmoved(&self, morsel: &Morsel, slots: &[u32]) -> Option<Vec<bool>> {
        let closed = self.closed_bits();
        (morsel.layer.is_none() && !closed.is_empty()).then(|| {
            self.rows_at(morsel, slots.to_vec()).iter().map(|&row| !has_bit(closed, row)).collect()
        })
    }

    /// Appends the rows that are in `region`, in no order.
    pub fn rows_in(&self, region: &Region, found: &mut Vec<u32>) {
        for (layer, index) in self.indexes(region) {
            let mut rows = Vec::new();
            index.rows_in(region, &mut rows);
            match layer.and_then(|at| self.closes.layers().nth(at)) {
                Some(layer) => layer.places_to_rows(&mut rows),
                None if self.closed_rows() == 0 => {}
                None => {
                    let closed = self.closed_bits();
                    let is_unmoved: Vec<_> =
                        rows.iter().map(|&row| !has_bit(closed, row)).collect();
                    keep_marked(&mut rows, &is_unmoved);
                }
            }
            match found.is_empty() {
                true => *found = rows,
                false => found.append(&mut rows),
            }
        }
    }

    /// The slots of the morsel's rows that are in `region`.
    pub fn slots_in(&self, morsel: &Morsel, region: &Region) -> Vec<u32> {
        let mut slots = self.index_of(morsel).slots_in(morsel.buckets, region);
        if let Some(unmoved) = self.unmoved(morsel, &slots) {
            keep_marked(&mut slots, &unmoved);
        }
        slots
    }

    /// The slots of the morsel's rows that are in the window at some of the chunk's steps, but not all.
    pub fn changes(&self, morsel: &Morsel, chunk: &StepChunk) -> SpannedRows {
        let mut found = self.index_of(morsel).changes(morsel.buckets, chunk);
        if let Some(unmoved) = self.unmoved(morsel, &found.rows) {
            keep_marked(&mut found.rows, &unmoved);
            keep_marked(&mut found.spans, &unmoved);
        }
        found
    }

    /// Offers the system times at which rows start or end.
    pub fn offer_system_times(&self, times: &mut EarliestTimes) {
        self.base.index.get().offer_system_times(times);
        for layer in self.closes.layers() {
            if !layer.extent[Endpoint::SystemTo].intersect(times.wanted()).is_empty() {
                layer.closes.iter().for_each(|close| _ = times.offer(close.end));
            }
        }
    }

    /// The memory that the index holds, or will once it is built.
    pub fn heap_bytes(&self) -> usize {
        self.base.index.built_bytes().unwrap_or(self.base.expected_bytes) + self.closes.heap_bytes()
    }
}
