//! Finds the versions of one key that each of its lookups sees.

use std::ops::Range;

use datafusion_bitemporal_index::{Period, Span, Tick};
use rayon::slice::ParallelSliceMut;

use crate::by_step::ByStep;
use crate::operators::timelines::LARGE;

/// A right row.
#[derive(Clone, Copy, Default)]
pub(super) struct Version {
    pub system: Period,
    /// Its end is open where ends do not matter.
    pub application: Period,
    pub row: u32,
}

/// A left row.
#[derive(Clone, Copy, Default)]
pub(super) struct Lookup {
    pub system: Tick,
    pub application: Tick,
    /// The least application start that it takes.
    pub earliest: Tick,
    pub row: u32,
}

/// Stands for the right row of a left one that has none.
pub(super) const NO_ROW: u32 = u32::MAX;

/// Pairs of a left and a right row.
#[derive(Default)]
pub(super) struct RowPairs {
    pub lefts: Vec<u32>,
    pub rights: Vec<u32>,
}

impl RowPairs {
    #[inline]
    pub fn push(&mut self, left: u32, right: u32) {
        self.lefts.push(left);
        self.rights.push(right);
    }

    /// Their places, up to `at_once` at a time.
    pub fn ranges(&self, at_once: usize) -> impl Iterator<Item = Range<usize>> + use<> {
        let count = self.lefts.len();
        (0..count).step_by(at_once).map(move |first| first..count.min(first + at_once))
    }
}

/// Ranks versions by application start, then system start, and then row.
#[derive(Clone, Copy)]
pub(super) struct VersionOrder<'a> {
    /// Each right row's `row_id`, if it has one.
    pub row_ids: Option<&'a [u64]>,
}

impl VersionOrder<'_> {
    #[inline]
    fn compare(self, a: &Version, b: &Version) -> std::cmp::Ordering {
        let times = |it: &Version| (it.application.from, it.system.from);
        let place = |it: &Version| self.row_ids.map_or(it.row.into(), |ids| ids[it.row as usize]);
        times(a).cmp(&times(b)).then_with(|| place(a).cmp(&place(b)))
    }

    pub fn sort<T: Send>(self, items: &mut [T], version: impl Fn(&T) -> &Version + Sync) {
        let compare = |a: &T, b: &T| self.compare(version(a), version(b));
        match items.len() > LARGE {
            true => items.par_sort_unstable_by(compare),
            false => items.sort_unstable_by(compare),
        }
    }
}

impl Lookup {
    #[inline]
    pub fn sees(&self, Version { system, application, .. }: &Version) -> bool {
        (system.from <= self.system)
            & (self.system < system.to)
            & (self.earliest <= application.from)
            & (application.from <= self.application)
            & (self.application < application.to)
    }
}

/// Gives `found` each of `lookups` with each version that it sees, or just the one of highest rank
/// if `only_latest`.
pub(super) fn search(
    lookups: &mut [Lookup],
    versions: &mut [Version],
    order: VersionOrder,
    only_latest: bool,
    mut found: impl FnMut(&Lookup, &Version),
) {
    /// Sorting a row costs about as much as testing this many pairs.
    const PAIRS_PER_SORT: usize = 12;
    if lookups.len() * versions.len() > PAIRS_PER_SORT * (lookups.len() + versions.len()) {
        return match only_latest && lookups.iter().all(|it| it.system == lookups[0].system) {
            true => latest_at_one_time(lookups, versions, order, found),
            false => sweep(lookups, versions, order, only_latest, found),
        };
    }
    for lookup in lookups.iter() {
        let seen = versions.iter().filter(|version| lookup.sees(version));
        match only_latest {
            true => {
                seen.max_by(|a, b| order.compare(a, b)).into_iter().for_each(|it| found(lookup, it))
            }
            false => seen.for_each(|version| found(lookup, version)),
        }
    }
}

/// For lookups that all have one system time, a binary search is enough.
fn latest_at_one_time(
    lookups: &[Lookup],
    versions: &mut [Version],
    order: VersionOrder,
    mut found: impl FnMut(&Lookup, &Version),
) {
    let (time, mut count) = (lookups[0].system, 0);
    for at in 0..versions.len() {
        let Period { from, to } = versions[at].system;
        if from <= time && time < to {
            versions.swap(count, at);
            count += 1;
        }
    }
    let visible = &mut versions[..count];
    order.sort(visible, |version| version);
    let starts: Vec<_> = visible.iter().map(|version| version.application.from).collect();
    for lookup in lookups {
        let latest = visible[..starts.partition_point(|&start| start <= lookup.application)].last();
        latest.into_iter().filter(|it| lookup.sees(it)).for_each(|it| found(lookup, it));
    }
}

/// Takes the lookups in order of system time, with a tree of the versions that are visible then.
fn sweep(
    lookups: &mut [Lookup],
    versions: &[Version],
    order: VersionOrder,
    only_latest: bool,
    mut found: impl FnMut(&Lookup, &Version),
) {
    lookups.sort_unstable_by_key(|lookup| lookup.system);
    let times: Vec<_> = lookups.iter().map(|lookup| lookup.system).collect();
    let (first, last) = (times[0], times[times.len() - 1]);
    let step_at = |time: Tick| match time {
        _ if time <= first => 0,
        _ if time > last => times.len(),
        _ => times.partition_point(|&other| other < time),
    };
    let spanned = versions.iter().filter_map(|&version| {
        let [enter, exit] = [version.system.from, version.system.to].map(|it| step_at(it) as u32);
        (enter < exit).then_some((version, Span { enter, exit }))
    });
    let mut visible: Vec<_> = spanned.collect();
    order.sort(&mut visible, |(version, _)| version);
    let steps = lookups.len() as u32;
    let events = ByStep::new(steps, || {
        let both = (0..).zip(&visible).flat_map(|(place, (version, span)): (u32, _)| {
            [(span.enter, (place, version.application.to)), (span.exit, (place, Tick::MIN))]
        });
        both.filter(|&(step, _)| step < steps)
    });

    let mut ends = MaxTree::new(visible.len());
    for (step, lookup) in (0..).zip(lookups.iter()) {
        events.at(step).iter().for_each(|&(place, end)| ends.set(place as usize, end));
        let mut before = visible.partition_point(|it| it.0.application.from <= lookup.application);
        while let Some(place) = ends.last_above(lookup.application, before)
            && visible[place].0.application.from >= lookup.earliest
        {
            found(lookup, &visible[place].0);
            before = if only_latest { 0 } else { place };
        }
    }
}

/// A segment tree of maxima. The root is node 1, and the children of `n` are `2n` and `2n + 1`.
struct MaxTree {
    nodes: Vec<Tick>,
    leaves: usize,
}

impl MaxTree {
    fn new(len: usize) -> Self {
        let leaves = len.next_power_of_two();
        Self { nodes: vec![Tick::MIN; 2 * leaves], leaves }
    }

    fn set(&mut self, place: usize, mut value: Tick) {
        let mut node = self.leaves + place;
        while node > 0 && self.nodes[node] != value {
            self.nodes[node] = value;
            value = value.max(self.nodes[node ^ 1]);
            node /= 2;
        }
    }

    /// The last place before `before` whose value is above `limit`.
    fn last_above(&self, limit: Tick, before: usize) -> Option<usize> {
        let mut node = self.leaves + before.checked_sub(1)?;
        while self.nodes[node] <= limit {
            // The largest node that ends just before this one.
            node = (node >> node.trailing_zeros()) - 1;
            if node == 0 {
                return None;
            }
        }
        while node < self.leaves {
            node = 2 * node + usize::from(self.nodes[2 * node + 1] > limit);
        }
        Some(node - self.leaves)
    }
}
