//! Runs a window query one chunk at a time.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, Count, ExecutionPlanMetricsSet, MetricBuilder,
};
use datafusion_bitemporal_index::StepChunk;
use datafusion_bitemporal_table::PartitionCache;

use super::aggregate::aggregate;
use super::chunking::{longest_chunk, sample_for_chunks};
use super::follow::Follower;
use super::output::{CachedColumns, MetadataColumns};
use super::output_chunks::{OutputChunker, OutputChunks};
use super::rows::{ChangeReader, RowReader};
use super::span_inputs::SpanInput;
use super::sweep::RowSource;
use super::{StepContents, Sweep, WantedSteps, WindowQuery};
use crate::aggregate::WindowEdges;
use crate::fetch_metrics::FetchMetrics;
use crate::workers::Workers;

pub(super) struct WindowStream {
    query: Arc<WindowQuery>,
    follower: Option<Follower>,
    /// The spans of each chunk that is still to come. With none, the index finds them.
    inputs: std::vec::IntoIter<SpanInput>,
    packed: bool,
    batch_size: usize,
    next_step: u64,
    /// How many steps the next chunk will try for.
    stride: usize,
    current: Option<ActiveChunk>,
    ready: VecDeque<RecordBatch>,
    remaining: usize,
    workers: Workers,
    cache: Arc<PartitionCache>,
    context: Arc<TaskContext>,
    memory: MemoryReservation,
    metrics: WindowMetrics,
}

struct ActiveChunk {
    sweep: Sweep,
    output_chunks: Box<dyn OutputChunks>,
    kept: CachedColumns,
}

struct WindowMetrics {
    baseline: BaselineMetrics,
    steps: Count,
    rows_found: Count,
    partitions_pruned: Count,
    fetches: FetchMetrics,
    peak_memory: datafusion::physical_plan::metrics::Gauge,
}

impl WindowStream {
    pub fn new(
        query: Arc<WindowQuery>,
        inputs: Vec<SpanInput>,
        packed: bool,
        context: &Arc<TaskContext>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Self {
        let counter = |name: &'static str| MetricBuilder::new(metrics).counter(name, 0);
        let baseline = BaselineMetrics::new(metrics, 0);
        let config = context.session_config();
        let remaining = query.limit.unwrap_or(usize::MAX);
        Self {
            packed,
            batch_size: config.batch_size(),
            // A follower supplies every step, so there are none to begin with.
            next_step: if query.follow.is_some() { query.steps.end } else { query.steps.start },
            follower: query
                .follow
                .clone()
                .map(|follow| Follower::new(follow, query.as_ref().clone())),
            stride: remaining,
            current: None,
            ready: VecDeque::new(),
            remaining,
            workers: Workers {
                limit: config.target_partitions(),
                compute_time: baseline.elapsed_compute().clone(),
            },
            cache: Arc::new(PartitionCache::new(context.memory_pool())),
            context: Arc::clone(context),
            inputs: inputs.into_iter(),
            memory: MemoryConsumer::new("BitemporalWindowExec").register(context.memory_pool()),
            metrics: WindowMetrics {
                baseline,
                steps: counter("steps"),
                rows_found: counter("rows_found"),
                partitions_pruned: counter("partitions_pruned"),
                fetches: FetchMetrics::new(&query.snapshot, metrics, 0),
                peak_memory: MetricBuilder::new(metrics).gauge("peak_mem_used", 0),
            },
            query,
        }
    }

    pub async fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        while self.remaining > 0 {
            // Steps can be empty or filtered out for a long time, and the query must stay cancellable.
            tokio::task::consume_budget().await;
            if let Some(mut batch) = self.ready.pop_front() {
                if batch.num_rows() > self.remaining {
                    batch = batch.slice(0, self.remaining);
                }
                self.remaining -= batch.num_rows();
                self.metrics.baseline.record_output(batch.num_rows());
                return Ok(Some(batch));
            }
            if let Some(ActiveChunk { sweep, output_chunks, kept }) = &mut self.current {
                let _timer = self.workers.compute_time.timer();
                let metadata = MetadataColumns {
                    chunk: &sweep.chunk,
                    layout: self.query.snapshot.layout(),
                    kept,
                };
                match output_chunks.next_output_chunk()? {
                    Some(output_chunk) => self.query.output.emit(
                        output_chunk,
                        metadata,
                        self.packed,
                        &mut self.ready,
                    )?,
                    None => self.current = None,
                }
            } else if self.next_step < self.query.steps.end {
                self.current = Some(self.open_chunk().await?);
            } else {
                let Some(follower) = &mut self.follower else { break };
                let Some(query) = follower.next_query().await? else { break };
                (self.next_step, self.query) = (query.steps.start, Arc::new(query));
            }
        }
        Ok(None)
    }

    async fn open_chunk(&mut self) -> Result<ActiveChunk> {
        if self.next_step > self.query.steps.start {
            tokio::task::yield_now().await;
        }
        let overlaps = self.query.chunk_start(self.next_step) < self.next_step;
        let (chunk, source) = match self.inputs.next() {
            Some(SpanInput { steps, plan }) => {
                (self.query.path.chunk(steps), RowSource::Spans(plan, Arc::clone(&self.context)))
            }
            None if self.query.snapshot.is_on_demand() => {
                let (table, reader) = (Arc::clone(&self.query.snapshot), self.query.reader.clone());
                sample_for_chunks(&self.query, &table).await?;
                let in_order = !matches!(reader, StepContents::Aggregates(_));
                (
                    self.plan_chunk(),
                    RowSource::Fetched { table, columns: reader.narrowed().0, in_order },
                )
            }
            None => (self.plan_chunk(), RowSource::Index(Arc::clone(&self.query.snapshot))),
        };
        let steps = u32::from(overlaps)..chunk.span().exit;
        self.next_step = chunk.steps().end;
        self.metrics.steps.add(steps.len());

        let memory = self.memory.new_empty();
        memory.try_grow(chunk.heap_bytes())?;
        let wanted = WantedSteps::of(&self.query, &chunk).map(Arc::new);
        let WindowQuery { snapshot, path, reader, .. } = self.query.as_ref();
        let edges = matches!(reader, StepContents::Aggregates(it) if it.is_by_duration())
            .then(|| WindowEdges::new(snapshot.layout(), path, &chunk).map(Arc::new));
        let sweep = Sweep {
            edges: edges.transpose()?,
            // A row is among the changes of the step after its last, too.
            wanted: wanted
                .clone()
                .filter(|_| !matches!(self.query.reader, StepContents::Changes(_))),
            source,
            filter: self.query.filter.clone(),
            chunk: Arc::new(chunk),
            workers: self.workers.clone(),
            cache: Arc::clone(&self.cache),
            memory: Arc::new(memory),
            rows_found: self.metrics.rows_found.clone(),
            partitions_pruned: self.metrics.partitions_pruned.clone(),
            fetches: self.metrics.fetches.clone(),
        };
        let batch_size = self.batch_size;
        let output_chunks = match &self.query.reader {
            StepContents::Rows(columns) => OutputChunker::boxed(
                RowReader::new(&sweep, columns.clone(), self.query.top.clone()).await?,
                steps,
                wanted,
                batch_size,
            ),
            StepContents::Changes(columns) => OutputChunker::boxed(
                ChangeReader::new(&sweep, columns.clone(), !overlaps).await?,
                steps,
                wanted,
                batch_size,
            ),
            StepContents::Aggregates(aggregation) => {
                aggregate(&sweep, aggregation, batch_size).await?
            }
        };
        self.metrics.peak_memory.set_max(sweep.memory.size());
        Ok(ActiveChunk { sweep, output_chunks, kept: CachedColumns::default() })
    }

    fn plan_chunk(&mut self) -> StepChunk {
        let (_timer, pool) = (self.workers.compute_time.timer(), self.context.memory_pool());
        let (steps, chunk) = longest_chunk(
            &self.query,
            &self.query.snapshot,
            pool.as_ref(),
            self.next_step,
            self.stride,
        );
        self.stride = steps * 4;
        chunk
    }
}
