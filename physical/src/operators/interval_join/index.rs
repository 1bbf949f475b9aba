//! Finds the intervals of a group that overlap a given one.

use std::hint::{black_box, select_unpredictable};
use std::ops::Range;

use datafusion_bitemporal_index::Tick;
use rayon::iter::{IntoParallelIterator, ParallelIterator};
use rayon::slice::ParallelSliceMut;

use crate::by_step::ByStep;
use crate::operators::timelines::LARGE;

/// A row of the build side.
#[derive(Clone, Copy, Default)]
pub(super) struct Entry {
    low: Tick,
    high: Tick,
    row: u32,
    /// The place after the nearest earlier entry of the group that reaches higher, or 0.
    higher: u32,
    /// A skip pointer to an entry further along the chain of `higher`, spaced as in a Fenwick tree.
    much_higher: u32,
}

impl Entry {
    pub fn new(row: u32, low: Tick, high: Tick) -> Self {
        Self { low, high, row, higher: 0, much_higher: 0 }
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

/// One right row's search.
#[derive(Clone, Copy, Default)]
pub(super) struct Search {
    pub low: Tick,
    pub high: Tick,
    /// The entries from `start` to `end` are yet to be looked at.
    pub start: u32,
    pub end: u32,
    pub row: u32,
}

impl IntervalIndex {
    /// Indexes `entries`, which are in order of group. `starts` has where each begins, and the last ends.
    pub fn new(mut entries: Vec<Entry>, starts: Vec<u32>) -> Self {
        let (mut groups, mut rest) = (Vec::with_capacity(starts.len()), entries.as_mut_slice());
        for places in starts.windows(2) {
            let (group, later) = rest.split_at_mut((places[1] - places[0]) as usize);
            groups.push((places[0], group));
            rest = later;
        }
        groups.into_par_iter().for_each_init(Vec::new, |chain, (mut end, group)| {
            match group.len() > LARGE {
                true => group.par_sort_unstable_by_key(|entry| entry.low),
                false => group.sort_unstable_by_key(|entry| entry.low),
            }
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
        });
        Self { entries, starts }
    }

    /// `searches` in an order in which neighbours read the same entries, which are still in the cache.
    pub fn in_order(&self, searches: &[Search]) -> Vec<Search> {
        /// This many entries stay in the cache, so searches among them need no order.
        const CACHED: u32 = 1 << 10;
        let blocks = self.entries.len() as u32 / CACHED + 1;
        let mut by_block =
            ByStep::new(blocks, || searches.iter().map(|it| (it.start / CACHED, *it)));
        for block in 0..blocks {
            let searches = by_block.at_mut(block);
            if searches.iter().any(|it| it.end - it.start > CACHED) {
                searches.sort_unstable_by_key(|it| (it.start, it.high));
            }
        }
        by_block.into_parts().0
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn group(&self, group: u32) -> Candidates {
        self.starts[group as usize]..self.starts[group as usize + 1]
    }

    /// Brings the candidates of `searches` into the cache, if they lie close together. Memory is read
    /// several times faster in sequence than by a search.
    fn read_ahead(&self, searches: &[Search]) {
        const ENTRIES_PER_SEARCH: usize = 16;
        const ENTRIES_PER_LINE: usize = 64 / size_of::<Entry>();
        let open = || searches.iter().filter(|it| it.start < it.end);
        let ends = open().map(|it| it.start).min().zip(open().map(|it| it.end).max());
        let entries =
            ends.map_or(&[][..], |(start, end)| &self.entries[start as usize..end as usize]);
        if entries.len() <= ENTRIES_PER_SEARCH * searches.len() {
            black_box(entries.iter().step_by(ENTRIES_PER_LINE).fold(0, |all, it| all ^ it.low));
        }
    }

    /// Cuts each of `searches` down to the entries whose low end is at most its high one.
    pub fn narrow(&self, searches: &mut [Search]) {
        self.read_ahead(searches);
        // All take each step together, so that their cache misses overlap.
        let mut sizes: Vec<_> = searches.iter().map(|search| search.end - search.start).collect();
        let steps = sizes.iter().max().map_or(0, |most| u32::BITS - most.leading_zeros());
        searches.iter_mut().for_each(|search| search.end = search.start);
        for _ in 0..steps {
            for (search, size) in searches.iter_mut().zip(&mut sizes) {
                if *size > 0 {
                    let half = size.div_ceil(2);
                    let is_early =
                        self.entries[(search.end + half - 1) as usize].low <= search.high;
                    search.end += select_unpredictable(is_early, half, 0);
                    *size -= half;
                }
            }
        }
    }

    /// Moves to `rows` the candidates that reach the low end of `search`, until it has `limit` rows.
    pub fn take_reaching(&self, search: &mut Search, rows: &mut Vec<u32>, limit: usize) {
        let before = |end: u32| &self.entries[end as usize - 1];
        while search.start < search.end && rows.len() < limit {
            let entry = before(search.end);
            search.end = if entry.high >= search.low {
                rows.push(entry.row);
                search.end - 1
            } else if entry.much_higher > 0 && before(entry.much_higher).high < search.low {
                entry.much_higher
            } else {
                entry.higher
            };
        }
    }
}
