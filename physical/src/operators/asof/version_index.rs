//! A table's versions by key and application start, in which each lookup finds its own.

use std::ops::{ControlFlow, Range};

use datafusion_bitemporal_index::{OPEN, Period, Tick};
use rayon::iter::ParallelIterator;
use rayon::slice::{ParallelSlice, ParallelSliceMut};

use super::search::{Lookup, Version};
use crate::by_step::ByStep;
use crate::operators::timelines::LARGE;

/// A block has this many versions, or this many blocks of the level below.
const FAN_OUT: usize = 16;
/// Up to this many versions are tested sooner than they are searched.
const FEW: usize = 8;

/// A lookup searches its key's versions for the last that starts by its application time, and walks
/// back from there. A tree of bounds lets it step over whole blocks in which it sees nothing.
pub(super) struct VersionIndex {
    /// Each key's versions, in the order of `VersionOrder`.
    versions: ByStep<IndexedVersion>,
    /// The blocks of [`FAN_OUT`] versions, those of its square, and so on. Blocks ignore keys.
    levels: Vec<Vec<BlockBounds>>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct IndexedVersion {
    system: Period,
    application: Period,
    row: u32,
    /// How far back the key's first version is that had not ended when this one started.
    reach: u32,
}

impl From<Version> for IndexedVersion {
    #[inline]
    fn from(Version { system, application, row }: Version) -> Self {
        Self { system, application, row, reach: 0 }
    }
}

impl IndexedVersion {
    #[inline]
    fn is_seen_by(&self, lookup: &Lookup) -> bool {
        lookup.sees(&Version { system: self.system, application: self.application, row: self.row })
    }
}

#[derive(Clone, Copy)]
struct BlockBounds {
    system: Period,
    application_end: Tick,
}

impl BlockBounds {
    fn hull(all: impl Iterator<Item = Self>) -> Self {
        let none =
            Self { system: Period { from: OPEN, to: Tick::MIN }, application_end: Tick::MIN };
        all.fold(none, |a, b| Self {
            system: Period {
                from: a.system.from.min(b.system.from),
                to: a.system.to.max(b.system.to),
            },
            application_end: a.application_end.max(b.application_end),
        })
    }

    fn hides_all_from(&self, lookup: &Lookup) -> bool {
        (lookup.system < self.system.from)
            | (self.system.to <= lookup.system)
            | (self.application_end <= lookup.application)
    }
}

fn sort_and_link(versions: &mut [IndexedVersion]) {
    let rank = |it: &IndexedVersion| (it.application.from, it.system.from, it.row);
    match versions.len() > LARGE {
        true => versions.par_sort_unstable_by_key(rank),
        false => versions.sort_unstable_by_key(rank),
    }
    let mut first = 0;
    for at in 0..versions.len() {
        while first < at && versions[first].application.to <= versions[at].application.from {
            first += 1;
        }
        versions[at].reach = (at - first) as u32;
    }
}

/// How many of `versions` start by `time`, by a galloping search outwards from `near`.
#[inline]
fn started_by(versions: &[IndexedVersion], time: Tick, near: usize) -> usize {
    let has_started = |it: &IndexedVersion| it.application.from <= time;
    let (mut low, mut high, mut stride) = (near, near + 1, 2);
    while low > 0 && !has_started(&versions[low]) {
        (low, high, stride) = (low.saturating_sub(stride), low, stride * 2);
    }
    while versions.get(high).is_some_and(has_started) {
        (low, high, stride) = (high, (high + stride).min(versions.len()), stride * 2);
    }
    low + versions[low..high].partition_point(has_started)
}

impl VersionIndex {
    /// About the memory that it takes for each version.
    pub const ROW_BYTES: usize = size_of::<IndexedVersion>() + size_of::<usize>();

    /// The index of each key's `versions`, which are in any order.
    pub fn new(mut versions: ByStep<IndexedVersion>) -> Self {
        versions.for_each_in_parallel(sort_and_link);
        let own = |it: &IndexedVersion| BlockBounds {
            system: it.system,
            application_end: it.application.to,
        };
        let blocks = versions.all().par_chunks_exact(FAN_OUT);
        let lowest: Vec<_> = blocks.map(|block| BlockBounds::hull(block.iter().map(own))).collect();
        let above = |level: &Vec<BlockBounds>| {
            let blocks = level.chunks_exact(FAN_OUT);
            (blocks.len() > 0)
                .then(|| blocks.map(|it| BlockBounds::hull(it.iter().copied())).collect())
        };
        Self { versions, levels: std::iter::successors(Some(lowest), above).collect() }
    }

    pub fn bytes(&self) -> usize {
        self.versions.bytes() + self.levels.iter().map(|it| size_of_val(&**it)).sum::<usize>()
    }

    /// For each of `lookups`, whose keys have these `numbers`, the places of the versions that it may see.
    ///
    /// Nearly every read here misses the cache. Each round has a loop of its own with no hard branch,
    /// so that those misses overlap.
    pub fn candidates(&self, numbers: &[u32], lookups: &[Lookup]) -> Vec<Range<usize>> {
        let all = self.versions.all();
        let mut ranges: Vec<_> = numbers.iter().map(|&key| self.versions.places(key)).collect();
        let start_at = |at: usize| all.get(at).map_or(0.0, |it| it.application.from as f64);
        // Interpolation search, which finds a version of a regular series at once.
        let guess = |(range, lookup): (&Range<usize>, &Lookup)| {
            let last = range.len().saturating_sub(1);
            let (low, high) = (start_at(range.start), start_at(range.start + last));
            let place = (lookup.application as f64 - low) / (high - low) * range.len() as f64;
            (place as usize).min(last)
        };
        let guesses: Vec<_> = ranges.iter().zip(lookups).map(guess).collect();
        let around = ranges.iter().zip(&guesses).flat_map(|(range, &guess)| {
            [guess.saturating_sub(2), guess.saturating_sub(1), guess, guess + 1]
                .map(|near| all.get(range.start + near).map_or(0, |it| it.application.from))
        });
        std::hint::black_box(around.fold(0, |a, b| a ^ b));

        for ((range, lookup), guess) in ranges.iter_mut().zip(lookups).zip(guesses) {
            if range.len() > FEW {
                let versions = &all[range.clone()];
                let count = started_by(versions, lookup.application, guess);
                let reach = versions[..count].last().map_or(0, |last| last.reach as usize + 1);
                *range = range.start + count - reach..range.start + count;
            }
        }
        ranges
    }

    /// Gives `found` the row of each of the `candidates` that `lookup` sees, from the highest rank
    /// down, until it breaks. Returns how many tests that took.
    #[inline]
    pub fn search(
        &self,
        lookup: &Lookup,
        candidates: Range<usize>,
        mut found: impl FnMut(u32) -> ControlFlow<()>,
    ) -> usize {
        let (all, Range { start, mut end }, mut tests) = (self.versions.all(), candidates, 0);
        while end > start {
            tests += 1;
            if end.is_multiple_of(FAN_OUT)
                && end - start > FEW
                && let Some(hidden) = self.hidden_before(end, lookup)
            {
                end -= hidden;
                continue;
            }
            end -= 1;
            let version = &all[end];
            if version.application.from < lookup.earliest
                || version.is_seen_by(lookup) && found(version.row).is_break()
            {
                break;
            }
        }
        tests
    }

    /// The size of the largest block that ends at `end` and hides all from `lookup`, if there is one.
    fn hidden_before(&self, end: usize, lookup: &Lookup) -> Option<usize> {
        let ending = (end.trailing_zeros() / FAN_OUT.ilog2()) as usize;
        let levels = self.levels[..ending].iter().enumerate().rev();
        let mut sized = levels.map(|(level, blocks)| (FAN_OUT.pow(level as u32 + 1), blocks));
        sized.find(|(size, blocks)| blocks[end / size - 1].hides_all_from(lookup)).map(|it| it.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_finds_what_testing_every_version_does() {
        for seed in 0..60 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (keys, ticks, longest) = (rng.u32(1..5), 1 << rng.u8(2..14), 1 << rng.u8(1..12));
            let (open_share, follows) = ([0, 1, 50, 100][rng.usize(..4)], rng.bool());
            let version = |row| {
                let from = rng.i64(0..ticks);
                let recorded = if follows { from + rng.i64(0..9) } else { rng.i64(0..ticks) };
                let [system, application] = [recorded, from].map(|from| Period {
                    from,
                    to: if rng.u8(..100) < open_share { OPEN } else { from + rng.i64(1..longest) },
                });
                (rng.u32(..keys), Version { system, application, row })
            };
            let mut all: Vec<_> = (0..seed as u32 * 150).map(version).collect();
            let by_key = ByStep::new(keys + 1, || all.iter().map(|&(key, it)| (key, it.into())));
            let index = VersionIndex::new(by_key);
            all.sort_by_key(|(_, it)| (it.application.from, it.system.from, it.row));

            for _ in 0..100 {
                let [system, application] = [(); 2].map(|()| rng.i64(-2..ticks + 2));
                let earliest =
                    if rng.bool() { Tick::MIN } else { application - rng.i64(0..longest) };
                let (key, lookup) =
                    (rng.u32(..=keys), Lookup { system, application, earliest, row: 0 });
                let (mut found, candidates) =
                    (Vec::new(), index.candidates(&[key], &[lookup]).remove(0));
                index.search(&lookup, candidates, |row| {
                    found.push(row);
                    ControlFlow::Continue(())
                });
                let seen = all.iter().rev().filter(|(own, it)| *own == key && lookup.sees(it));
                assert_eq!(found, seen.map(|(_, it)| it.row).collect::<Vec<_>>(), "seed {seed}");
            }
        }
    }
}
