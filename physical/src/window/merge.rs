//! Makes one window's result from those over parts of its table.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Int64Type, Schema};
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::metrics::BaselineMetrics;
use datafusion_bitemporal_index::StepChunk;
use datafusion_bitemporal_table::{Projection, batch_bytes, concat_batches};
use futures::TryStreamExt;

use super::chunking::MAX_CHUNK_STEPS;
use super::output::{CachedColumns, MetadataColumns, OutputChunk, StepRows};
use super::{MetadataColumn, Output, StepContents, WantedSteps, WindowQuery};
use crate::Aggregation;
use crate::aggregate::columns_of;

/// What a query asks of each part of its table, and how the answers become its own.
#[derive(Debug)]
pub struct WindowParts {
    /// The query for each part. Its first column is the step.
    pub query: WindowQuery,
    /// The order of its results, in which those of all parts are to be merged.
    pub order: LexOrdering,
    combined: Option<Arc<Aggregation>>,
}

/// Where `column` is in `columns`, to which it is added if it is not.
fn place_of(columns: &mut Projection, column: usize, data_type: DataType) -> usize {
    columns.columns().iter().position(|&other| other == column).unwrap_or_else(|| {
        columns.push(column, Field::new(format!("order {column}"), data_type, false));
        columns.columns().len() - 1
    })
}

impl WindowParts {
    pub(super) fn new(whole: &WindowQuery) -> Result<Self> {
        let (mut reader, mut combined) = (whole.reader.clone(), None);
        let row_id = whole.snapshot.layout().row_id_column();
        let (ties, supplied) = match &mut reader {
            StepContents::Rows(columns) => {
                (vec![place_of(columns, row_id, DataType::UInt64)], &*columns)
            }
            StepContents::Changes(columns) => {
                let change = place_of(columns, 0, DataType::Int64);
                (vec![change, place_of(columns, row_id + 1, DataType::UInt64)], &*columns)
            }
            StepContents::Aggregates(aggregation) => {
                let split = aggregation.split()?;
                (*aggregation, combined) =
                    (Arc::new(split.partial), Some(Arc::new(split.combined)));
                (Vec::new(), &aggregation.values)
            }
        };
        let step = Arc::new(Field::new("part step", DataType::Int64, false));
        let fields = [&step].into_iter().chain(supplied.schema().fields()).cloned();
        let schema = Schema::new(fields.collect::<Vec<_>>());
        let keys = [0].into_iter().chain(ties.into_iter().map(|place| place + 1));
        let keys = keys.flat_map(|place| columns_of(&schema, place..place + 1));
        let order = LexOrdering::new(keys.map(PhysicalSortExpr::new_default));

        let (count, metadata) = (schema.fields().len(), MetadataColumn::ALL.len());
        let columns = Projection::new(&schema, (0..count).collect())?
            .moved_to(|&place| if place == 0 { 0 } else { place - 1 + metadata });
        let output = Output { supplied: columns.columns()[1..].to_vec(), columns, filter: None };
        let limit = whole.limit.filter(|_| combined.is_none() && whole.output.filter.is_none());
        Ok(Self {
            query: WindowQuery { reader, output, limit, ..whole.clone() },
            order: order.expect("the step is always a key"),
            combined,
        })
    }
}

/// Reads the merged results of the parts, a few whole steps at a time.
pub(super) struct MergeStream {
    query: Arc<WindowQuery>,
    combined: Option<Arc<Aggregation>>,
    packed: bool,
    batch_size: usize,
    input: SendableRecordBatchStream,
    has_ended: bool,
    /// Rows that have been read and not used. No batch is empty.
    held: Vec<RecordBatch>,
    next_step: u64,
    chunk: Option<(StepChunk, Option<WantedSteps>)>,
    ready: VecDeque<RecordBatch>,
    remaining: usize,
    memory: MemoryReservation,
    metrics: BaselineMetrics,
}

fn steps_of(batch: &RecordBatch) -> &Int64Array {
    batch.column(0).as_primitive::<Int64Type>()
}

impl MergeStream {
    pub fn new(
        query: Arc<WindowQuery>,
        parts: &WindowParts,
        packed: bool,
        input: SendableRecordBatchStream,
        context: &TaskContext,
        metrics: BaselineMetrics,
    ) -> Self {
        Self {
            combined: parts.combined.clone(),
            packed,
            batch_size: context.session_config().batch_size(),
            input,
            has_ended: false,
            held: Vec::new(),
            next_step: query.steps.start,
            chunk: None,
            ready: VecDeque::new(),
            remaining: query.limit.unwrap_or(usize::MAX),
            memory: MemoryConsumer::new("BitemporalWindowExec").register(context.memory_pool()),
            metrics,
            query,
        }
    }

    pub async fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        while self.remaining > 0 {
            tokio::task::consume_budget().await;
            if let Some(batch) = self.ready.pop_front() {
                let batch = batch.slice(0, batch.num_rows().min(self.remaining));
                self.remaining -= batch.num_rows();
                self.metrics.record_output(batch.num_rows());
                return Ok(Some(batch));
            }
            let end = self.query.steps.end;
            if self.next_step >= end {
                break;
            }
            let chunk = self.chunk.take().filter(|(chunk, _)| chunk.steps().end > self.next_step);
            let (chunk, kept) = chunk.unwrap_or_else(|| {
                let chunk = self
                    .query
                    .path
                    .chunk(self.next_step..end.min(self.next_step + MAX_CHUNK_STEPS as u64));
                let kept = self.query.wanted_steps(&chunk);
                (chunk, kept)
            });
            self.advance(&chunk, kept.as_ref()).await?;
            self.chunk = Some((chunk, kept));
        }
        Ok(None)
    }

    /// The first step of which more rows may come, once there is an earlier one or the first rows
    /// of a large step can go.
    async fn read_ahead(&mut self) -> Result<u64> {
        loop {
            let last = self.held.last().and_then(|batch| steps_of(batch).values().last());
            let last = last.map_or(self.next_step, |&step| step as u64);
            let rows: usize = self.held.iter().map(RecordBatch::num_rows).sum();
            if self.has_ended {
                return Ok(u64::MAX);
            } else if last > self.next_step || self.combined.is_none() && rows >= self.batch_size {
                return Ok(last);
            }
            match self.input.try_next().await? {
                Some(batch) if batch.num_rows() == 0 => {}
                Some(batch) => {
                    self.memory.try_grow(2 * batch_bytes(&batch))?;
                    self.held.push(batch);
                }
                None => self.has_ended = true,
            }
        }
    }

    /// Queues the results of the next steps in `chunk`.
    async fn advance(&mut self, chunk: &StepChunk, kept: Option<&WantedSteps>) -> Result<()> {
        let wanted = self.next_step..self.read_ahead().await?.min(chunk.steps().end);
        let _timer = self.metrics.elapsed_compute().timer();
        let all = concat_batches(&self.input.schema(), &std::mem::take(&mut self.held))?;
        let count = match wanted.is_empty() {
            true => self.batch_size,
            false => steps_of(&all).values().partition_point(|&step| (step as u64) < wanted.end),
        };
        let (used, rest) = (all.slice(0, count), all.slice(count, all.num_rows() - count));
        self.memory.try_resize(2 * batch_bytes(&rest))?;
        self.held.extend(Some(rest).filter(|rest| rest.num_rows() > 0));
        self.next_step = wanted.end;

        let (steps, columns) = match &self.combined {
            Some(combined) => {
                let rows = combined.input.batch(count, |at| Ok(Arc::clone(used.column(at + 1))))?;
                let is_kept = |step: i64| {
                    kept.is_none_or(|it| it.contains((step as u64 - chunk.steps().start) as u32))
                };
                combined.by_step(steps_of(&used), &rows, wanted, is_kept, &self.memory)?
            }
            None => (steps_of(&used).clone(), used.columns()[1..].to_vec()),
        };
        let (layout, mut kept) = (self.query.snapshot.layout(), CachedColumns::default());
        for output_chunk in output_chunks(&steps, &columns, chunk, self.batch_size) {
            let metadata = MetadataColumns { chunk, layout, kept: &mut kept };
            self.query.output.emit(output_chunk, metadata, self.packed, &mut self.ready)?;
        }
        Ok(())
    }
}

/// Cuts rows into output chunks, splitting only a step that is larger than a batch.
fn output_chunks(
    steps: &Int64Array,
    columns: &[ArrayRef],
    chunk: &StepChunk,
    batch_size: usize,
) -> Vec<OutputChunk> {
    let mut output_chunks: Vec<OutputChunk> = Vec::new();
    for rows in steps.values().chunk_by(|a, b| a == b).flat_map(|step| step.chunks(batch_size)) {
        let step =
            StepRows { step: (rows[0] as u64 - chunk.steps().start) as u32, rows: rows.len() };
        match output_chunks
            .last_mut()
            .filter(|output_chunk| output_chunk.rows + step.rows <= batch_size)
        {
            Some(output_chunk) => {
                output_chunk.rows += step.rows;
                output_chunk.steps.push(step);
            }
            None => output_chunks.push(OutputChunk {
                rows: step.rows,
                steps: vec![step],
                columns: Vec::new(),
            }),
        }
    }
    let mut offset = 0;
    for output_chunk in &mut output_chunks {
        output_chunk.columns =
            columns.iter().map(|values| values.slice(offset, output_chunk.rows)).collect();
        offset += output_chunk.rows;
    }
    output_chunks
}
