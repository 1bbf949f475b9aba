//! A table's versions by key and application start, in which each lookup finds its own.

use std::ops::Range;

use datafusion_bitemporal_index::{OPEN, Period, Tick};
use rayon::iter::ParallelIterator;
use rayon::slice::{ParallelSlice, ParallelSliceMut};

use super::search::{Lookup, RowPairs, Version};
use crate::by_step::ByStep;
use crate::operators::timelines::LARGE;

/// A block has this many versions, or this many blocks of the level below.
const FAN_OUT: usize = 16;
/// Up to this many versions are tested sooner than they are searched.
const FEW: usize = 8;
/// So many versions around a guess are read at once.
const NEAR: usize = 5;

/// A lookup searches its key's versions for the last that starts by its application time, and walks
/// back from there. A tree of bounds lets it step over whole blocks in which it sees nothing.
pub(super) struct VersionIndex {
    /// Each key's versions, in the order of `VersionOrder`.
    versions: ByStep<IndexedVersion>,
    /// The first and last application start of each key, if any has more than a few versions.
    extents: Vec<[Tick; 2]>,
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
        let keys = || (0..versions.steps()).map(|key| versions.at(key));
        let extent = |all: &[IndexedVersion]| {
            [all.first(), all.last()].map(|it| it.map_or(0, |it| it.application.from))
        };
        let extents = if keys().any(|all| all.len() > FEW) {
            keys().map(extent).collect()
        } else {
            Vec::new()
        };
        Self { versions, extents, levels: std::iter::successors(Some(lowest), above).collect() }
    }

    pub fn bytes(&self) -> usize {
        self.versions.bytes()
            + size_of_val(&*self.extents)
            + self.levels.iter().map(|it| size_of_val(&**it)).sum::<usize>()
    }

    /// For each of `lookups`, whose keys have these `numbers`, the places of the versions that it may see.
    ///
    /// Nearly every read here misses the cache. Each round has a loop of its own with no hard branch,
    /// so that those misses overlap.
    pub fn candidates(&self, numbers: &[u32], lookups: &[Lookup]) -> Vec<Range<usize>> {
        let all = self.versions.all();
        let mut ranges: Vec<_> = numbers.iter().map(|&key| self.versions.places(key)).collect();
        // Interpolation search, which in a regular series is out by a version or two.
        let near = |((range, &key), lookup): ((&Range<usize>, &u32), &Lookup)| {
            if range.len() <= FEW {
                return range.start;
            }
            let [first, last] = self.extents[key as usize].map(|start| start as f64);
            let guess = (lookup.application as f64 - first) / (last - first) * range.len() as f64;
            range.start + (guess as usize).saturating_sub(NEAR / 2).min(range.len() - NEAR)
        };
        let nears: Vec<_> = ranges.iter().zip(numbers).zip(lookups).map(near).collect();
        // For a key with few versions, this only fetches them.
        let started = |(&near, lookup): (&usize, &Lookup)| {
            let some = all.get(near..).and_then(<[_]>::first_chunk::<NEAR>);
            some.map_or(0, |some| {
                some.iter().map(|it| usize::from(it.application.from <= lookup.application)).sum()
            })
        };
        let counts: Vec<usize> = nears.iter().zip(lookups).map(started).collect();
        for (((range, lookup), near), count) in
            ranges.iter_mut().zip(lookups).zip(nears).zip(counts)
        {
            if range.len() > FEW {
                let (versions, near) = (&all[range.clone()], near - range.start);
                let count = match count {
                    1..NEAR => near + count,
                    _ => started_by(versions, lookup.application, near + count.min(NEAR - 1)),
                };
                let reach = versions[..count].last().map_or(0, |last| last.reach as usize + 1);
                *range = range.start + count - reach..range.start + count;
            }
        }
        ranges
    }

    /// Pairs `lookup` with each of the `candidates` that it sees, from the highest rank down, or with
    /// just the first if `only_latest`. Returns how many tests that took.
    #[inline]
    pub fn search(
        &self,
        lookup: &Lookup,
        candidates: Range<usize>,
        only_latest: bool,
        pairs: &mut RowPairs,
    ) -> usize {
        if candidates.len() > FEW {
            return self.walk(lookup, candidates, only_latest, pairs);
        }
        // Which versions are seen is as good as random, so there is no branch on it.
        let (some, first) = (&self.versions.all()[candidates], pairs.rights.len());
        pairs.lefts.extend([lookup.row; FEW]);
        pairs.rights.extend([0; FEW]);
        let (rows, mut count) = (&mut pairs.rights[first..], 0);
        for version in some.iter().rev() {
            rows[count] = version.row;
            count += usize::from(version.is_seen_by(lookup));
        }
        let end = first + if only_latest { count.min(1) } else { count };
        pairs.lefts.truncate(end);
        pairs.rights.truncate(end);
        some.len()
    }

    fn walk(
        &self,
        lookup: &Lookup,
        Range { start, mut end }: Range<usize>,
        only_latest: bool,
        pairs: &mut RowPairs,
    ) -> usize {
        let (all, mut tests) = (self.versions.all(), 0);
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
            if version.is_seen_by(lookup) {
                pairs.push(lookup.row, version.row);
                if only_latest {
                    break;
                }
            } else if version.application.from < lookup.earliest {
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
            let mut all: Vec<_> = (0..(seed * seed * 2) as u32).map(version).collect();
            let by_key = ByStep::new(keys + 1, || all.iter().map(|&(key, it)| (key, it.into())));
            let index = VersionIndex::new(by_key);
            all.sort_by_key(|(_, it)| (it.application.from, it.system.from, it.row));

            for _ in 0..100 {
                let [system, application] = [(); 2].map(|()| rng.i64(-2..ticks + 2));
                let earliest =
                    if rng.bool() { Tick::MIN } else { application - rng.i64(0..longest) };
                let (key, lookup) =
                    (rng.u32(..=keys), Lookup { system, application, earliest, row: 0 });
                let (mut found, only_latest) = (RowPairs::default(), rng.bool());
                index.search(
                    &lookup,
                    index.candidates(&[key], &[lookup]).remove(0),
                    only_latest,
                    &mut found,
                );
                let seen = all.iter().rev().filter(|(own, it)| *own == key && lookup.sees(it));
                let seen =
                    seen.map(|(_, it)| it.row).take(if only_latest { 1 } else { usize::MAX });
                assert_eq!(found.rights, seen.collect::<Vec<_>>(), "seed {seed}");
            }
        }
    }
}
