//! Cuts batches into partitions, and indexes those in parallel.

use std::sync::{Arc, Mutex, PoisonError};

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_table::{
    Allocations, BatchCounter, CommitState, Layout, PartitionIndexes, Rows, Snapshot, index,
};
use futures::stream::FuturesOrdered;
use futures::{Stream, StreamExt, TryStreamExt};
use rayon::iter::{IntoParallelIterator, ParallelIterator};

use super::far_ends::warn_of_far_ends;
use super::open_ends::GreatestEnds;
use super::{blocking, reserve};

/// A table, and what counts it against the pool.
pub(crate) struct Loaded {
    pub snapshot: Snapshot,
    pub memory: MemoryReservation,
}

pub(super) struct Partitioner {
    layouts: Arc<[Arc<Layout>]>,
    open_ends: GreatestEnds,
    partition_rows: usize,
    memory: Arc<TableMemory>,
    counter: BatchCounter,
    filling: PartitionBatches,
}

/// A loading table's memory: estimated for `PartitionBatches`, and exact for the partitions that they
/// become.
struct TableMemory {
    reservation: MemoryReservation,
    counted: Mutex<Allocations>,
}

/// The batches of one partition.
#[derive(Default)]
struct PartitionBatches {
    pieces: Vec<Rows>,
    first_row_id: u64,
    rows: usize,
    bytes: usize,
}

impl PartitionBatches {
    /// Gives one partition, unless the rows' values outgrow a dictionary's keys.
    fn index(self, layouts: &[Arc<Layout>], memory: &TableMemory) -> Result<Vec<PartitionIndexes>> {
        let pieces = Rows::join(self.pieces);
        let partitions =
            pieces.iter().map(|rows| index(layouts, rows)).collect::<Result<Vec<_>>>()?;
        let mut counted = memory.counted.lock().unwrap_or_else(PoisonError::into_inner);
        let bytes = partitions.iter().flatten().map(|it| it.bytes_beyond(&mut counted)).sum();
        memory.reservation.shrink(self.bytes);
        reserve(&memory.reservation, bytes).map(|()| partitions)
    }
}

impl Partitioner {
    /// A partitioner for `layouts`, which differ in their application period. There is one at least.
    pub fn new(
        layouts: Vec<Arc<Layout>>,
        open_ends: GreatestEnds,
        memory: MemoryReservation,
    ) -> Self {
        Self {
            partition_rows: layouts[0].partition_rows,
            layouts: layouts.into(),
            open_ends,
            memory: Arc::new(TableMemory { reservation: memory, counted: Mutex::default() }),
            counter: BatchCounter::default(),
            filling: PartitionBatches::default(),
        }
    }

    pub fn load(mut self, batches: impl Iterator<Item = Result<RecordBatch>>) -> Result<Loaded> {
        let mut chunks = Vec::new();
        for batch in batches {
            chunks.extend(self.push(&batch?)?);
        }
        chunks.extend(self.cut());
        let indexed: Vec<_> =
            chunks.into_par_iter().map(|chunk| chunk.index(&self.layouts, &self.memory)).collect();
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
        indexing.extend(self.cut().map(|chunk| self.start_indexing(chunk)));
        indexed.extend(indexing.try_collect::<Vec<_>>().await?);
        Ok(self.finish(&indexed.concat()))
    }

    fn start_indexing(
        &self,
        chunk: PartitionBatches,
    ) -> impl Future<Output = Result<Vec<PartitionIndexes>>> + use<> {
        let (layouts, memory) = (Arc::clone(&self.layouts), Arc::clone(&self.memory));
        blocking(move || chunk.index(&layouts, &memory))
    }

    /// Takes a batch, and returns the batches of each partition that it completes.
    fn push(&mut self, batch: &RecordBatch) -> Result<Vec<PartitionBatches>> {
        let batch = &self.open_ends.apply(batch)?;
        let (mut full, mut offset) = (Vec::new(), 0);
        while offset < batch.num_rows() {
            let rows = (batch.num_rows() - offset).min(self.partition_rows - self.filling.rows);
            let piece = batch.slice(offset, rows);
            let bytes = self.counter.add(&piece);
            if self.filling.bytes + bytes > Rows::MAX_BYTES {
                full.extend(self.cut());
            }
            reserve(&self.memory.reservation, bytes)?;
            let first_id = self.filling.first_row_id + self.filling.rows as u64;
            self.filling.pieces.push(Rows::new(piece, first_id));
            self.filling.rows += rows;
            self.filling.bytes += bytes;
            offset += rows;
            if self.filling.rows == self.partition_rows {
                full.extend(self.cut());
            }
        }
        Ok(full)
    }

    fn cut(&mut self) -> Option<PartitionBatches> {
        self.counter.release_unused();
        let next = PartitionBatches {
            first_row_id: self.filling.first_row_id + self.filling.rows as u64,
            ..PartitionBatches::default()
        };
        Some(std::mem::replace(&mut self.filling, next)).filter(|chunk| chunk.rows > 0)
    }

    fn finish(self, indexed: &[PartitionIndexes]) -> Loaded {
        let commit_state =
            CommitState { next_row_id: self.filling.first_row_id, ..CommitState::default() };
        let snapshot = Snapshot::new(&self.layouts, indexed, commit_state);
        warn_of_far_ends(&snapshot);
        Loaded { snapshot, memory: self.memory.reservation.split(self.memory.reservation.size()) }
    }
}
