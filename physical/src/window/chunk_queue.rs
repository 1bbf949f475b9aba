//! Sweeps a window query one chunk at a time, and hands out the pieces of each chunk's result.

use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder, Time};
use datafusion_bitemporal_index::StepChunk;
use datafusion_bitemporal_table::PartitionCache;

use super::aggregate::aggregate;
use super::carried::{CarriedWindow, carries};
use super::chunking::{longest_chunk, sample_for_chunks};
use super::follow::Follower;
use super::output_chunks::{OutputShape, OutputSteps, ResultPiece};
use super::rows::{changes, rows};
use super::span_inputs::SpanInput;
use super::sweep::RowSource;
use super::{StepContents, Sweep, WantedSteps, WindowQuery};
use crate::aggregate::WindowEdges;
use crate::fetch_metrics::FetchMetrics;
use crate::workers::Workers;

/// One execution of a window, which all its outputs share.
pub(super) struct ChunkQueue {
    query: Arc<WindowQuery>,
    follower: Option<Follower>,
    /// What a follower has kept of its last step.
    carried: Option<CarriedWindow>,
    /// The spans of each chunk that is still to come. With none, the index finds them.
    inputs: std::vec::IntoIter<SpanInput>,
    shape: OutputShape,
    next_step: u64,
    /// How many steps the next chunk will try for.
    stride: usize,
    /// Those of the last chunk that no output has taken.
    pieces: VecDeque<LocatedPiece>,
    workers: Workers,
    cache: Arc<PartitionCache>,
    context: Arc<TaskContext>,
    memory: MemoryReservation,
    metrics: SweepMetrics,
}

/// A piece of a result, with the query and the chunk that it is of.
pub(super) struct LocatedPiece {
    pub query: Arc<WindowQuery>,
    pub sweep: Arc<Sweep>,
    pub open: ResultPiece,
}

struct SweepMetrics {
    steps: Count,
    rows_found: Count,
    partitions_pruned: Count,
    fetches: FetchMetrics,
}

impl ChunkQueue {
    pub fn new(
        query: Arc<WindowQuery>,
        inputs: Vec<SpanInput>,
        outputs: usize,
        context: &Arc<TaskContext>,
        metrics: &ExecutionPlanMetricsSet,
        compute_time: Time,
    ) -> Self {
        let counter = |name: &'static str| MetricBuilder::new(metrics).counter(name, 0);
        let config = context.session_config();
        Self {
            shape: OutputShape { outputs, batch_size: config.batch_size() },
            // A follower supplies every step, so there are none to begin with.
            next_step: if query.follow.is_some() { query.steps.end } else { query.steps.start },
            follower: query
                .follow
                .clone()
                .map(|follow| Follower::new(follow, query.as_ref().clone())),
            carried: None,
            stride: query.limit.unwrap_or(usize::MAX),
            pieces: VecDeque::new(),
            workers: Workers { limit: config.target_partitions(), compute_time },
            cache: Arc::new(PartitionCache::new(context.memory_pool())),
            context: Arc::clone(context),
            inputs: inputs.into_iter(),
            memory: MemoryConsumer::new("BitemporalWindowExec").register(context.memory_pool()),
            metrics: SweepMetrics {
                steps: counter("steps"),
                rows_found: counter("rows_found"),
                partitions_pruned: counter("partitions_pruned"),
                fetches: FetchMetrics::new(&query.snapshot, metrics, 0),
            },
            query,
        }
    }

    pub async fn next_piece(&mut self) -> Result<Option<LocatedPiece>> {
        while self.pieces.is_empty() {
            tokio::task::consume_budget().await;
            if self.next_step < self.query.steps.end {
                match carries(&self.query) && self.inputs.len() == 0 {
                    true => self.open_carried_chunk().await?,
                    false => self.open_chunk().await?,
                }
            } else {
                let Some(follower) = &mut self.follower else { break };
                let Some(query) = follower.next_query().await? else { break };
                (self.next_step, self.query) = (query.steps.start, Arc::new(query));
            }
        }
        Ok(self.pieces.pop_front())
    }

    async fn open_chunk(&mut self) -> Result<()> {
        if self.next_step > self.query.steps.start {
            tokio::task::yield_now().await;
        }
        let overlaps = self.query.chunk_start(self.next_step) < self.next_step;
        let (chunk, source) = match self.inputs.next() {
            Some(SpanInput { steps, plan }) => {
                (self.query.path.chunk(steps), RowSource::Spans(plan, Arc::clone(&self.context)))
            }
            None => {
                if self.query.snapshot.is_on_demand() {
                    sample_for_chunks(&self.query, &self.query.snapshot).await?;
                }
                (self.plan_chunk(), self.table_source())
            }
        };
        let steps = u32::from(overlaps)..chunk.span().exit;
        self.next_step = chunk.steps().end;
        self.metrics.steps.add(steps.len());

        let wanted = self.query.wanted_steps(&chunk).map(Arc::new);
        let (sweep, shape) = (self.sweep(chunk, source, wanted.clone())?, self.shape);
        let pieces = match &self.query.reader {
            StepContents::Rows(columns) => {
                rows(&sweep, columns, self.query.top.clone(), steps, shape).await?
            }
            StepContents::Changes(columns) => {
                changes(&sweep, columns, steps, wanted, shape).await?
            }
            StepContents::Aggregates(aggregation) => aggregate(&sweep, aggregation, shape).await?,
        };
        self.queue(&sweep, pieces);
        Ok(())
    }

    /// Goes on from a follower's last step if it can, and otherwise reads one step's whole window.
    async fn open_carried_chunk(&mut self) -> Result<()> {
        let (query, next) = (Arc::clone(&self.query), self.next_step);
        let earlier = self.carried.take().filter(|it| it.leads_to(next, &query.snapshot));
        let steps = match &earlier {
            Some(earlier) => next - 1..query.steps.end.min(next + earlier.longest_chunk() as u64),
            None => next..next + 1,
        };
        // Every row that moves counts, wanted at its steps or not.
        let sweep = self.sweep(query.path.chunk(steps.clone()), self.table_source(), None)?;
        let output = OutputSteps {
            steps: u32::from(earlier.is_some())..sweep.chunk.span().exit,
            wanted: query.wanted_steps(&sweep.chunk).map(Arc::new),
            batch_size: self.shape.batch_size,
        };
        let outcome = CarriedWindow::after(earlier, &query, &sweep, output).await?;
        if let Some((piece, carried)) = outcome {
            self.metrics.steps.add((steps.end - next) as usize);
            (self.next_step, self.carried) = (steps.end, Some(carried));
            self.queue(&sweep, vec![piece]);
        }
        Ok(())
    }

    fn table_source(&self) -> RowSource {
        let (table, reader) = (Arc::clone(&self.query.snapshot), &self.query.reader);
        if !table.is_on_demand() {
            return RowSource::Index(table);
        }
        let in_order = !matches!(reader, StepContents::Aggregates(_));
        RowSource::Fetched { table, columns: reader.clone().narrowed().0, in_order }
    }

    fn sweep(
        &self,
        chunk: StepChunk,
        source: RowSource,
        wanted: Option<Arc<WantedSteps>>,
    ) -> Result<Arc<Sweep>> {
        let memory = self.memory.new_empty();
        memory.try_grow(chunk.heap_bytes())?;
        let WindowQuery { snapshot, path, reader, .. } = self.query.as_ref();
        let edges = matches!(reader, StepContents::Aggregates(it) if it.is_by_duration())
            .then(|| WindowEdges::new(snapshot.layout(), path, &chunk).map(Arc::new));
        Ok(Arc::new(Sweep {
            edges: edges.transpose()?,
            // A row is among the changes of the step after its last, too.
            wanted: wanted.filter(|_| !matches!(self.query.reader, StepContents::Changes(_))),
            source,
            filter: self.query.filter.clone(),
            chunk: Arc::new(chunk),
            workers: self.workers.clone(),
            cache: Arc::clone(&self.cache),
            memory: Arc::new(memory),
            rows_found: self.metrics.rows_found.clone(),
            partitions_pruned: self.metrics.partitions_pruned.clone(),
            fetches: self.metrics.fetches.clone(),
        }))
    }

    fn queue(&mut self, sweep: &Arc<Sweep>, pieces: Vec<ResultPiece>) {
        let located =
            |open| LocatedPiece { query: Arc::clone(&self.query), sweep: Arc::clone(sweep), open };
        self.pieces = pieces.into_iter().map(located).collect();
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
