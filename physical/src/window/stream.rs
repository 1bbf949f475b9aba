//! The batches of one output partition of a window.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::physical_plan::metrics::{BaselineMetrics, Gauge};
use tokio::sync::Mutex;

use super::chunk_queue::{ChunkQueue, LocatedPiece};
use super::output::{CachedColumns, MetadataColumns};
use super::output_chunks::OutputChunks;
use super::{Sweep, WindowQuery};

pub(super) struct WindowStream {
    queue: Arc<Mutex<ChunkQueue>>,
    packed: bool,
    current: Option<OpenPiece>,
    ready: VecDeque<RecordBatch>,
    remaining: usize,
    baseline: BaselineMetrics,
    peak_memory: Gauge,
}

struct OpenPiece {
    query: Arc<WindowQuery>,
    sweep: Arc<Sweep>,
    output_chunks: Box<dyn OutputChunks>,
    kept: CachedColumns,
}

impl WindowStream {
    pub fn new(
        queue: Arc<Mutex<ChunkQueue>>,
        packed: bool,
        limit: Option<usize>,
        baseline: BaselineMetrics,
        peak_memory: Gauge,
    ) -> Self {
        let (ready, remaining) = (VecDeque::new(), limit.unwrap_or(usize::MAX));
        Self { queue, packed, current: None, ready, remaining, baseline, peak_memory }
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
                self.baseline.record_output(batch.num_rows());
                return Ok(Some(batch));
            }
            if let Some(OpenPiece { query, sweep, output_chunks, kept }) = &mut self.current {
                let _timer = self.baseline.elapsed_compute().timer();
                let metadata =
                    MetadataColumns { chunk: &sweep.chunk, layout: query.snapshot.layout(), kept };
                match output_chunks.next_output_chunk()? {
                    Some(output_chunk) => {
                        query.output.emit(output_chunk, metadata, self.packed, &mut self.ready)?
                    }
                    None => self.current = None,
                }
            } else {
                let piece = self.queue.lock().await.next_piece().await?;
                let Some(LocatedPiece { query, sweep, open }) = piece else { break };
                // Tokio lets no other thread take a task that this one has woken, until it yields.
                if Arc::strong_count(&self.queue) > 1 {
                    tokio::task::yield_now().await;
                }
                let _timer = self.baseline.elapsed_compute().timer();
                let (output_chunks, kept) = (open()?, CachedColumns::default());
                self.peak_memory.set_max(sweep.memory.size());
                self.current = Some(OpenPiece { query, sweep, output_chunks, kept });
            }
        }
        Ok(None)
    }
}
