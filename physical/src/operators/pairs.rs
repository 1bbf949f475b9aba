//! Finds the pairs of rows whose periods overlap, by a forward scan.
//!
//! Of two periods that overlap, one starts first, and the other starts inside it. With each side in
//! order of start, a row's later partners are therefore a run of the other side's rows:
//!
//! ```text
//!   left row     ├────────────────┤
//!   right rows ├──┤  ├─┤ ├──────┤ ├────┤   ├──┤
//!                    └── its run ──┘
//! ```
//!
//! Runs take little space however many pairs they stand for, and any stretch of the pairs can be
//! written out on its own.

use std::ops::Range;

use super::timelines::{TimedRow, both_sides};
use crate::by_step::ByStep;

/// One row, and its later partners. Both are places in their side's order.
#[derive(Clone, Copy)]
struct PartnerRun {
    /// How many pairs the runs before it have.
    before: usize,
    row: u32,
    first_partner: u32,
}

pub(super) struct Pairs {
    pub sides: [ByStep<TimedRow>; 2],
    /// The runs of left rows, and those of right rows.
    runs: [Vec<PartnerRun>; 2],
    counts: [usize; 2],
}

impl Pairs {
    /// Pairs the rows of each of the first `groups` groups.
    pub fn new(sides: [ByStep<TimedRow>; 2], groups: u32) -> Self {
        let runs_of = |own: usize| {
            let (mut runs, mut count) = (Vec::new(), 0);
            let (rows, others) = (sides[own].all(), sides[1 - own].all());
            for group in 0..groups {
                let Range { start: mut first, end } = sides[1 - own].places(group);
                for place in sides[own].places(group) {
                    let row = rows[place];
                    // Of two that start together, the left one counts as first.
                    while first < end && (others[first].from, 1 - own) < (row.from, own) {
                        first += 1;
                    }
                    let partners = starting_before(&others[first..end], row.to);
                    if partners > 0 {
                        runs.push(PartnerRun {
                            before: count,
                            row: place as u32,
                            first_partner: first as u32,
                        });
                        count += partners;
                    }
                }
            }
            (runs, count)
        };
        let [(left_runs, lefts), (right_runs, rights)] = both_sides(sides[0].all().len(), runs_of);
        Self { sides, runs: [left_runs, right_runs], counts: [lefts, rights] }
    }

    pub fn len(&self) -> usize {
        self.counts[0] + self.counts[1]
    }

    /// Calls `visit` with the left and right row of each of some pairs.
    pub fn for_each(&self, pairs: Range<usize>, mut visit: impl FnMut(&TimedRow, &TimedRow)) {
        let left = self.counts[0];
        self.for_each_of(0, pairs.start.min(left)..pairs.end.min(left), &mut visit);
        let right = pairs.start.saturating_sub(left)..pairs.end.saturating_sub(left);
        self.for_each_of(1, right, |right, left| visit(left, right));
    }

    fn for_each_of(
        &self,
        own: usize,
        pairs: Range<usize>,
        mut visit: impl FnMut(&TimedRow, &TimedRow),
    ) {
        let (runs, rows, others) =
            (&self.runs[own], self.sides[own].all(), self.sides[1 - own].all());
        let (mut next_run, mut at) =
            (runs.partition_point(|run| run.before <= pairs.start), pairs.start);
        while at < pairs.end {
            let (run, end) = (
                runs[next_run - 1],
                runs.get(next_run).map_or(pairs.end, |next| next.before.min(pairs.end)),
            );
            let partners = &others[run.first_partner as usize + at - run.before..][..end - at];
            partners.iter().for_each(|partner| visit(&rows[run.row as usize], partner));
            (next_run, at) = (next_run + 1, end);
        }
    }
}

/// How many of `rows` start before `end`. It is mostly few, so the search gallops from the front.
#[inline]
fn starting_before(rows: &[TimedRow], end: i64) -> usize {
    let (mut known, mut reach) = (0, 1);
    while reach <= rows.len() && rows[reach - 1].from < end {
        (known, reach) = (reach, reach * 2);
    }
    known + rows[known..rows.len().min(reach - 1)].partition_point(|row| row.from < end)
}
