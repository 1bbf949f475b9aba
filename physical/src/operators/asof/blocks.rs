//! Runs an as-of join, one block of left rows at a time.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::Time;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use datafusion_bitemporal_index::{Axis, Period};
use datafusion_bitemporal_table::{batch_bytes, blocking, free_memory};
use futures::stream::{BoxStream, Fuse};
use futures::{StreamExt, TryStreamExt};
use rayon::iter::{IntoParallelIterator, ParallelIterator};

use super::AsofJoinExec;
use super::left_index::LeftIndex;
use super::lookup_filter::LookupFilter;
use super::streamed_right::StreamedRight;
use crate::operators::divided_work::DividedWork;
use crate::operators::hash_partition::{CHUNK_ROWS, HashPartitioner, InputReading, RowFilter};
use crate::operators::hashed_rows::HashedRows;
use crate::operators::spill::SpillDisk;
use crate::operators::units::HashedInputs;

/// The first block has up to this many rows. If they are all, they narrow the reading of the right input.
const FIRST_BLOCK_ROWS: usize = 1 << 22;
/// A later block has as many rows as the right input, which is sorted again for each, or else this many.
const LEAST_BLOCK_ROWS: usize = 1 << 18;
const BLOCK_BYTES: usize = 256 << 20;

/// One execution, between two blocks.
pub(super) struct BlockJoin {
    exec: AsofJoinExec,
    context: Arc<TaskContext>,
    left: Fuse<SendableRecordBatchStream>,
    right: Option<Arc<HashedRows>>,
    disk: Option<SpillDisk>,
    memory: MemoryReservation,
    time: Time,
}

impl BlockJoin {
    pub fn new(exec: AsofJoinExec, context: Arc<TaskContext>, time: Time) -> Result<Self> {
        Ok(Self {
            left: execute_stream(Arc::clone(&exec.inputs[0]), Arc::clone(&context))?.fuse(),
            right: None,
            disk: SpillDisk::of(&context, &exec.metrics),
            memory: MemoryConsumer::new(exec.name()).register(context.memory_pool()),
            exec,
            context,
            time,
        })
    }

    /// The join with the right input streamed past `left`, which is all the left rows, if that suits it.
    async fn streamed(
        &mut self,
        left: &Arc<Vec<HashPartitioner>>,
    ) -> Result<Option<StreamedRight>> {
        let (rows, memory) =
            (left.iter().map(|it| it.hashes.len()).sum::<usize>(), self.memory.new_empty());
        if !StreamedRight::may_suit(&self.exec.join, &self.context)
            || memory.try_grow(rows * LeftIndex::ROW_BYTES).is_err()
        {
            return Ok(None);
        }
        let (join, sides) = (Arc::clone(&self.exec.join), Arc::clone(&self.exec.sides));
        let (left, context, time) =
            (Arc::clone(left), Arc::clone(&self.context), self.time.clone());
        blocking(move || {
            let left = LeftIndex::new(&join, &sides[0], &left)?;
            Ok(StreamedRight::new(join, left, sides[1].clone(), &context, (memory, time)))
        })
        .await
    }

    /// The next left rows, in chunks of batches. `memory` counts them, and their sorted copy.
    async fn read_block(&mut self, memory: &MemoryReservation) -> Result<Vec<Vec<RecordBatch>>> {
        let (most_rows, most_bytes) = match &self.right {
            // More rows may be a long time coming.
            _ if self.exec.properties().boundedness.is_unbounded() => (1, usize::MAX),
            None => (FIRST_BLOCK_ROWS, BLOCK_BYTES),
            Some(right) => {
                (right.len().max(LEAST_BLOCK_ROWS), right.memory.size().max(BLOCK_BYTES))
            }
        };
        let free = free_memory(self.context.memory_pool().as_ref());
        let most_bytes = free.map_or(most_bytes, |free| most_bytes.min(free / 4));
        let per_row = size_of::<u64>() + 2 * self.exec.join.axes.len() * size_of::<Period>();
        let (mut chunks, mut rows) = (Vec::<Vec<RecordBatch>>::new(), 0);
        while (rows == 0 || rows < most_rows && memory.size() < most_bytes)
            && let Some(batch) = self.left.try_next().await?
        {
            if batch.num_rows() > 0 {
                memory.try_grow(2 * batch_bytes(&batch) + batch.num_rows() * per_row)?;
                chunks.resize_with(rows / CHUNK_ROWS + 1, Vec::new);
                let chunk = rows / CHUNK_ROWS;
                rows += batch.num_rows();
                chunks[chunk].push(batch);
            }
        }
        chunks.retain(|chunk| !chunk.is_empty());
        Ok(chunks)
    }

    /// Reads the right input, or as much as `left` needs of it if that is all the left rows.
    async fn read_right(&mut self, left: &Arc<Vec<HashPartitioner>>) -> Result<HashedRows> {
        let AsofJoinExec { join, inputs, sides, .. } = &self.exec;
        let (mut input, mut filter) = (Arc::clone(&inputs[1]), None);
        let filter_memory = self.memory.new_empty();
        if self.left.is_done() {
            input = self.exec.right_for(left)?;
            let open_axis = join.place_of(Axis::System).filter(|_| join.has_system_start_alone);
            let (left, axes) = (Arc::clone(left), join.axes.len());
            let made = blocking(move || Ok(LookupFilter::new(&left, axes, open_axis))).await?;
            let fits = filter_memory.try_grow(made.bytes()).is_ok();
            filter = fits.then(|| Arc::new(made) as Arc<dyn RowFilter>);
        }
        let readers = input.output_partitioning().partition_count();
        let reading = InputReading::new(&self.context, readers, self.disk.clone(), &self.time);
        InputReading { filter, ..reading }.read(&sides[1], &input, &self.memory)?.await
    }

    /// The result for the next block, unless the left input has ended.
    pub async fn next(&mut self) -> Result<Option<BoxStream<'static, Result<RecordBatch>>>> {
        let mut left = HashedRows::new(self.memory.new_empty());
        let chunks = self.read_block(&left.memory).await?;
        if chunks.is_empty() {
            return Ok(None);
        }
        let (join, sides) = (Arc::clone(&self.exec.join), Arc::clone(&self.exec.sides));
        let hash = move |batches: Vec<RecordBatch>| {
            let mut chunk = HashPartitioner::default();
            for batch in &batches {
                let periods = join.axes.iter().map(|axis| axis.periods(batch));
                chunk.add(&sides[0], batch, periods.collect::<Result<_>>()?, None)?;
            }
            Ok(chunk)
        };
        let chunks = blocking(move || chunks.into_par_iter().map(hash).collect()).await?;
        let chunks: Arc<Vec<_>> = Arc::new(chunks);
        if self.right.is_none()
            && self.left.is_done()
            && let Some(streamed) = self.streamed(&chunks).await?
        {
            let results = streamed.run(&self.exec.right_for(&chunks)?, &self.context)?;
            // The block is counted until its results end.
            return Ok(Some(results.inspect(move |_| _ = &left).boxed()));
        }
        let right = match self.right.take() {
            Some(right) => right,
            None => Arc::new(self.read_right(&chunks).await?),
        };
        self.right = Some(Arc::clone(&right));

        let (operation, sides) = (Arc::clone(&self.exec.join), Arc::clone(&self.exec.sides));
        let (context, memory) = (Arc::clone(&self.context), self.memory.new_empty());
        let work = blocking(move || {
            let sealed = Arc::unwrap_or_clone(chunks).into_par_iter();
            left.batches = sealed.map(|it| it.seal(&sides[0], true)).collect::<Result<_>>()?;
            let inputs = HashedInputs { operation, sides, rows: vec![Arc::new(left), right] };
            DividedWork::new(inputs, 1, None, memory, &context)
        });
        Ok(Some(Arc::new(work.await?).batches(0, &self.context, self.time.clone())))
    }
}
