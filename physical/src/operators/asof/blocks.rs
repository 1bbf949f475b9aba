//! Runs an as-of join, one block of left rows at a time.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, Time};
use datafusion::physical_plan::{ExecutionPlanProperties, execute_stream};
use datafusion_bitemporal_index::{Axis, Period};
use datafusion_bitemporal_table::{
    PartitionCache, batch_bytes, blocking, evaluate_all, free_memory,
};
use futures::stream::{self, BoxStream, Fuse};
use futures::{StreamExt, TryStreamExt};
use rayon::iter::{IntoParallelIterator, ParallelIterator};

use super::indexed_table::IndexedTable;
use super::inputs::AsofInputs;
use super::left_index::LeftIndex;
use super::lookup_filter::LookupFilter;
use super::streamed_left::StreamedLeft;
use super::streamed_right::StreamedRight;
use crate::OperatorInput;
use crate::operators::divided_work::DividedWork;
use crate::operators::hash_partition::{
    CHUNK_ROWS, HashPartitioner, InputReading, RowFilter, key_hashes,
};
use crate::operators::hashed_rows::HashedRows;
use crate::operators::spill::SpillDisk;
use crate::operators::units::HashedInputs;

/// The first block has up to this many rows. If they are all, they narrow the reading of the right input.
const FIRST_BLOCK_ROWS: usize = 1 << 22;
/// A later block has as many rows as the right input, which is sorted again for each, or else this many.
const LEAST_BLOCK_ROWS: usize = 1 << 18;
const BLOCK_BYTES: usize = 256 << 20;
/// Work on up to this many rows is done sooner than another thread is woken for it.
const FEW_ROWS: usize = 1 << 13;

/// Whether some key has dozens of the left rows in `chunks`, and perhaps if several together have.
fn has_busy_key(side: &OperatorInput, chunks: &[Vec<RecordBatch>]) -> Result<bool> {
    const MOST_ROWS: u8 = 40;
    let rows: usize = chunks.iter().flatten().map(RecordBatch::num_rows).sum();
    let mut counts = vec![0; (rows / 4).next_power_of_two()];
    let last = counts.len() - 1;
    for batch in chunks.iter().flatten() {
        let kept = side.columns.batch(batch.num_rows(), |at| Ok(Arc::clone(batch.column(at))))?;
        for hash in key_hashes(&evaluate_all(&side.keys, &kept)?, batch.num_rows())? {
            let count = &mut counts[(hash >> u32::BITS) as usize & last];
            *count += 1;
            if *count > MOST_ROWS {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// One execution, between two blocks.
pub(super) struct BlockJoin {
    inputs: AsofInputs,
    context: Arc<TaskContext>,
    left: Fuse<BoxStream<'static, Result<RecordBatch>>>,
    right: Option<Arc<HashedRows>>,
    disk: Option<SpillDisk>,
    memory: MemoryReservation,
    metrics: ExecutionPlanMetricsSet,
    time: Time,
}

impl BlockJoin {
    pub fn new(
        inputs: AsofInputs,
        context: Arc<TaskContext>,
        memory: MemoryReservation,
        metrics: ExecutionPlanMetricsSet,
        time: Time,
    ) -> Result<Self> {
        Ok(Self {
            left: execute_stream(Arc::clone(&inputs.plans[0]), Arc::clone(&context))?
                .boxed()
                .fuse(),
            right: None,
            disk: SpillDisk::of(&context, &metrics),
            memory,
            inputs,
            context,
            metrics,
            time,
        })
    }

    /// The join through the right table's version index, if one is kept or is worth building for the
    /// `first` block of left rows.
    async fn indexed(&mut self, first: &[Vec<RecordBatch>]) -> Result<Option<StreamedLeft>> {
        /// An index is for joins with one left row to this many right rows, at least.
        const RIGHT_ROWS_PER_LEFT: usize = 16;
        let Some(table) = IndexedTable::of(&self.inputs) else { return Ok(None) };
        let (join, sides) = (Arc::clone(&self.inputs.join), Arc::clone(&self.inputs.sides));
        let cache = PartitionCache::new(self.context.memory_pool());
        let batches: Vec<_> = first.iter().flatten().collect();
        let mut index = table.kept(&cache);
        if index.is_none() {
            let rows: usize = batches.iter().map(|batch| batch.num_rows()).sum();
            let goes_on = !self.left.is_done();
            // A join that can stream its right input is done sooner than an index is built.
            let pays = (goes_on || rows * RIGHT_ROWS_PER_LEFT >= table.rows())
                && (table.want() || goes_on || has_busy_key(&sides[0], first)?);
            if pays {
                let (table, memory) = (table.clone(), self.memory.new_empty());
                let (join, side) = (Arc::clone(&join), sides[1].clone());
                index = blocking(move || table.build(&join, &side, &cache, memory)).await?;
            }
        }
        let Some(index) = index else { return Ok(None) };
        let (side, time) = (sides[0].clone(), self.time.clone());
        let streamed = StreamedLeft { join, side, table, index, time };
        Ok(streamed.suits(&batches)?.then_some(streamed))
    }

    /// The join with the right input streamed past `left`, which is all the left rows, if there is room.
    async fn streamed(
        &mut self,
        left: &Arc<Vec<HashPartitioner>>,
    ) -> Result<Option<StreamedRight>> {
        let (rows, memory) =
            (left.iter().map(|it| it.hashes.len()).sum::<usize>(), self.memory.new_empty());
        if memory.try_grow(rows * LeftIndex::ROW_BYTES).is_err() {
            return Ok(None);
        }
        let (join, sides) = (Arc::clone(&self.inputs.join), Arc::clone(&self.inputs.sides));
        let (left, context, time) =
            (Arc::clone(left), Arc::clone(&self.context), self.time.clone());
        let build = move || {
            let left = LeftIndex::new(&join, &sides[0], &left)?;
            Ok(Some(StreamedRight::new(join, left, sides[1].clone(), &context, (memory, time))))
        };
        if rows <= FEW_ROWS { build() } else { blocking(build).await }
    }

    /// The next left rows, in chunks of batches. `memory` counts them, and their sorted copy.
    async fn read_block(&mut self, memory: &MemoryReservation) -> Result<Vec<Vec<RecordBatch>>> {
        let (most_rows, most_bytes) = match &self.right {
            // More rows may be a long time coming.
            _ if self.inputs.plans[0].boundedness().is_unbounded() => (1, usize::MAX),
            None => (FIRST_BLOCK_ROWS, BLOCK_BYTES),
            Some(right) => {
                (right.len().max(LEAST_BLOCK_ROWS), right.memory.size().max(BLOCK_BYTES))
            }
        };
        let free = free_memory(self.context.memory_pool().as_ref());
        let most_bytes = free.map_or(most_bytes, |free| most_bytes.min(free / 4));
        let per_row = size_of::<u64>() + 2 * self.inputs.join.axes.len() * size_of::<Period>();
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
        let AsofInputs { join, plans, sides, .. } = &self.inputs;
        let (mut input, mut filter) = (Arc::clone(&plans[1]), None);
        let filter_memory = self.memory.new_empty();
        if self.left.is_done() {
            input = self.inputs.right_for(left)?;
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
        if self.right.is_none()
            && let Some(indexed) = self.indexed(&chunks).await?
        {
            let rest = std::mem::replace(&mut self.left, stream::empty().boxed().fuse());
            // The block is counted until its last batch has been taken.
            let first = stream::iter(chunks.into_iter().flatten().map(Ok));
            let all = first.inspect(move |_| _ = &left).chain(rest);
            let lookups = MetricBuilder::new(&self.metrics).counter("indexed_lookups", 0);
            return Ok(Some(indexed.run(all.boxed(), &self.context, &lookups)));
        }
        let (join, sides) = (Arc::clone(&self.inputs.join), Arc::clone(&self.inputs.sides));
        let may_stream = self.right.is_none()
            && self.left.is_done()
            && StreamedRight::suits(&join, has_busy_key(&sides[0], &chunks)?, &self.context);
        let hash = move |batches: Vec<RecordBatch>| {
            let mut chunk = HashPartitioner::default();
            for batch in &batches {
                let periods = join.axes.iter().map(|axis| axis.periods(batch));
                chunk.add(&sides[0], batch, periods.collect::<Result<_>>()?, None)?;
            }
            Ok(chunk)
        };
        let chunks = match chunks.iter().flatten().map(RecordBatch::num_rows).sum() {
            ..=FEW_ROWS => chunks.into_iter().map(hash).collect::<Result<_>>()?,
            _ => blocking(move || chunks.into_par_iter().map(hash).collect()).await?,
        };
        let chunks: Arc<Vec<_>> = Arc::new(chunks);
        if may_stream && let Some(streamed) = self.streamed(&chunks).await? {
            let results = streamed.run(&self.inputs.right_for(&chunks)?, &self.context)?;
            // The block is counted until its results end.
            return Ok(Some(results.inspect(move |_| _ = &left).boxed()));
        }
        let right = match self.right.take() {
            Some(right) => right,
            None => Arc::new(self.read_right(&chunks).await?),
        };
        self.right = Some(Arc::clone(&right));

        let (operation, sides) = (Arc::clone(&self.inputs.join), Arc::clone(&self.inputs.sides));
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
