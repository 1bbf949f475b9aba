//! Divides rows into buckets by k-d splits on the start and end of their application periods.

use crate::bucket::Bucket;
use crate::packed::Position;
use crate::{OPEN, PerAxis, Period, Tick};

/// The sizes that shape an index. They never change an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tuning {
    /// The most rows in a bucket. Values above 65,536 act as that.
    pub bucket_rows: usize,
    /// The fewest system-time events in a bucket between two checkpoints.
    pub checkpoint_interval: usize,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { bucket_rows: 4096, checkpoint_interval: 1024 }
    }
}

/// A row as a point in the plane of application start and application end.
#[derive(Clone, Copy)]
struct PeriodPoint {
    at: [Tick; 2],
    row: u32,
}

struct KdSplitter<F> {
    periods: F,
    tuning: Tuning,
    buckets: Vec<Bucket>,
}

pub(crate) fn buckets(
    rows: impl Iterator<Item = u32>,
    periods: impl Fn(u32) -> PerAxis<Period>,
    tuning: Tuning,
) -> Vec<Bucket> {
    let tuning = Tuning {
        bucket_rows: tuning.bucket_rows.clamp(1, usize::from(Position::MAX) + 1),
        checkpoint_interval: tuning.checkpoint_interval.max(1),
    };
    // Open ends are far from all others, and would stretch any bucket that they shared.
    let (mut open, mut closed): (Vec<_>, Vec<_>) = rows
        .map(|row| {
            let Period { from, to } = periods(row).application;
            PeriodPoint { at: [from, to], row }
        })
        .partition(|point| point.at[1] == OPEN);
    let mut builder = KdSplitter { periods, tuning, buckets: Vec::new() };
    builder.divide(&mut closed, 0);
    builder.divide(&mut open, 0);
    builder.buckets
}

impl<F: Fn(u32) -> PerAxis<Period>> KdSplitter<F> {
    /// A k-d split, on starts and ends in turn. It cuts by rank, so that buckets are equally full
    /// under any skew.
    fn divide(&mut self, points: &mut [PeriodPoint], turn: usize) {
        let buckets = points.len().div_ceil(self.tuning.bucket_rows);
        if buckets <= 1 {
            return self.add_bucket(points);
        }
        let middle = points.len() * (buckets / 2) / buckets;
        let varies =
            |&side: &usize| points.iter().any(|point| point.at[side] != points[0].at[side]);
        match [turn, 1 - turn].into_iter().find(varies) {
            Some(side) => points.select_nth_unstable_by_key(middle, |point| point.at[side]),
            None => {
                points.select_nth_unstable_by_key(middle, |p| (self.periods)(p.row).system.from)
            }
        };
        let (earlier, later) = points.split_at_mut(middle);
        self.divide(earlier, 1 - turn);
        self.divide(later, 1 - turn);
    }

    fn add_bucket(&mut self, points: &[PeriodPoint]) {
        if points.is_empty() {
            return;
        }
        let rows: Vec<u32> = points.iter().map(|point| point.row).collect();
        let periods: Vec<_> = points
            .iter()
            .map(|&PeriodPoint { at: [from, to], row }| PerAxis {
                system: (self.periods)(row).system,
                application: Period { from, to },
            })
            .collect();
        self.buckets.push(Bucket::new(&rows, &periods, self.tuning.checkpoint_interval));
    }
}
