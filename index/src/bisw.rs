//! The index over one partition of a table.

use std::ops::Range;
use std::sync::Arc;

use crate::bucket::Bucket;
use crate::timeline::Selection;
use crate::{EarliestTimes, PerAxis, Period, Region, SpannedRows, StepChunk, Tick, Tuning, build};

/// How many buckets make a [`BucketRange`].
const BUCKETS_PER_RANGE: usize = 16;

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
    extent: Region,
}

/// Consecutive buckets of an index, which one thread sweeps at a time.
#[derive(Clone, Debug)]
pub struct BucketRange(Range<usize>);

impl Bisw {
    /// Indexes `rows`, whose periods must not be empty.
    pub fn new(
        rows: impl Iterator<Item = u32>,
        periods: impl Fn(u32) -> PerAxis<Period>,
        tuning: Tuning,
    ) -> Self {
        Self::of(build::buckets(rows, periods, tuning))
    }

    /// A copy of the index, with the current rows closed for which `end_of` has a system end.
    pub fn with_ends(&self, end_of: impl Fn(u32) -> Option<Tick>, tuning: Tuning) -> Self {
        let interval = tuning.checkpoint_interval.max(1);
        Self::of(self.buckets.iter().map(|bucket| bucket.with_ends(&end_of, interval)).collect())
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
        let extent = buckets.iter().fold(Region::EMPTY, |all, bucket| all.hull(&bucket.extent));
        Self { buckets: buckets.into(), extent }
    }

    /// The least region that holds every indexed row.
    pub fn extent(&self) -> &Region {
        &self.extent
    }

    /// The ranges that may have rows in `region`.
    pub fn bucket_ranges(&self, region: &Region) -> impl Iterator<Item = BucketRange> {
        let buckets = if self.extent.meets(region) { self.buckets.len() } else { 0 };
        (0..buckets)
            .step_by(BUCKETS_PER_RANGE)
            .map(move |first| BucketRange(first..(first + BUCKETS_PER_RANGE).min(buckets)))
            .filter(move |buckets| self.meeting(buckets, region).next().is_some())
    }

    fn meeting(&self, buckets: &BucketRange, region: &Region) -> impl Iterator<Item = &Bucket> {
        self.buckets[buckets.0.clone()].iter().filter(move |bucket| bucket.extent.meets(region))
    }

    /// About how many rows are in `region`, from a sample of the buckets.
    pub fn estimate(&self, region: &Region) -> usize {
        const SAMPLE: usize = 8;
        let all = BucketRange(0..self.buckets.len());
        let meeting: Vec<_> = self.meeting(&all, region).collect();
        let sample = meeting.iter().step_by(meeting.len().div_ceil(SAMPLE).max(1));
        let sampled = sample.len().max(1);
        sample.map(|bucket| bucket.estimate(region)).sum::<usize>() * meeting.len() / sampled
    }

    /// Appends the range's rows that are in `region`, in no order.
    pub fn rows_in(&self, buckets: &BucketRange, region: &Region, found: &mut Vec<u32>) {
        let mut selection = Selection::default();
        for bucket in self.meeting(buckets, region) {
            bucket.rows_in(region, &mut selection, found);
        }
    }

    /// Appends the range's rows that are in the window at some of the chunk's steps, but not all.
    pub fn changes(&self, buckets: &BucketRange, chunk: &StepChunk, found: &mut SpannedRows) {
        let mut selection = Selection::default();
        for bucket in self.meeting(buckets, chunk.hull()) {
            if !chunk.core().covers(&bucket.extent.intersect(chunk.hull())) {
                bucket.changes(chunk, &mut selection, found);
            }
        }
    }

    pub(crate) fn offer_system_times(&self, times: &mut EarliestTimes) {
        self.buckets.iter().for_each(|bucket| bucket.offer_system_times(times));
    }

    /// The memory that the index holds.
    pub fn heap_bytes(&self) -> usize {
        size_of_val(&*self.buckets) + self.buckets.iter().map(Bucket::heap_bytes).sum::<usize>()
    }
}
