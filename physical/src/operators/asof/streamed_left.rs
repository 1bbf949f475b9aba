//! Joins by streaming the left input past the right table's version index.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::{Count, Time};
use datafusion::physical_plan::stream::RecordBatchReceiverStream;
use datafusion_bitemporal_table::evaluate_all;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use super::indexed_table::{IndexedTable, KeyedVersions};
use super::key_numbers::KeyBatch;
use super::search::{Lookup, NO_ROW, RowPairs};
use super::{AsofJoin, AsofMatches};
use crate::OperatorInput;

pub(super) struct StreamedLeft {
    pub join: Arc<AsofJoin>,
    pub side: OperatorInput,
    pub table: IndexedTable,
    pub index: Arc<KeyedVersions>,
    pub time: Time,
}

/// A batch of left rows, of which some have been joined.
struct LeftBatch {
    rows: RecordBatch,
    numbers: Vec<u32>,
    lookups: Vec<Lookup>,
    next: usize,
    has_partner: Vec<bool>,
    tests: usize,
}

impl StreamedLeft {
    fn open(&self, batch: &RecordBatch) -> Result<LeftBatch> {
        let count = batch.num_rows();
        let rows = self.side.columns.batch(count, |at| Ok(Arc::clone(batch.column(at))))?;
        let keys = KeyBatch { columns: evaluate_all(&self.side.keys, &rows)?, rows: count };
        let mut numbers = self.index.keys.of(&keys)?;
        let periods = self.join.axes.iter().map(|axis| axis.periods(batch));
        let periods = periods.collect::<Result<Vec<_>>>()?;
        for periods in &periods {
            let timeless = numbers.iter_mut().zip(periods).filter(|(_, it)| it.is_empty());
            timeless.for_each(|(number, _)| *number = self.index.keys.count);
        }
        Ok(LeftBatch {
            rows,
            numbers,
            lookups: (0..count as u32).map(self.join.lookups(&periods)).collect(),
            next: 0,
            has_partner: vec![false; count],
            tests: 0,
        })
    }

    /// The pairs of the next left rows, about `wanted` of them. There are none only at the end.
    fn pairs(&self, left: &mut LeftBatch, wanted: usize) -> RowPairs {
        let only_latest = matches!(self.join.matches, AsofMatches::Latest);
        let (versions, mut pairs) = (&self.index.versions, RowPairs::default());
        while pairs.lefts.len() < wanted && left.next < left.lookups.len() {
            let (numbers, lookups) = (&left.numbers[left.next..], &left.lookups[left.next..]);
            let searched = versions.search(numbers, lookups, only_latest, wanted, &mut pairs);
            left.next += searched.lookups;
            left.tests += searched.tests;
        }
        pairs
    }

    /// Whether searches take few tests, by a sample of the left `batches`. They take many where a
    /// key's versions are short in system time, and unrelated in application time.
    pub fn suits(&self, batches: &[&RecordBatch]) -> Result<bool> {
        /// Sorting both inputs costs about as much as this many tests for each row.
        const TESTS_PER_ROW: usize = 64;
        const SAMPLE: usize = 16;
        let (mut wasted, mut sampled) = (0, 0);
        for batch in batches.iter().step_by(batches.len().div_ceil(SAMPLE)) {
            let mut left = self.open(&batch.slice(0, batch.num_rows().min(SAMPLE)))?;
            while left.next < left.lookups.len() {
                let before = left.tests;
                let found = self.pairs(&mut left, 1).lefts.len();
                wasted += (left.tests - before).saturating_sub(2 * found);
            }
            sampled += left.lookups.len();
        }
        let rows: usize = batches.iter().map(|batch| batch.num_rows()).sum();
        Ok(wasted / sampled * rows <= TESTS_PER_ROW * (rows + self.table.rows()))
    }

    /// The next results for `left`, unless it has no more.
    fn next(&self, left: &mut LeftBatch, batch_size: usize) -> Result<Option<Vec<RecordBatch>>> {
        if left.next == left.lookups.len() {
            return Ok(None);
        }
        let _timer = self.time.timer();
        let mut pairs = self.join.passing(self.pairs(left, batch_size), &left.rows, &self.table)?;
        if self.join.keeps_lone() {
            pairs.lefts.iter().for_each(|&row| left.has_partner[row as usize] = true);
            if left.next == left.lookups.len() {
                let lone = (0..).zip(&left.has_partner).filter(|&(_, &has_partner)| !has_partner);
                lone.for_each(|(row, _)| pairs.push(row, NO_ROW));
            }
        }
        let batch = |some| self.join.batch(&pairs, some, &left.rows, &self.table);
        pairs.ranges(batch_size).map(batch).collect::<Result<_>>().map(Some)
    }

    /// The join's result. Every core takes batches of `left` in turn, and counts their rows in `lookups`.
    pub fn run(
        self,
        left: BoxStream<'static, Result<RecordBatch>>,
        context: &TaskContext,
        lookups: &Count,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let config = context.session_config();
        let (cores, batch_size) = (config.target_partitions(), config.batch_size());
        let schema = Arc::clone(self.join.output.schema());
        let mut tasks = RecordBatchReceiverStream::builder(schema, 2 * cores);
        let shared = Arc::new((self, tokio::sync::Mutex::new(left.fuse())));
        for _ in 0..cores {
            let (shared, sender, lookups) = (Arc::clone(&shared), tasks.tx(), lookups.clone());
            tasks.spawn(async move {
                let (this, input) = shared.as_ref();
                loop {
                    let Some(batch) = input.lock().await.try_next().await? else { return Ok(()) };
                    // Tokio lets no other thread take a task that this one has woken, until it yields.
                    tokio::task::yield_now().await;
                    let timer = this.time.timer();
                    let mut left = this.open(&batch)?;
                    lookups.add(batch.num_rows());
                    timer.done();
                    while let Some(batches) = this.next(&mut left, batch_size)? {
                        for batch in batches {
                            if sender.send(Ok(batch)).await.is_err() {
                                return Ok(());
                            }
                        }
                    }
                }
            });
        }
        tasks.build().boxed()
    }
}
