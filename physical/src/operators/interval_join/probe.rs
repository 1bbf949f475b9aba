//! Pairs one batch of an interval join's right input with its left rows, a batch of pairs at a time.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::AsArray;
use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{filter, take};
use datafusion::common::Result;
use datafusion_bitemporal_table::{batch_bytes, concat_batches, evaluate_all};
use futures::{StreamExt, TryStreamExt, stream};

use super::build::BuildSide;
use super::condition::{Condition, Intervals};
use super::index::Search;
use super::resume::Batches;

/// Few enough that the entries which a search ends among are still in the cache when they are read.
const SEARCHES_AT_ONCE: usize = 256;

/// What all the right batches of a partition are joined with, and how.
pub(super) struct Prober {
    pub left: Arc<BuildSide>,
    pub condition: Arc<Condition>,
    pub batch_size: usize,
    /// Whether a right row's partners must come in the order of the left input.
    pub keeps_left_order: bool,
    /// Whether the right rows may be taken in any order.
    pub may_reorder: bool,
}

pub(super) struct Probe {
    prober: Arc<Prober>,
    right: RecordBatch,
    searches: Vec<Search>,
    is_exact: bool,
    next_row: usize,
    /// How many rows have had their candidates cut down to those that start early enough.
    narrowed: usize,
    /// The left and right rows of pairs that have been found and not given.
    found: [UInt32Array; 2],
}

impl Prober {
    /// `right` in larger batches, if sorting those would save misses of the cache. Each reads most of
    /// the index, so they have a share of its rows. A `LIMIT` then waits less for one than for the index.
    pub fn blocks(&self, right: Batches) -> Batches {
        const CACHED_ENTRIES: usize = 1 << 19;
        const BLOCK_BYTES: usize = 32 << 20;
        let most_rows = self.left.index.len() / 4;
        if !self.may_reorder || self.left.index.len() < CACHED_ENTRIES {
            return right;
        }
        let next = move |mut right: stream::Fuse<Batches>| async move {
            let (mut block, mut rows, mut bytes) = (Vec::new(), 0, 0);
            while rows < most_rows
                && bytes < BLOCK_BYTES
                && let Some(batch) = right.try_next().await?
            {
                (rows, bytes) = (rows + batch.num_rows(), bytes + batch_bytes(&batch));
                block.push(batch);
            }
            let Some(first) = block.first() else { return Ok(None) };
            Ok(Some((concat_batches(first.schema_ref(), &block)?, right)))
        };
        stream::try_unfold(right.fuse(), next).boxed()
    }
}

impl Probe {
    pub fn new(prober: Arc<Prober>, right: RecordBatch) -> Result<Self> {
        let Prober { left, condition, .. } = prober.as_ref();
        let keys = evaluate_all(&condition.right.keys, &right)?;
        let candidates = left.with_keys(&keys, right.num_rows())?;
        let Intervals { lows, highs, is_exact } = condition.right.intervals(&right);
        let each = candidates.into_iter().zip(lows.into_iter().zip(highs)).zip(0..);
        let search =
            |((Range { start, end }, (low, high)), row)| Search { low, high, start, end, row };
        let mut searches: Vec<_> = each.map(search).collect();
        if right.num_rows() > prober.batch_size && prober.may_reorder {
            searches = left.index.in_order(&searches);
        }
        let (is_exact, found) =
            (is_exact && left.is_exact, [(); 2].map(|()| Vec::<u32>::new().into()));
        Ok(Self { prober, right, searches, is_exact, next_row: 0, narrowed: 0, found })
    }

    /// Finds a batch of pairs. Where their order matters, it finishes the last right row too.
    fn find_pairs(&mut self) -> [UInt32Array; 2] {
        let Prober { left, batch_size, keeps_left_order, .. } = self.prober.as_ref();
        let limit = if *keeps_left_order { usize::MAX } else { *batch_size };
        let (mut lefts, mut rights) = (Vec::new(), Vec::new());
        while lefts.len() < *batch_size && self.next_row < self.searches.len() {
            if self.next_row == self.narrowed {
                self.narrowed = self.searches.len().min(self.next_row + SEARCHES_AT_ONCE);
                left.index.narrow(&mut self.searches[self.next_row..self.narrowed]);
            }
            let search = &mut self.searches[self.next_row];
            left.index.take_reaching(search, &mut lefts, limit);
            if *keeps_left_order {
                lefts[rights.len()..].sort_unstable();
            }
            rights.resize(lefts.len(), search.row);
            self.next_row += usize::from(search.start >= search.end);
        }
        [lefts.into(), rights.into()]
    }

    fn joined(&self, mut pairs: [UInt32Array; 2]) -> Result<RecordBatch> {
        let Prober { left, condition, .. } = self.prober.as_ref();
        let fetch = |[lefts, rights]: &[UInt32Array; 2], column: usize| match column
            .checked_sub(left.width())
        {
            Some(column) => Ok(take(self.right.column(column), rights, None)?),
            None => left.take(column, lefts),
        };
        let test =
            if self.is_exact { condition.residual.as_ref() } else { Some(&condition.filter) };
        if let Some(test) = test {
            let passes = test.test(pairs[0].len(), |column| fetch(&pairs, column))?;
            for rows in &mut pairs {
                *rows = filter(rows, &passes)?.as_primitive().clone();
            }
        }
        condition.output.batch(pairs[0].len(), |column| fetch(&pairs, column))
    }
}

impl Iterator for Probe {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.found[0].is_empty() {
            self.found = self.find_pairs();
        }
        let count = self.found[0].len().min(self.prober.batch_size);
        let pairs = self.found.each_ref().map(|rows| rows.slice(0, count));
        self.found = self.found.each_ref().map(|rows| rows.slice(count, rows.len() - count));
        (count > 0).then(|| self.joined(pairs))
    }
}
