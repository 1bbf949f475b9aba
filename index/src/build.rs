//! Divides rows into buckets by k-d splits on the start and end of their application periods.

use crate::bucket::{Bucket, TimedRow};
use crate::packed::Position;
use crate::{OPEN, PerAxis, Period, Tick};

const MAX_BUCKET_ROWS: usize = Position::MAX as usize + 1;

/// The sizes that shape an index. They never change an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tuning {
    /// About how many rows a bucket has. None has over half as many again, or more than 65,536.
    pub bucket_rows: usize,
    /// The fewest system-time events in a bucket between two checkpoints.
    pub checkpoint_interval: usize,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { bucket_rows: 4096, checkpoint_interval: 1024 }
    }
}

/// The start and end of the application period, as a point in the plane.
fn point(periods: &PerAxis<Period>) -> [Tick; 2] {
    [periods.application.from, periods.application.to]
}

/// The first splits go by a sample of this many rows for each bucket.
const SAMPLE_PER_BUCKET: usize = 64;

/// A node of a k-d tree. A point goes to the node at `next`, or to the one after that if it lies
/// beyond `limit`. A leaf leads to itself.
#[derive(Clone, Copy)]
struct Split {
    side: usize,
    limit: Tick,
    next: usize,
}

/// A k-d tree over a sample, which sorts all rows into leaves in one pass.
struct SampledTree {
    nodes: Vec<Split>,
    depth: usize,
}

impl SampledTree {
    fn new(mut sample: Vec<[Tick; 2]>, per_leaf: usize) -> Self {
        // Open ends are far from all others, and would stretch any bucket that they shared.
        let mut tree =
            Self { nodes: vec![Split { side: 1, limit: OPEN - 1, next: 1 }; 3], depth: 1 };
        sample.sort_unstable_by_key(|point| point[1] == OPEN);
        let first_open = sample.partition_point(|point| point[1] != OPEN);
        let (closed, open) = sample.split_at_mut(first_open);
        tree.grow(1, closed, per_leaf, 1);
        tree.grow(2, open, per_leaf, 1);
        tree
    }

    fn grow(&mut self, node: usize, points: &mut [[Tick; 2]], per_leaf: usize, depth: usize) {
        let leaves = points.len().div_ceil(per_leaf);
        let varies = |&side: &usize| points.iter().any(|point| point[side] != points[0][side]);
        let side = [(depth + 1) % 2, depth % 2].into_iter().find(varies).filter(|_| leaves > 1);
        let Some(side) = side else {
            self.nodes[node] = Split { side: 0, limit: Tick::MAX, next: node };
            self.depth = self.depth.max(depth);
            return;
        };
        let middle = points.len() * (leaves / 2) / leaves;
        let limit = points.select_nth_unstable_by_key(middle, |point| point[side]).1[side];
        let next = self.nodes.len();
        self.nodes[node] = Split { side, limit, next };
        self.nodes.extend([self.nodes[node]; 2]);
        let (earlier, later) = points.split_at_mut(middle);
        self.grow(next, earlier, per_leaf, depth + 1);
        self.grow(next + 1, later, per_leaf, depth + 1);
    }

    /// Appends the leaf of each of `points`. They go down together, so that no step waits for the last.
    fn leaves(&self, points: &[[Tick; 2]], leaves: &mut Vec<u32>) {
        let first = leaves.len();
        leaves.resize(first + points.len(), 0);
        for _ in 0..self.depth {
            for (node, point) in leaves[first..].iter_mut().zip(points) {
                let Split { side, limit, next } = self.nodes[*node as usize];
                *node = next as u32 + u32::from(point[side & 1] > limit);
            }
        }
    }
}

pub(crate) fn buckets(
    rows: impl Iterator<Item = u32>,
    periods: impl Fn(u32) -> PerAxis<Period>,
    tuning: Tuning,
) -> Vec<Bucket> {
    let bucket_rows = tuning.bucket_rows.clamp(1, MAX_BUCKET_ROWS);
    let point = |row: u32| point(&periods(row));
    let (rows, stride): (Vec<_>, _) = (rows.collect(), bucket_rows.div_ceil(SAMPLE_PER_BUCKET));
    // A plain stride could meet the same version of every key.
    let sample = rows
        .chunks(stride)
        .zip(0_usize..)
        .map(|(some, at)| point(some[(at.wrapping_mul(0x9e37_79b9) >> 8) % some.len()]));
    let tree = SampledTree::new(sample.collect(), bucket_rows / stride);

    let (mut leaves, mut points) = (Vec::with_capacity(rows.len()), Vec::new());
    for some in rows.chunks(512) {
        points.clear();
        points.extend(some.iter().map(|&row| point(row)));
        tree.leaves(&points, &mut leaves);
    }
    let mut sizes = vec![0; tree.nodes.len()];
    leaves.iter().for_each(|&leaf| sizes[leaf as usize] += 1);
    let mut by_leaf: Vec<Vec<_>> = sizes.into_iter().map(Vec::with_capacity).collect();
    rows.into_iter().zip(leaves).for_each(|(row, leaf)| by_leaf[leaf as usize].push(row));

    let checkpoint_interval = tuning.checkpoint_interval.max(1);
    let mut builder =
        KdSplitter { tuning: Tuning { bucket_rows, checkpoint_interval }, buckets: Vec::new() };
    // Neighbouring leaves stay neighbours, so that a query meets whole ranges of buckets.
    let (mut unvisited, mut leaf) = (vec![0], Vec::new());
    while let Some(node) = unvisited.pop() {
        match tree.nodes[node].next {
            next if next != node => unvisited.extend([next + 1, next]),
            _ => {
                leaf.clear();
                leaf.extend(
                    by_leaf[node].iter().map(|&row| TimedRow { periods: periods(row), row }),
                );
                builder.divide(&mut leaf, 0);
            }
        }
    }
    builder.buckets
}

struct KdSplitter {
    tuning: Tuning,
    buckets: Vec<Bucket>,
}

impl KdSplitter {
    /// Makes buckets of a leaf. One that ties or chance have made too large gets further k-d splits,
    /// which cut by rank, so that buckets are about equally full under any skew.
    fn divide(&mut self, points: &mut [TimedRow], turn: usize) {
        let wanted = self.tuning.bucket_rows;
        if points.len() <= (wanted + wanted / 2).min(MAX_BUCKET_ROWS) {
            return self.add_bucket(points);
        }
        let buckets = points.len().div_ceil(wanted);
        let middle = points.len() * (buckets / 2) / buckets;
        let varies = |&side: &usize| {
            points.iter().any(|it| point(&it.periods)[side] != point(&points[0].periods)[side])
        };
        match [turn, 1 - turn].into_iter().find(varies) {
            Some(side) => points.select_nth_unstable_by_key(middle, |it| point(&it.periods)[side]),
            None => points.select_nth_unstable_by_key(middle, |it| it.periods.system.from),
        };
        let (earlier, later) = points.split_at_mut(middle);
        self.divide(earlier, 1 - turn);
        self.divide(later, 1 - turn);
    }

    fn add_bucket(&mut self, points: &[TimedRow]) {
        if !points.is_empty() {
            self.buckets.push(Bucket::new(points, self.tuning.checkpoint_interval));
        }
    }
}
