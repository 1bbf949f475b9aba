//! A table's versions by key and application start, in which each lookup finds its own.

use std::ops::Range;

use datafusion_bitemporal_index::{PerAxis, Tick};
use rayon::iter::ParallelIterator;
use rayon::slice::{ParallelSlice, ParallelSliceMut};

use super::search::{Lookup, RowPairs, Version};
use super::time_codes::TimeCoding;
use crate::by_step::ByStep;
use crate::operators::timelines::LARGE;

/// A block has this many versions, or this many blocks of the level below.
const FAN_OUT: usize = 16;
/// Up to this many versions are tested sooner than they are searched.
const FEW: usize = 8;
/// So many versions around a guess are read at once.
const NEAR: usize = 5;
/// The versions that this many lookups meet stay in the processor's cache until they are tested.
const AT_ONCE: usize = 256;

/// A [`VersionIndex`] in any coding.
pub(super) trait VersionSearch: Send + Sync {
    /// Pairs some of the first `lookups`, whose keys have these `numbers`, with each version that they
    /// see, or with the one of highest rank if `only_latest`. It stops soon after `wanted` pairs.
    fn search(
        &self,
        numbers: &[u32],
        lookups: &[Lookup],
        only_latest: bool,
        wanted: usize,
        pairs: &mut RowPairs,
    ) -> Searched;

    fn bytes(&self) -> usize;
}

/// How many lookups a search has dealt with, and how many tests that took.
#[derive(Default)]
pub(super) struct Searched {
    pub lookups: usize,
    pub tests: usize,
}

/// A lookup searches its key's versions for the last that starts by its application time, and walks
/// back from there. A tree of bounds lets it step over whole blocks in which it sees nothing.
pub(super) struct VersionIndex<C: TimeCoding> {
    codings: PerAxis<C>,
    /// Each key's versions, in the order of `VersionOrder`.
    versions: ByStep<CodedVersion<C::Code>>,
    /// The first and last application start of each key, if any has more than a few versions.
    extents: Vec<[C::Code; 2]>,
    /// The blocks of [`FAN_OUT`] versions, those of its square, and so on. Blocks ignore keys.
    levels: Vec<Vec<BlockBounds<C::Code>>>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct CodedVersion<T> {
    application_from: T,
    bounds: BlockBounds<T>,
    row: u32,
    /// How far back the key's first version is that had not ended when this one started.
    reach: u32,
}

/// Of one version or of a block.
#[derive(Clone, Copy, Default)]
struct BlockBounds<T> {
    system_from: T,
    system_to: T,
    application_to: T,
}

#[derive(Clone, Copy)]
struct CodedLookup<T> {
    system: T,
    application: T,
    earliest: T,
    row: u32,
}

impl<T: Copy + Ord> CodedVersion<T> {
    #[inline]
    pub fn new(version: Version, codings: PerAxis<impl TimeCoding<Code = T>>) -> Self {
        let bounds = BlockBounds {
            system_from: codings.system.code(version.system.from),
            system_to: codings.system.code(version.system.to),
            application_to: codings.application.code(version.application.to),
        };
        let application_from = codings.application.code(version.application.from);
        Self { application_from, bounds, row: version.row, reach: 0 }
    }

    #[inline]
    fn is_seen_by(&self, lookup: &CodedLookup<T>) -> bool {
        self.bounds.hold(lookup)
            & (lookup.earliest <= self.application_from)
            & (self.application_from <= lookup.application)
    }
}

impl<T: Copy + Ord> BlockBounds<T> {
    fn hull(self, other: Self) -> Self {
        Self {
            system_from: self.system_from.min(other.system_from),
            system_to: self.system_to.max(other.system_to),
            application_to: self.application_to.max(other.application_to),
        }
    }

    #[inline]
    fn hold(&self, lookup: &CodedLookup<T>) -> bool {
        (self.system_from <= lookup.system)
            & (lookup.system < self.system_to)
            & (lookup.application < self.application_to)
    }
}

fn sort_and_link<T: Copy + Ord + Send>(versions: &mut [CodedVersion<T>]) {
    let rank = |it: &CodedVersion<T>| (it.application_from, it.bounds.system_from, it.row);
    match versions.len() > LARGE {
        true => versions.par_sort_unstable_by_key(rank),
        false => versions.sort_unstable_by_key(rank),
    }
    let mut first = 0;
    for at in 0..versions.len() {
        while first < at && versions[first].bounds.application_to <= versions[at].application_from {
            first += 1;
        }
        versions[at].reach = (at - first) as u32;
    }
}

/// How many of `versions` start by `time`, by a galloping search outwards from `near`.
fn started_by<T: Copy + Ord>(versions: &[CodedVersion<T>], time: T, near: usize) -> usize {
    let has_started = |it: &CodedVersion<T>| it.application_from <= time;
    let (mut low, mut high, mut stride) = (near, near + 1, 2);
    while low > 0 && !has_started(&versions[low]) {
        (low, high, stride) = (low.saturating_sub(stride), low, stride * 2);
    }
    while versions.get(high).is_some_and(has_started) {
        (low, high, stride) = (high, (high + stride).min(versions.len()), stride * 2);
    }
    low + versions[low..high].partition_point(has_started)
}

impl<C: TimeCoding> VersionIndex<C> {
    /// The index of each key's `versions`, which are in any order.
    pub fn new(mut versions: ByStep<CodedVersion<C::Code>>, codings: PerAxis<C>) -> Self {
        versions.for_each_in_parallel(sort_and_link);
        let blocks = versions.all().par_chunks_exact(FAN_OUT);
        let lowest =
            blocks.map(|all| all.iter().fold(all[0].bounds, |hull, it| hull.hull(it.bounds)));
        let above = |level: &Vec<BlockBounds<C::Code>>| {
            let blocks = level.chunks_exact(FAN_OUT);
            let hulls = blocks.map(|all| all.iter().fold(all[0], |hull, &it| hull.hull(it)));
            (level.len() >= FAN_OUT).then(|| hulls.collect())
        };
        let levels = std::iter::successors(Some(lowest.collect()), above).collect();
        let keys = || (0..versions.steps()).map(|key| versions.at(key));
        let extent = |all: &[CodedVersion<C::Code>]| {
            [all.first(), all.last()].map(|it| it.copied().unwrap_or_default().application_from)
        };
        let has_many = keys().any(|all| all.len() > FEW);
        let extents = if has_many { keys().map(extent).collect() } else { Vec::new() };
        Self { codings, versions, extents, levels }
    }

    /// For each of `lookups`, whose keys have these `numbers`, the places of the versions that it may see.
    ///
    /// Nearly every read here misses the cache. Each round has a loop of its own with no hard branch,
    /// so that those misses overlap.
    fn candidates(&self, numbers: &[u32], lookups: &[CodedLookup<C::Code>]) -> Vec<Range<usize>> {
        let all = self.versions.all();
        let mut ranges: Vec<_> = numbers.iter().map(|&key| self.versions.places(key)).collect();
        // Interpolation search, which in a regular series is out by a version or two.
        let near = |((range, &key), lookup): ((&Range<usize>, &u32), &CodedLookup<C::Code>)| {
            if range.len() <= FEW {
                return range.start;
            }
            let float = |code: C::Code| Into::<Tick>::into(code) as f64;
            let [first, last] = self.extents[key as usize].map(float);
            let guess = (float(lookup.application) - first) / (last - first) * range.len() as f64;
            range.start + (guess as u32 as usize).saturating_sub(NEAR / 2).min(range.len() - NEAR)
        };
        let nears: Vec<_> = ranges.iter().zip(numbers).zip(lookups).map(near).collect();
        // For a key with few versions, this only fetches them.
        let started = |(&near, lookup): (&usize, &CodedLookup<C::Code>)| {
            let some = all.get(near..).and_then(<[_]>::first_chunk::<NEAR>);
            let has_started =
                |it: &CodedVersion<_>| usize::from(it.application_from <= lookup.application);
            some.map_or(0, |some| some.iter().map(has_started).sum())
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

    /// Pairs `lookup` with those that it sees of many candidates. Returns how many tests that took.
    fn walk(
        &self,
        lookup: &CodedLookup<C::Code>,
        Range { start, mut end }: Range<usize>,
        only_latest: bool,
        pairs: &mut RowPairs,
    ) -> usize {
        let (all, mut tests) = (self.versions.all(), 0);
        while end > start {
            tests += 1;
            if end.is_multiple_of(FAN_OUT)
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
            } else if version.application_from < lookup.earliest {
                break;
            }
        }
        tests
    }

    /// The size of the largest block that ends at `end` and hides all from `lookup`, if there is one.
    fn hidden_before(&self, end: usize, lookup: &CodedLookup<C::Code>) -> Option<usize> {
        let ending = (end.trailing_zeros() / FAN_OUT.ilog2()) as usize;
        let levels = self.levels[..ending].iter().enumerate().rev();
        let mut sized = levels.map(|(level, blocks)| (FAN_OUT.pow(level as u32 + 1), blocks));
        sized.find(|(size, blocks)| !blocks[end / size - 1].hold(lookup)).map(|it| it.0)
    }
}

impl<C: TimeCoding> VersionSearch for VersionIndex<C> {
    fn search(
        &self,
        numbers: &[u32],
        lookups: &[Lookup],
        only_latest: bool,
        wanted: usize,
        pairs: &mut RowPairs,
    ) -> Searched {
        let PerAxis { system, application } = self.codings;
        let coded = |it: &Lookup| CodedLookup {
            system: system.code(it.system),
            application: application.code(it.application),
            earliest: application.code(it.earliest),
            row: it.row,
        };
        let lookups: Vec<_> = lookups.iter().take(AT_ONCE).map(coded).collect();
        let candidates = self.candidates(&numbers[..lookups.len()], &lookups);
        let (mut lefts, mut rights, mut count) = ([0; AT_ONCE * FEW], [0; AT_ONCE * FEW], 0);
        let (all, mut searched) = (self.versions.all(), Searched::default());
        for (lookup, candidates) in lookups.iter().zip(candidates) {
            searched.lookups += 1;
            if candidates.len() > FEW {
                searched.tests += self.walk(lookup, candidates, only_latest, pairs);
                if pairs.lefts.len() >= wanted {
                    break;
                }
                continue;
            }
            // Which versions are seen is as good as random, so there is no branch on it.
            let first = count;
            for version in all[candidates].iter().rev() {
                (lefts[count], rights[count]) = (lookup.row, version.row);
                count += usize::from(version.is_seen_by(lookup));
            }
            count = if only_latest { count.min(first + 1) } else { count };
        }
        pairs.lefts.extend_from_slice(&lefts[..count]);
        pairs.rights.extend_from_slice(&rights[..count]);
        searched
    }

    fn bytes(&self) -> usize {
        let levels: usize = self.levels.iter().map(|it| size_of_val(&**it)).sum();
        self.versions.bytes() + size_of_val(&*self.extents) + levels
    }
}

#[cfg(test)]
mod tests {
    use datafusion_bitemporal_index::{Bounds, OPEN, Period};

    use super::super::time_codes::{NarrowTicks, WholeTicks};
    use super::*;

    fn index(all: &[(u32, Version)], keys: u32, coding: impl TimeCoding) -> Box<dyn VersionSearch> {
        let codings = PerAxis::from_fn(|_| coding);
        let coded = || all.iter().map(|&(key, it)| (key, CodedVersion::new(it, codings)));
        Box::new(VersionIndex::new(ByStep::new(keys, coded), codings))
    }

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
                    from: if rng.u8(..200) == 0 { Tick::MIN } else { from },
                    to: if rng.u8(..100) < open_share { OPEN } else { from + rng.i64(1..longest) },
                });
                (rng.u32(..keys), Version { system, application, row })
            };
            let mut all: Vec<_> = (0..(seed * seed * 2) as u32).map(version).collect();
            // The codes are used up to either end.
            let least = [0, ticks + longest + 12 - Tick::from(u32::MAX)][rng.usize(..2)];
            let narrow = NarrowTicks::new(Bounds { min: least, max: ticks + longest + 7 }).unwrap();
            let indexes = [index(&all, keys + 1, WholeTicks), index(&all, keys + 1, narrow)];
            all.sort_by_key(|(_, it)| (it.application.from, it.system.from, it.row));

            for index in indexes.iter().cycle().take(200) {
                let [system, application] = [(); 2].map(|()| match rng.u8(..20) {
                    0 => [Tick::MIN, -1 << 40, 1 << 40, OPEN - 1][rng.usize(..4)],
                    _ => rng.i64(-2..ticks + 2),
                });
                let earliest = application.saturating_sub(rng.i64(0..longest));
                let earliest = if rng.bool() { Tick::MIN } else { earliest };
                let (key, lookup) =
                    (rng.u32(..=keys), Lookup { system, application, earliest, row: 0 });
                let (mut found, only_latest) = (RowPairs::default(), rng.bool());
                index.search(&[key], &[lookup], only_latest, 1, &mut found);
                let seen = all.iter().rev().filter(|(own, it)| *own == key && lookup.sees(it));
                let seen =
                    seen.map(|(_, it)| it.row).take(if only_latest { 1 } else { usize::MAX });
                assert_eq!(found.rights, seen.collect::<Vec<_>>(), "seed {seed}");
            }
        }
    }
}
