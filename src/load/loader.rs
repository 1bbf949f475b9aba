//! Cuts batches into partitions, and indexes those in parallel.

use std::num::NonZeroUsize;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use datafusion_bitemporal_physical::{Layout, Partition, Snapshot, batch_bytes};
use futures::stream::FuturesOrdered;
use futures::{Stream, StreamExt, TryStreamExt};
use rayon::iter::{IntoParallelIterator, ParallelIterator};

use super::TableOptions;
use super::layout::{layout, partition_rows};
use crate::BitemporalTable;

/// Keeps a partition's text within the reach of 32-bit offsets.
const MAX_PARTITION_BYTES: usize = 1 << 30;

pub(crate) struct Loader {
    layout: Arc<Layout>,
    partition_rows: usize,
    memory: Arc<MemoryReservation>,
    filling: Chunk,
}

/// The batches of one partition.
#[derive(Default)]
struct Chunk {
    batches: Vec<RecordBatch>,
    first_row_id: u64,
    rows: usize,
    bytes: usize,
}

impl Chunk {
    fn index(self, layout: &Layout, memory: &MemoryReservation) -> Result<Arc<Partition>> {
        let batch = concat_batches(&layout.stored, &self.batches)?;
        drop(self.batches);
        let partition = Partition::new(layout, batch, self.first_row_id)?;
        memory.shrink(self.bytes);
        reserve(memory, partition.bytes())?;
        Ok(Arc::new(partition))
    }
}

fn reserve(memory: &MemoryReservation, bytes: usize) -> Result<()> {
    memory.try_grow(bytes).map_err(|error| {
        DataFusionError::ResourcesExhausted(format!(
            "the table does not fit in the memory limit: raise the limit, or load fewer rows or columns. {}",
            error.message()
        ))
    })
}

impl Loader {
    pub fn new(
        schema: SchemaRef,
        options: &TableOptions,
        pool: &Arc<dyn MemoryPool>,
    ) -> Result<Self> {
        Ok(Self {
            layout: Arc::new(layout(schema, options)?),
            partition_rows: partition_rows(options)?,
            memory: Arc::new(MemoryConsumer::new("BitemporalTable").register(pool)),
            filling: Chunk::default(),
        })
    }

    pub fn load(
        mut self,
        batches: impl IntoIterator<Item = RecordBatch>,
    ) -> Result<BitemporalTable> {
        let mut chunks = Vec::new();
        for batch in batches {
            chunks.extend(self.push(batch)?);
        }
        chunks.extend(self.cut());
        let indexed: Vec<_> =
            chunks.into_par_iter().map(|chunk| chunk.index(&self.layout, &self.memory)).collect();
        // Collecting in order makes the error that of the first bad row.
        Ok(self.finish(indexed.into_iter().collect::<Result<_>>()?))
    }

    pub async fn load_stream(
        mut self,
        batches: impl Stream<Item = Result<RecordBatch>>,
    ) -> Result<BitemporalTable> {
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let (mut indexing, mut partitions) = (FuturesOrdered::new(), Vec::new());
        let mut batches = std::pin::pin!(batches);
        while let Some(batch) = batches.try_next().await? {
            for chunk in self.push(batch)? {
                if indexing.len() >= cores {
                    partitions.extend(indexing.next().await.transpose()?);
                }
                indexing.push_back(self.start_indexing(chunk));
            }
        }
        indexing.extend(self.cut().map(|chunk| self.start_indexing(chunk)));
        partitions.extend(indexing.try_collect::<Vec<_>>().await?);
        Ok(self.finish(partitions))
    }

    fn start_indexing(&self, chunk: Chunk) -> impl Future<Output = Result<Arc<Partition>>> + use<> {
        let (layout, memory) = (Arc::clone(&self.layout), Arc::clone(&self.memory));
        let task = SpawnedTask::spawn_blocking(move || chunk.index(&layout, &memory));
        async {
            task.join_unwind()
                .await
                .map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
        }
    }

    /// Takes a batch, and returns the chunks that it completes.
    fn push(&mut self, batch: RecordBatch) -> Result<Vec<Chunk>> {
        let (expected, found) = (self.layout.stored.fields(), batch.schema_ref().fields());
        let is_alike = |(a, b): (&arrow::datatypes::FieldRef, &arrow::datatypes::FieldRef)| {
            a.name() == b.name() && a.data_type() == b.data_type()
        };
        if expected.len() != found.len() || !expected.iter().zip(found).all(is_alike) {
            return exec_err!(
                "a batch has the columns [{}], but the table was given [{}]: make them agree",
                batch.schema(),
                self.layout.stored
            );
        }
        let (mut full, mut offset) = (Vec::new(), 0);
        let bytes_per_row = batch_bytes(&batch).div_ceil(batch.num_rows().max(1));
        while offset < batch.num_rows() {
            let rows = (batch.num_rows() - offset).min(self.partition_rows - self.filling.rows);
            if self.filling.bytes + rows * bytes_per_row > MAX_PARTITION_BYTES {
                full.extend(self.cut());
            }
            reserve(&self.memory, rows * bytes_per_row)?;
            self.filling.batches.push(batch.slice(offset, rows));
            self.filling.rows += rows;
            self.filling.bytes += rows * bytes_per_row;
            offset += rows;
            if self.filling.rows == self.partition_rows {
                full.extend(self.cut());
            }
        }
        Ok(full)
    }

    fn cut(&mut self) -> Option<Chunk> {
        let next = Chunk {
            first_row_id: self.filling.first_row_id + self.filling.rows as u64,
            ..Chunk::default()
        };
        Some(std::mem::replace(&mut self.filling, next)).filter(|chunk| chunk.rows > 0)
    }

    fn finish(self, partitions: Vec<Arc<Partition>>) -> BitemporalTable {
        BitemporalTable::new(
            Snapshot::new(self.layout, partitions),
            self.memory.split(self.memory.size()),
        )
    }
}
