//! Finds the intervals of a group that overlap a given one.

use std::ops::Range;

use datafusion_bitemporal_index::Tick;
use rayon::slice::ParallelSliceMut;

/// A row of the build side.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    low: Tick,
    high: Tick,
    pub row: u32,
    pub group: u32,
    /// The place after the nearest earlier entry of the group that reaches higher, or 0.
    higher: u32,
    /// A skip pointer to an entry further along the chain of `higher`, spaced as in a Fenwick tree.
    much_higher: u32,
}

impl Entry {
    pub fn new(row: u32, group: u32, low: Tick, high: Tick) -> Self {
        Self { low, high, row, group, higher: 0, much_higher: 0 }
    }
}

/// Intervals in order of group, and then of their low end.
///
/// A binary search finds those that start early enough. They are then read backwards, and one that
/// ends too early links past all those that end no later:
///
/// ```text
///   a ├───────────────────────┤
///   b    ├───┤
///   c       ├──┤                      d fails, and links to a
///   d          ├──┤
///   e               ├─────┤
///   wanted            ├─┤
/// ```
pub(super) struct IntervalIndex {
    entries: Vec<Entry>,
    /// Where each group begins, and where the last ends.
    starts: Vec<u32>,
}

/// The entries that a search has yet to look at.
pub(super) type Candidates = Range<u32>;

impl IntervalIndex {
    /// Indexes `entries`, whose groups are numbered from 0 with none empty.
    pub fn new(mut entries: Vec<Entry>) -> Self {
        entries.par_sort_unstable_by_key(|entry| (entry.group, entry.low));
        let (mut starts, mut chain, mut end) = (vec![0], Vec::new(), 0);
        for group in entries.chunk_by_mut(|a, b| a.group == b.group) {
            chain.clear();
            chain.push((0, Tick::MAX));
            for entry in group {
                while chain.len() > 1 && chain[chain.len() - 1].1 <= entry.high {
                    chain.pop();
                }
                let depth = chain.len();
                entry.higher = chain[depth - 1].0;
                entry.much_higher = chain[depth & (depth - 1)].0;
                end += 1;
                chain.push((end, entry.high));
            }
            starts.push(end);
        }
        Self { entries, starts }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn group(&self, group: u32) -> Candidates {
        self.starts[group as usize]..self.starts[group as usize + 1]
    }

    /// Cuts each of `searches` down to the entries whose low end is at most its one of `highs`.
    pub fn narrow(&self, searches: &mut [Candidates], highs: &[Tick]) {
        // All take each step together, so that their cache misses overlap.
        let mut sizes: Vec<_> = searches.iter().map(|search| search.end - search.start).collect();
        let steps = sizes.iter().max().map_or(0, |most| u32::BITS - most.leading_zeros());
        searches.iter_mut().for_each(|search| search.end = search.start);
        for _ in 0..steps {
            for ((search, size), &high) in searches.iter_mut().zip(&mut sizes).zip(highs) {
                if *size > 0 {
                    let half = size.div_ceil(2);
                    let is_early = self.entries[(search.end + half - 1) as usize].low <= high;
                    search.end += half * u32::from(is_early);
                    *size -= half;
                }
            }
        }
    }

    /// Moves to `rows` the candidates that reach `low`, until it has `limit` rows.
    pub fn take_reaching(
        &self,
        low: Tick,
        from: &mut Candidates,
        rows: &mut Vec<u32>,
        limit: usize,
    ) {
        let before = |end: u32| &self.entries[end as usize - 1];
        while from.start < from.end && rows.len() < limit {
            let entry = before(from.end);
            from.end = if entry.high >= low {
                rows.push(entry.row);
                from.end - 1
            } else if entry.much_higher > 0 && before(entry.much_higher).high < low {
                entry.much_higher
            } else {
                entry.higher
            };
        }
    }
}
