//! Divides rows into buckets by k-d splits on the start and end of their application periods.

use crate::bucket::{Bucket, RowWithPeriods};
use crate::select::Position;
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
type Point = [u64; 2];

/// Unsigned, since a comparison of those can be added to a number with no further instruction.
#[inline]
const fn coordinate(tick: Tick) -> u64 {
    tick.abs_diff(Tick::MIN)
}

#[inline]
fn point(periods: &PerAxis<Period>) -> Point {
    [coordinate(periods.application.from), coordinate(periods.application.to)]
}

/// The first splits go by a sample of this many rows for each bucket.
const SAMPLE_PER_BUCKET: usize = 64;

/// A node of a k-d tree. A point goes to the node at `next`, or to the one after that if it lies
/// beyond `limit`. A leaf leads to itself.
#[derive(Clone, Copy)]
struct KdNode {
    limit: u64,
    side: u32,
    next: u32,
}

/// A k-d tree over a sample, which sorts all rows into leaves in one pass.
struct SampledTree {
    nodes: Vec<KdNode>,
    depth: usize,
}

impl SampledTree {
    fn new(mut sample: Vec<Point>, per_leaf: usize) -> Self {
        // Open ends are far from all others, and would stretch any bucket that they shared.
        let mut tree = Self {
            nodes: vec![KdNode { side: 1, limit: coordinate(OPEN - 1), next: 1 }; 3],
            depth: 1,
        };
        sample.sort_unstable_by_key(|point| point[1] == coordinate(OPEN));
        let first_open = sample.partition_point(|point| point[1] != coordinate(OPEN));
        let (closed, open) = sample.split_at_mut(first_open);
        tree.grow(1, closed, per_leaf, 1);
        tree.grow(2, open, per_leaf, 1);
        tree
    }

    fn grow(&mut self, node: usize, points: &mut [Point], per_leaf: usize, depth: usize) {
        let leaves = points.len().div_ceil(per_leaf);
        let varies = |&side: &usize| points.iter().any(|point| point[side] != points[0][side]);
        let side = [(depth + 1) % 2, depth % 2].into_iter().find(varies).filter(|_| leaves > 1);
        let Some(side) = side else {
            self.nodes[node] = KdNode { side: 0, limit: u64::MAX, next: node as u32 };
            self.depth = self.depth.max(depth);
            return;
        };
        let middle = points.len() * (leaves / 2) / leaves;
        let limit = points.select_nth_unstable_by_key(middle, |point| point[side]).1[side];
        let next = self.nodes.len();
        self.nodes[node] = KdNode { side: side as u32, limit, next: next as u32 };
        self.nodes.extend([self.nodes[node]; 2]);
        let (earlier, later) = points.split_at_mut(middle);
        self.grow(next, earlier, per_leaf, depth + 1);
        self.grow(next + 1, later, per_leaf, depth + 1);
    }

    /// The leaf of each of `points`. They go down together, so that no step waits for the last.
    fn leaves(&self, points: &[Point]) -> Vec<u32> {
        let mut nodes = vec![0; points.len()];
        for _ in 0..self.depth {
            for (node, point) in nodes.iter_mut().zip(points) {
                let KdNode { side, limit, next } = self.nodes[*node as usize];
                *node = next + u32::from(point[side as usize & 1] > limit);
            }
        }
        nodes
    }
}

/// Takes the rows of an index a few at a time, so that their periods need not all be at hand.
pub struct BiswBuilder {
    tree: SampledTree,
    /// The rows of each node. Their periods go with them, since fetching those leaf by leaf would
    /// miss the cache at each.
    by_leaf: Vec<Vec<RowWithPeriods>>,
    tuning: Tuning,
}

impl Tuning {
    fn within_limits(self) -> Self {
        Self {
            bucket_rows: self.bucket_rows.clamp(1, MAX_BUCKET_ROWS),
            checkpoint_interval: self.checkpoint_interval.max(1),
        }
    }

    /// There is one row in the sample for this many.
    fn stride(self) -> usize {
        self.within_limits().bucket_rows.div_ceil(SAMPLE_PER_BUCKET)
    }
}

impl BiswBuilder {
    /// The places, in order, of the sample that [`new`](Self::new) needs of so many `rows`.
    pub fn sample_places(rows: usize, tuning: Tuning) -> impl Iterator<Item = usize> {
        let stride = tuning.stride();
        // A plain stride could meet the same version of every key.
        let offset =
            move |at: usize| (at.wrapping_mul(0x9e37_79b9) >> 8) % stride.min(rows - at * stride);
        (0..rows.div_ceil(stride)).map(move |at| at * stride + offset(at))
    }

    /// A builder for rows like those of `sample`, which decides only how even the buckets are.
    pub fn new(sample: impl Iterator<Item = PerAxis<Period>>, tuning: Tuning) -> Self {
        let (tuning, stride) = (tuning.within_limits(), tuning.stride());
        let sample: Vec<_> = sample.map(|periods| point(&periods)).collect();
        let tree = SampledTree::new(sample.clone(), tuning.bucket_rows / stride);
        let mut sizes = vec![0; tree.nodes.len()];
        tree.leaves(&sample).into_iter().for_each(|leaf| sizes[leaf as usize] += stride);
        let by_leaf = sizes.into_iter().map(|size| Vec::with_capacity(size + size / 3)).collect();
        Self { tree, by_leaf, tuning }
    }

    /// How many rows it is best given at once. Their periods stay in the cache.
    pub const BLOCK_ROWS: usize = 1 << 13;

    /// Adds `rows`, whose `periods` must not be empty.
    #[inline]
    pub fn add(&mut self, rows: &[u32], periods: impl Fn(u32) -> PerAxis<Period>) {
        for block in rows.chunks(Self::BLOCK_ROWS) {
            let mut leaves = Vec::with_capacity(block.len());
            for few in block.chunks(512) {
                let points: Vec<_> = few.iter().map(|&row| point(&periods(row))).collect();
                leaves.extend(self.tree.leaves(&points));
            }
            // A counting sort, since a run is written to memory faster than scattered rows are.
            let mut ends = vec![0; self.by_leaf.len() + 1];
            leaves.iter().for_each(|&leaf| ends[leaf as usize + 1] += 1);
            (1..ends.len()).for_each(|leaf| ends[leaf] += ends[leaf - 1]);
            let mut sorted = vec![0; block.len()];
            for (&row, leaf) in block.iter().zip(leaves) {
                sorted[ends[leaf as usize]] = row;
                ends[leaf as usize] += 1;
            }
            let mut start = 0;
            for (all, end) in self.by_leaf.iter_mut().zip(ends) {
                let own = &sorted[std::mem::replace(&mut start, end)..end];
                all.extend(own.iter().map(|&row| RowWithPeriods { periods: periods(row), row }));
            }
        }
    }

    pub(crate) fn into_buckets(mut self) -> Vec<Bucket> {
        let mut splitter = KdSplitter { tuning: self.tuning, buckets: Vec::new() };
        // Neighbouring leaves stay neighbours, so that a query meets whole ranges of buckets.
        let mut unvisited = vec![0];
        while let Some(node) = unvisited.pop() {
            match self.tree.nodes[node].next as usize {
                next if next != node => unvisited.extend([next + 1, next]),
                _ => splitter.divide(&mut std::mem::take(&mut self.by_leaf[node]), 0),
            }
        }
        splitter.buckets
    }
}

struct KdSplitter {
    tuning: Tuning,
    buckets: Vec<Bucket>,
}

impl KdSplitter {
    /// Makes buckets of a leaf. One that ties or chance have made too large gets further k-d splits,
    /// which cut by rank, so that buckets are about equally full under any skew.
    fn divide(&mut self, points: &mut [RowWithPeriods], turn: usize) {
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

    fn add_bucket(&mut self, points: &[RowWithPeriods]) {
        if !points.is_empty() {
            self.buckets.push(Bucket::new(points, self.tuning.checkpoint_interval));
        }
    }
}
