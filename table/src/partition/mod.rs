//! Consecutive rows of a table, with their indexes.

mod reads;
mod slot_reads;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Weak};

use arrow::array::{Array, RecordBatch, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::take;
use datafusion::common::Result;
use datafusion_bitemporal_index::{
    Bisw, IndexWithDeltas, PerAxis, PeriodReader, Region, RowClose, Tick,
};

use crate::index_build::time_index;
use crate::key_hashes::KeyHashes;
use crate::key_index::KeyIndex;
use crate::layout::Periods;
use crate::on_demand::PeriodProfile;
use crate::period_stats::PeriodStats;
use crate::slot_columns::SlotColumns;
use crate::{Allocations, AxisMinMax, Layout, PartitionStats, Rows};

/// Consecutive rows with their indexes: the unit of pruning and of parallel loading.
///
/// A commit that closes some of its rows makes a new partition, which shares the rows and nearly all
/// of the indexes.
#[derive(Debug)]
pub struct Partition {
    built: Arc<IndexedRows>,
    /// The time index, with the rows that commits have closed.
    pub index: IndexWithDeltas,
    /// The first and last finite times of the rows with no empty period.
    pub(crate) times: PerAxis<AxisMinMax>,
}

/// The part of a partition that commits leave unchanged, until closed rows are folded in.
#[derive(Debug)]
struct IndexedRows {
    layout: Arc<Layout>,
    rows: Rows,
    allocations: Allocations,
    /// The rows whose stored system end is open.
    current: BooleanBuffer,
    current_rows: usize,
    /// No stored system end is later, but perhaps that of a row with an empty period.
    last_end: Tick,
    timeless: Arc<[u32]>,
    has_sentinels: PerAxis<bool>,
    keys: Arc<[KeyIndex]>,
    unique: Arc<[KeyHashes]>,
    slot_columns: Arc<SlotColumns>,
    has_time_index: bool,
    was_read: Option<bool>,
}

/// Is equal for the partitions that differ only in which rows are closed. It keeps no rows alive.
#[derive(Debug)]
pub(crate) struct RowsIdentity(Weak<IndexedRows>);

impl RowsIdentity {
    pub fn is_in_use(&self) -> bool {
        self.0.strong_count() > 0
    }
}

impl PartialEq for RowsIdentity {
    fn eq(&self, other: &Self) -> bool {
        self.0.ptr_eq(&other.0)
    }
}

/// A partition of up to this many rows is left for its first reader to index. That takes a few
/// milliseconds, and is saved whenever a merge comes first.
const SMALL_ROWS: usize = 1 << 16;

/// Whether a partition of this many rows is indexed quickly enough to leave that to its first reader.
pub fn is_small(rows: usize, layout: &Layout) -> bool {
    rows <= SMALL_ROWS.min(layout.partition_rows / 4)
}

/// An index pays while it finds less than one row in this many. Fetching a row by its number
/// costs about as much as testing that many in sequence.
pub const SCAN_ADVANTAGE: usize = 8;

/// Periods are scanned this many rows at a time, which stay in the processor's cache.
pub(crate) const SCAN_ROWS: usize = 1 << 12;

/// What has been fetched of a partition on demand.
pub(crate) struct FetchedParts {
    pub rows: Rows,
    /// Which rows are current, if their system end has been fetched.
    pub current: Option<BooleanBuffer>,
    pub profile: PeriodProfile,
    pub index: Option<Bisw>,
    pub keys: Vec<KeyIndex>,
    pub slot_columns: Arc<SlotColumns>,
    pub was_read: bool,
}

fn period_reader(layout: &Arc<Layout>, batch: &RecordBatch) -> PeriodReader {
    // An index outlives the columns that are dropped, and must not keep them alive.
    let own = layout.period_columns().map(|column| (column, Arc::clone(batch.column(column))));
    let (layout, columns) = (Arc::clone(layout), own.collect::<BTreeMap<_, _>>());
    Arc::new(move |rows| {
        let rows = UInt32Array::from(rows.to_vec());
        let periods = layout.read_valid(|column| match &columns[&column] {
            // Rows are asked for in order, and once each.
            all if all.len() == rows.len() => Ok(Arc::clone(all)),
            all => Ok(take(all, &rows, None)?),
        });
        let periods = periods.expect("these periods were read when the partition was made");
        (0..rows.len()).map(|row| periods.of(row)).collect()
    })
}

impl Partition {
    /// The most rows that a partition can hold.
    pub const MAX_ROWS: usize = 1 << 30;

    /// Indexes `rows`, of which there is one at least.
    pub(crate) fn new(layout: &Arc<Layout>, rows: Rows) -> Result<Self> {
        let (period_stats, index) = time_index(layout, &rows)?;
        let index = IndexWithDeltas::new(index, period_reader(layout, &rows.batch), layout.tuning);
        Self::with_index(layout, rows, period_stats, index)
    }

    /// Makes a partition of a versioned table, whose writer does not wait for the time index. Another
    /// thread builds that, or a reader that comes first.
    pub(crate) fn deferred(
        layout: &Arc<Layout>,
        rows: Rows,
        period_stats: PeriodStats,
    ) -> Result<Self> {
        let reader = period_reader(layout, &rows.batch);
        let index = IndexWithDeltas::deferred(
            rows.len() as u32,
            period_stats.extent,
            reader,
            layout.tuning,
        );
        if !is_small(rows.len(), layout) {
            rayon::spawn(index.builder());
        }
        Self::with_index(layout, rows, period_stats, index)
    }

    fn with_index(
        layout: &Arc<Layout>,
        rows: Rows,
        period_stats: PeriodStats,
        index: IndexWithDeltas,
    ) -> Result<Self> {
        let (batch, PeriodStats { current, timeless, has_sentinels, times, .. }) =
            (&rows.batch, period_stats);
        let keys = layout
            .ordered_keys()
            .map(|column| KeyIndex::new(column, batch.column(column)))
            .collect::<Result<_>>()?;
        let is_current = |row: usize| current.value(row);
        let unique = layout.unique.iter().map(|unique| KeyHashes::new(unique, batch, is_current));
        let built = IndexedRows {
            layout: Arc::clone(layout),
            allocations: rows.allocations(),
            unique: unique.collect::<Result<_>>()?,
            rows,
            current_rows: current.count_set_bits(),
            current,
            last_end: times.system.last_end,
            timeless,
            has_sentinels,
            keys,
            slot_columns: Arc::default(),
            has_time_index: true,
            was_read: None,
        };
        Ok(Self { built: Arc::new(built), index, times })
    }

    /// A partition that answers for the columns and the region that were fetched, and no others.
    pub(crate) fn fetched(layout: &Arc<Layout>, parts: FetchedParts) -> Self {
        let FetchedParts { rows, current, profile, index, keys, slot_columns, was_read } = parts;
        let built = IndexedRows {
            layout: Arc::clone(layout),
            allocations: rows.allocations(),
            current_rows: rows.len(),
            current: current.unwrap_or_else(|| BooleanBuffer::new_set(0)),
            rows,
            last_end: Tick::MAX,
            timeless: profile.timeless,
            has_sentinels: profile.has_sentinels,
            keys: keys.into(),
            unique: Arc::default(),
            slot_columns,
            has_time_index: index.is_some(),
            was_read: Some(was_read),
        };
        let index = IndexWithDeltas::fixed(index.unwrap_or_else(Bisw::empty), profile.extent);
        Self { built: Arc::new(built), index, times: profile.times }
    }

    /// Whether its `index` has its rows. If not, it has its period columns instead.
    pub fn has_time_index(&self) -> bool {
        self.built.has_time_index
    }

    /// For a partition on demand, whether the cache lacked some of what was fetched.
    pub fn was_read(&self) -> Option<bool> {
        self.built.was_read
    }

    /// Gives `visit` each block of the rows in `region` with their periods, by reading the period columns.
    pub fn scan_periods(
        &self,
        region: &Region,
        mut visit: impl FnMut(Vec<u32>, Periods) -> Result<()>,
    ) -> Result<()> {
        for first in (0..self.rows()).step_by(SCAN_ROWS) {
            let rows = first..self.rows().min(first + SCAN_ROWS);
            let periods =
                self.built.layout.read_valid(|column| self.slice(column, rows.clone()))?;
            let mut places = periods.places_in(region, rows.len());
            let kept = periods.take(&places);
            places.iter_mut().for_each(|place| *place += first as u32);
            visit(places, kept)?;
        }
        Ok(())
    }

    /// The partition with current rows closed.
    pub(crate) fn with_closed(&self, closes: Vec<RowClose>) -> Self {
        let mut times = self.times;
        for close in closes.iter().filter(|it| self.timeless().binary_search(&it.row).is_err()) {
            times.system.add_end(close.end, 1);
        }
        Self { built: Arc::clone(&self.built), index: self.index.with_closed(closes), times }
    }

    /// The partition with its closed rows folded into the base index, so that no query finds them
    /// twice. `rows` are its contents.
    pub(crate) fn folded(&self, rows: Rows) -> Result<Self> {
        let (IndexedRows { layout, keys, unique, .. }, period_stats) =
            (&*self.built, self.period_stats());
        if is_small(rows.len(), layout) {
            return Self::deferred(layout, rows, period_stats);
        }
        let index = self.index.folded(period_reader(layout, &rows.batch));
        rayon::spawn(index.builder());
        let PeriodStats { current, timeless, has_sentinels, .. } = period_stats;
        let built = IndexedRows {
            layout: Arc::clone(layout),
            allocations: rows.allocations(),
            timeless,
            has_sentinels,
            keys: Arc::clone(keys),
            unique: unique.iter().map(|keys| keys.only(|row| current.value(row))).collect(),
            rows,
            current_rows: current.count_set_bits(),
            current,
            last_end: self.times.system.last_end,
            slot_columns: Arc::clone(&self.built.slot_columns),
            has_time_index: true,
            was_read: None,
        };
        Ok(Self { built: Arc::new(built), index, times: self.times })
    }

    /// The partition with its `rows` in other columns, in which each that it indexes is at `place`.
    pub(crate) fn with_layout(
        &self,
        layout: &Arc<Layout>,
        rows: Rows,
        place: impl Fn(usize) -> Result<usize>,
    ) -> Result<Self> {
        let old = &*self.built;
        let moved = |index: &KeyIndex| Ok(index.moved_to(place(index.column)?));
        let built = IndexedRows {
            layout: Arc::clone(layout),
            allocations: rows.allocations(),
            rows,
            current: old.current.clone(),
            timeless: Arc::clone(&old.timeless),
            keys: old.keys.iter().map(moved).collect::<Result<_>>()?,
            unique: Arc::clone(&old.unique),
            slot_columns: Arc::default(),
            ..*old
        };
        Ok(Self { built: Arc::new(built), index: self.index.clone(), times: self.times })
    }

    /// The statistics of the rows' periods, with the ends that commits have set since indexing.
    pub(crate) fn period_stats(&self) -> PeriodStats {
        let current = self.without_closed(self.built.current.clone().into(), &(0..self.rows()));
        PeriodStats {
            current: current.into_parts().0,
            timeless: Arc::clone(&self.built.timeless),
            has_sentinels: self.built.has_sentinels,
            times: self.times,
            extent: *self.index.extent(),
        }
    }

    /// Whether the row's system end is open.
    pub fn is_current(&self, row: u32) -> bool {
        self.built.current.value(row as usize) && !self.index.is_closed(row)
    }

    /// How many rows it holds.
    pub fn rows(&self) -> usize {
        self.built.rows.len()
    }

    /// How many rows of a resident partition are current.
    pub(crate) fn current_rows(&self) -> usize {
        self.built.current_rows - self.index.closed_rows()
    }

    /// The rows as they were indexed. Those closed since still have an open end.
    pub(crate) fn stored(&self) -> &Rows {
        &self.built.rows
    }

    pub(crate) fn rows_identity(&self) -> RowsIdentity {
        RowsIdentity(Arc::downgrade(&self.built))
    }

    /// A time that no stored system end passes, but perhaps that of a row with an empty period.
    pub(crate) fn stored_last_end(&self) -> Tick {
        self.built.last_end
    }

    /// The rows that were closed before they were indexed.
    pub(crate) fn stored_closed_rows(&self) -> Vec<u32> {
        (!&self.built.current).set_indices_u32().collect()
    }

    /// The rows with the IDs in `ids`, and their ends as they are now.
    pub(crate) fn contents(&self, ids: &Range<u64>) -> Result<Rows> {
        let stored = self.stored();
        let wanted = stored.before(ids.start)..stored.before(ids.end);
        let rows = stored.slice(wanted.clone());
        let Some(period) = self.built.layout.periods.system.as_ref() else { return Ok(rows) };
        if self.index.closed_rows() == 0 || rows.is_empty() {
            return Ok(rows);
        }
        let closes = self.index.closes().filter(|it| wanted.contains(&(it.row as usize)));
        let ends = closes.map(|close| (close.row as usize - wanted.start, close.end));
        let column = period.columns[1];
        let values = period.with_ends_at(Arc::clone(rows.batch.column(column)), ends)?;
        rows.with_column(column, values)
    }

    /// The rows with an empty period. They are in no window, so the index leaves them out.
    pub fn timeless(&self) -> &[u32] {
        &self.built.timeless
    }

    /// The indexed rows that are in `region`, in no order.
    pub fn rows_in(&self, region: &Region) -> Result<Vec<u32>> {
        let mut rows = Vec::new();
        if !self.has_time_index() {
            self.scan_periods(region, |found, _| {
                rows.extend(found);
                Ok(())
            })?;
        }
        self.index.rows_in(region, &mut rows);
        Ok(rows)
    }

    /// Whether its bounds show that every row is in `region`.
    pub fn is_wholly_in(&self, region: &Region) -> bool {
        self.built.layout.history
            && self.has_time_index()
            && self.timeless().is_empty()
            && region.covers(self.index.extent())
    }

    /// Its size and bounds.
    pub fn stats(&self) -> PartitionStats {
        PartitionStats {
            rows: self.rows(),
            data_bytes: self.data_bytes(),
            ids: [0, self.rows() - 1].map(|row| self.stored().id(row)),
            extent: *self.index.extent(),
            times: self.times,
            has_sentinels: self.built.has_sentinels,
            has_timeless_rows: !self.timeless().is_empty(),
        }
    }

    pub(crate) fn layout(&self) -> &Layout {
        &self.built.layout
    }

    pub(crate) fn slot_columns(&self) -> &SlotColumns {
        &self.built.slot_columns
    }

    pub(crate) fn key_hashes(&self, constraint: usize) -> &KeyHashes {
        &self.built.unique[constraint]
    }

    /// The memory that its rows hold.
    pub fn data_bytes(&self) -> usize {
        self.built.allocations.bytes()
    }

    /// The memory that its time index holds.
    pub fn index_bytes(&self) -> usize {
        self.index.heap_bytes() + size_of_val(self.timeless())
    }

    /// The memory that the indexes hold, plus the rows' allocations that are not yet in `counted`,
    /// which it adds there.
    ///
    /// Partitions share dictionaries and text, and those of a table's several periods share rows.
    pub fn bytes_beyond(&self, counted: &mut Allocations) -> usize {
        counted.merge(&self.built.allocations)
            + self.index_bytes()
            + self.rows() / 8
            + self.built.keys.iter().map(KeyIndex::heap_bytes).sum::<usize>()
            + self.built.unique.iter().map(KeyHashes::heap_bytes).sum::<usize>()
    }
}
