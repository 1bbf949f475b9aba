//! Cuts batches into partitions, and indexes those in parallel.

use std::sync::{Arc, Mutex};

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_table::{
    Allocations, BatchCounter, CommitState, Layout, PartitionCutter, PartitionIndexes,
    PartitionPieces, PartitionSize, Rows, Snapshot, index, index_in_place, lock,
};
use futures::stream::FuturesOrdered;
use futures::{Stream, StreamExt, TryStreamExt};
use rayon::iter::{IntoParallelIterator, ParallelIterator};

use super::far_ends::warn_of_far_ends;
use super::open_ends::GreatestEnds;
use super::{blocking, reserve};

/// Smaller batches are joined even in a load in place, since a query pays for each partition.
const MIN_ROWS_IN_PLACE: usize = 1 << 16;

/// A table, and what counts it against the pool.
pub(crate) struct Loaded {
    pub snapshot: Snapshot,
    pub memory: MemoryReservation,
}

pub(super) struct Partitioner {
    layouts: Arc<[Arc<Layout>]>,
    open_ends: GreatestEnds,
    memory: Arc<TableMemory>,
    counter: BatchCounter,
    cutter: PartitionCutter<Rows>,
    next_row_id: u64,
}

/// A loading table's memory: estimated for `PartitionBatches`, and exact for the partitions that they
/// become.
struct TableMemory {
    reservation: MemoryReservation,
    counted: Mutex<Allocations>,
    /// Whether the caller keeps the batches alive anyway, so that a copy would only add memory.
    in_place: bool,
}

type PartitionBatches = PartitionPieces<Rows>;

impl TableMemory {
    /// Gives one partition, unless the rows' values outgrow a dictionary's keys.
    fn index(
        &self,
        layouts: &[Arc<Layout>],
        batches: PartitionBatches,
    ) -> Result<Vec<PartitionIndexes>> {
        let index = if self.in_place && batches.pieces.len() == 1 { index_in_place } else { index };
        let pieces = Rows::join(batches.pieces);
        let partitions =
            pieces.iter().map(|rows| index(layouts, rows)).collect::<Result<Vec<_>>>()?;
        let mut counted = lock(&self.counted);
        let bytes = partitions.iter().flatten().map(|it| it.bytes_beyond(&mut counted)).sum();
        self.reservation.shrink(batches.size.bytes);
        reserve(&self.reservation, bytes).map(|()| partitions)
    }
}

impl Partitioner {
    /// A partitioner for `layouts`, which differ in their application period. There is one at least.
    pub fn new(
        layouts: Vec<Arc<Layout>>,
        open_ends: GreatestEnds,
        in_place: bool,
        reservation: MemoryReservation,
    ) -> Self {
        Self {
            cutter: PartitionCutter::new(layouts[0].partition_rows),
            layouts: layouts.into(),
            open_ends,
            memory: Arc::new(TableMemory { reservation, counted: Mutex::default(), in_place }),
            counter: BatchCounter::default(),
            next_row_id: 0,
        }
    }

    pub fn load(mut self, batches: impl Iterator<Item = Result<RecordBatch>>) -> Result<Loaded> {
        let mut chunks = Vec::new();
        for batch in batches {
            chunks.extend(self.push(&batch?)?);
        }
        chunks.extend(self.cutter.cut());
        let indexed: Vec<_> =
            chunks.into_par_iter().map(|chunk| self.memory.index(&self.layouts, chunk)).collect();
        // Collecting in order makes the error that of the first bad row.
        Ok(self.finish(&indexed.into_iter().collect::<Result<Vec<_>>>()?.concat()))
    }

    pub async fn load_stream(
        mut self,
        batches: impl Stream<Item = Result<RecordBatch>>,
    ) -> Result<Loaded> {
        let (mut indexing, mut indexed) = (FuturesOrdered::new(), Vec::new());
        let mut batches = std::pin::pin!(batches);
        while let Some(batch) = batches.try_next().await? {
            for chunk in self.push(&batch)? {
                if indexing.len() >= rayon::current_num_threads() {
                    indexed.extend(indexing.next().await.transpose()?);
                }
                indexing.push_back(self.start_indexing(chunk));
            }
        }
        indexing.extend(self.cutter.cut().map(|chunk| self.start_indexing(chunk)));
        indexed.extend(indexing.try_collect::<Vec<_>>().await?);
        Ok(self.finish(&indexed.concat()))
    }

    fn start_indexing(
        &self,
        chunk: PartitionBatches,
    ) -> impl Future<Output = Result<Vec<PartitionIndexes>>> + use<> {
        let (layouts, memory) = (Arc::clone(&self.layouts), Arc::clone(&self.memory));
        blocking(move || memory.index(&layouts, chunk))
    }

    /// Takes a batch, and returns the batches of each partition that it completes.
    fn push(&mut self, batch: &RecordBatch) -> Result<Vec<PartitionBatches>> {
        let batch = &self.open_ends.apply(batch)?;
        let (mut full, mut offset) = (Vec::new(), 0);
        let stays_apart = self.memory.in_place && batch.num_rows() >= MIN_ROWS_IN_PLACE;
        if stays_apart {
            full.extend(self.cutter.cut());
        }
        while offset < batch.num_rows() {
            let rows = (batch.num_rows() - offset).min(self.cutter.free_rows());
            let piece = batch.slice(offset, rows);
            let size = PartitionSize { rows, bytes: self.counter.add(&piece) };
            reserve(&self.memory.reservation, size.bytes)?;
            full.extend(self.cutter.push(Rows::new(piece, self.next_row_id), size));
            (offset, self.next_row_id) = (offset + rows, self.next_row_id + rows as u64);
            if stays_apart || self.cutter.free_rows() == 0 {
                full.extend(self.cutter.cut());
            }
        }
        if !full.is_empty() {
            self.counter.release_unused();
        }
        Ok(full)
    }

    fn finish(self, indexed: &[PartitionIndexes]) -> Loaded {
        let commit_state = CommitState { next_row_id: self.next_row_id, ..CommitState::default() };
        let snapshot = Snapshot::new(&self.layouts, indexed, commit_state);
        warn_of_far_ends(&snapshot);
        Loaded { snapshot, memory: self.memory.reservation.split(self.memory.reservation.size()) }
    }
}
