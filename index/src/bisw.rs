//! The index over one partition of a table.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::bucket::{BUCKETS_PER_RANGE, Bucket, Neighbourhood};
use crate::select::BucketSelection;
use crate::{
    BiswBuilder, EarliestTimes, PerAxis, Period, Region, SpannedRows, StepChunk, Tick, Tuning,
};

/// A bitemporal sliding window index: buckets of application time, each with a system timeline.
///
/// ```text
///   application end
///        ^
///   open | [ ][ ][ ][#][#][+][ ][ ]      A window at application time t wants the rows that
///        |          +--+--+              start by t and end after it. Buckets marked # are
///        |       +--+##|++|              wholly inside, those marked + need a test for each
///      t |- - +--+++|++|++|              row, and the rest are never read.
///        | +--+  |  +--+--+
///        | |  +--+--+    :               Within a bucket, rows are in order of system start.
///        +-+--+----------t------>        A checkpoint and a short replay give those visible at
///                 application start      any system time, and a slide reads just its events.
/// ```
///
/// The thesis files a row under both its start and its end, with a bucket for each instant. Here
/// a bucket is a range of starts and a range of ends at once. So a row is stored once, and a first
/// window does not read the periods that were over before it.
#[derive(Clone, Debug)]
pub struct Bisw {
    buckets: Arc<[Bucket]>,
    /// The extent of each range of buckets.
    ranges: Arc<[Region]>,
    extent: Region,
    slot_order: SlotOrder,
}

/// Is the same for two indexes only if they have every row in the same slot.
///
/// A row's *slot* is its place among the rows of its [`BucketRange`], in the order that the buckets
/// hold them. A sweep finds slots, and those of one bucket mostly in rising order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotOrder(u64);

/// Consecutive buckets of an index, which one thread sweeps at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct BucketRange(usize);

impl Bisw {
    /// Indexes `rows`, whose periods must not be empty.
    pub fn new(
        rows: impl Iterator<Item = u32>,
        periods: impl Fn(u32) -> PerAxis<Period>,
        tuning: Tuning,
    ) -> Self {
        let rows: Vec<_> = rows.collect();
        let sample = BiswBuilder::sample_places(rows.len(), tuning).map(|at| periods(rows[at]));
        let mut builder = BiswBuilder::new(sample, tuning);
        builder.add(&rows, periods);
        Self::built(builder)
    }

    /// The index of the rows that `builder` has taken.
    pub fn built(builder: BiswBuilder) -> Self {
        Self::of(builder.into_buckets())
    }

    /// A copy of the index, with the current rows closed for which `end_of` has a system end.
    pub fn with_ends(&self, end_of: impl Fn(u32) -> Option<Tick>, tuning: Tuning) -> Self {
        let interval = tuning.checkpoint_interval.max(1);
        let buckets = self.buckets.iter().map(|bucket| bucket.with_ends(&end_of, interval));
        Self { slot_order: self.slot_order, ..Self::of(buckets.collect()) }
    }

    /// An index of no rows.
    pub fn empty() -> Self {
        Self::of(Vec::new())
    }

    /// The extent and the bytes of each bucket. Any of them make an index of their own rows.
    pub fn saved_buckets(&self) -> impl Iterator<Item = (Region, Vec<u8>)> {
        self.buckets.iter().map(|bucket| (bucket.extent, bucket.to_bytes()))
    }

    /// The index with more buckets, whose bytes are as [`Self::saved_buckets`] gave them. `None` if
    /// some are cut short. Other damage is for the caller's checksum to find.
    pub fn with_saved<'a>(&self, saved: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let all = self.buckets.iter().cloned().map(Some).chain(saved.map(Bucket::from_bytes));
        all.collect::<Option<_>>().map(Self::of)
    }

    fn of(buckets: Vec<Bucket>) -> Self {
        static ORDERS: AtomicU64 = AtomicU64::new(0);
        let hull =
            |some: &[Bucket]| some.iter().fold(Region::EMPTY, |all, it| all.hull(&it.extent));
        Self {
            ranges: buckets.chunks(BUCKETS_PER_RANGE).map(hull).collect(),
            extent: hull(&buckets),
            buckets: buckets.into(),
            slot_order: SlotOrder(ORDERS.fetch_add(1, Relaxed)),
        }
    }

    /// Which order its slots are in.
    pub fn slot_order(&self) -> SlotOrder {
        self.slot_order
    }

    /// The least region that holds every indexed row.
    pub fn extent(&self) -> &Region {
        &self.extent
    }

    /// The ranges that may have rows in `region`.
    pub fn bucket_ranges(&self, region: &Region) -> impl Iterator<Item = BucketRange> {
        let ranges = (0..self.ranges.len()).filter(|&at| self.ranges[at].meets(region));
        ranges
            .map(BucketRange)
            .filter(|&range| self.buckets(range).any(|it| it.extent.meets(region)))
    }

    fn buckets(&self, range: BucketRange) -> impl Iterator<Item = &Bucket> {
        self.buckets[range.0 * BUCKETS_PER_RANGE..].iter().take(BUCKETS_PER_RANGE)
    }

    /// The range's buckets that may have rows in `region`.
    fn meeting(
        &self,
        range: BucketRange,
        region: &Region,
    ) -> impl Iterator<Item = (&Bucket, Neighbourhood<'_>)> {
        let numbered = self.buckets(range).scan(0, |next, bucket| {
            Some((bucket, std::mem::replace(next, *next + bucket.rows().len() as u32)))
        });
        let mut meeting =
            numbered.filter(move |(bucket, _)| bucket.extent.meets(region)).peekable();
        std::iter::from_fn(move || {
            let (bucket, first_slot) = meeting.next()?;
            Some((bucket, Neighbourhood { first_slot, next: meeting.peek().map(|next| next.0) }))
        })
    }

    /// About how many rows are in `region`, from a sample of the buckets.
    pub fn estimate(&self, region: &Region) -> usize {
        const SAMPLE: usize = 8;
        let meeting: Vec<_> = self.buckets.iter().filter(|it| it.extent.meets(region)).collect();
        let sample = meeting.iter().step_by(meeting.len().div_ceil(SAMPLE).max(1));
        let sampled = sample.len().max(1);
        let whole_buckets: f64 = meeting.iter().map(|bucket| bucket.share_in(region)).sum();
        let rows: usize = sample.map(|bucket| bucket.estimate(region)).sum();
        (rows as f64 * whole_buckets / sampled as f64).ceil() as usize
    }

    /// Appends the rows that are in `region`, in no order.
    pub fn rows_in(&self, region: &Region, found: &mut Vec<u32>) {
        let mut selection = BucketSelection::default();
        for range in self.bucket_ranges(region) {
            for (bucket, _) in self.meeting(range, region) {
                bucket.rows_in(region, &mut selection, found);
            }
        }
    }

    /// The slots of the range's rows that are in `region`, bucket by bucket.
    pub fn slots_in(&self, range: BucketRange, region: &Region) -> Vec<u32> {
        let (mut selection, mut found) = (BucketSelection::default(), Vec::new());
        for (bucket, around) in self.meeting(range, region) {
            bucket.slots_in(region, around.first_slot, &mut selection, &mut found);
        }
        found
    }

    /// The same for the rows that are in the window at some of the chunk's steps, but not all.
    pub fn changes(&self, range: BucketRange, chunk: &StepChunk) -> SpannedRows {
        let (mut selection, mut found) = (BucketSelection::default(), SpannedRows::default());
        for (bucket, around) in self.meeting(range, chunk.hull()) {
            if !chunk.core().covers(&bucket.extent.intersect(chunk.hull())) {
                bucket.changes(chunk, around, &mut selection, &mut found);
            }
        }
        found
    }

    /// How many slots the range has.
    pub fn slot_count(&self, range: BucketRange) -> usize {
        self.buckets(range).map(|bucket| bucket.rows().len()).sum()
    }

    /// Replaces each of the range's `slots`, which come bucket by bucket, with its row.
    pub fn slots_to_rows(&self, range: BucketRange, mut slots: &mut [u32]) {
        let mut first = 0;
        for rows in self.buckets(range).map(Bucket::rows) {
            let own;
            (own, slots) =
                slots.split_at_mut(slots.partition_point(|&it| (it as usize) < first + rows.len()));
            own.iter_mut().for_each(|slot| *slot = rows[*slot as usize - first]);
            first += rows.len();
        }
    }

    pub(crate) fn offer_system_times(&self, times: &mut EarliestTimes) {
        self.buckets.iter().for_each(|bucket| bucket.offer_system_times(times));
    }

    /// The memory that the index holds.
    pub fn heap_bytes(&self) -> usize {
        size_of_val(&*self.buckets)
            + size_of_val(&*self.ranges)
            + self.buckets.iter().map(Bucket::heap_bytes).sum::<usize>()
    }
}
