//! Cuts a chunk's steps into output chunks of at most one batch of rows.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use datafusion::common::Result;

use super::WantedSteps;
use super::output::{OutputChunk, StepRows};

/// Walks the steps of a chunk, and fetches columns only for what will be output.
pub(crate) trait StepReader: Send {
    /// Stands for one output row.
    type Item: Copy + Send;

    /// Moves to `step`, which is the one after the last.
    fn advance(&mut self, step: u32) -> Result<()>;

    /// The rows of the current step.
    fn items(&self) -> &[Self::Item];

    /// The values of rows of this and earlier steps.
    fn columns(&self, items: &[Self::Item]) -> Result<Vec<ArrayRef>>;

    /// The same for the `number`th batch of a step that fills over half a batch. A reader may keep
    /// such pages from step to step.
    fn page(&mut self, _number: usize, items: Range<usize>) -> Result<Vec<ArrayRef>> {
        self.columns(&self.items()[items])
    }
}

pub(super) trait OutputChunks: Send {
    fn next_output_chunk(&mut self) -> Result<Option<OutputChunk>>;
}

/// Makes the output chunks of some of a chunk's rows or groups, at all its steps.
pub(super) type ResultPiece = Box<dyn FnOnce() -> Result<Box<dyn OutputChunks>> + Send>;

/// How a window's result leaves it.
#[derive(Clone, Copy)]
pub(super) struct OutputShape {
    /// How many partitions. A single one is in order of step, and so has each chunk in one piece.
    pub outputs: usize,
    pub batch_size: usize,
}

impl OutputShape {
    /// Whether a result of so many `rows` is cut into pieces. Then every core writes some, and the
    /// state of a piece stays in the processor's cache from step to step.
    pub fn divides(self, rows: usize) -> bool {
        const LEAST_BATCHES: usize = 32;
        self.outputs > 1 && rows / self.batch_size >= LEAST_BATCHES
    }
}

/// Which steps of a chunk are output, and in batches of what size.
#[derive(Clone)]
pub(super) struct OutputSteps {
    pub steps: Range<u32>,
    pub wanted: Option<Arc<WantedSteps>>,
    pub batch_size: usize,
}

impl OutputSteps {
    pub fn piece(self, reader: impl StepReader + 'static) -> ResultPiece {
        Box::new(move || Ok(OutputChunker::boxed(reader, self.steps, self.wanted, self.batch_size)))
    }
}

pub(super) struct OutputChunker<R: StepReader> {
    reader: R,
    unvisited: Range<u32>,
    wanted: Option<Arc<WantedSteps>>,
    /// What is left of the current step's items.
    unread: Range<usize>,
    batch_size: usize,
    items: Vec<R::Item>,
}

impl<R: StepReader + 'static> OutputChunker<R> {
    pub fn boxed(
        reader: R,
        steps: Range<u32>,
        wanted: Option<Arc<WantedSteps>>,
        batch_size: usize,
    ) -> Box<dyn OutputChunks> {
        Box::new(Self {
            reader,
            unvisited: steps,
            wanted,
            unread: 0..0,
            batch_size,
            items: Vec::new(),
        })
    }
}

impl<R: StepReader> OutputChunks for OutputChunker<R> {
    fn next_output_chunk(&mut self) -> Result<Option<OutputChunk>> {
        let mut steps = Vec::new();
        self.items.clear();
        while self.items.len() < self.batch_size {
            if self.unread.is_empty() {
                let Some(step) = self.unvisited.next() else { break };
                self.reader.advance(step)?;
                if self.wanted.as_ref().is_none_or(|wanted| wanted.contains(step)) {
                    self.unread = 0..self.reader.items().len();
                }
                continue;
            }
            let rows = self.unread.len().min(self.batch_size);
            let is_large = self.unread.end > self.batch_size / 2;
            if self.items.len() + rows > self.batch_size || is_large && !self.items.is_empty() {
                break;
            }
            let items = self.unread.start..self.unread.start + rows;
            self.unread.start = items.end;
            steps.push(StepRows { step: self.unvisited.start - 1, rows });
            if is_large {
                let columns = self.reader.page(items.start / self.batch_size, items)?;
                return Ok(Some(OutputChunk { steps, rows, columns }));
            }
            self.items.extend_from_slice(&self.reader.items()[items]);
        }
        if steps.is_empty() {
            return Ok(None);
        }
        Ok(Some(OutputChunk {
            steps,
            rows: self.items.len(),
            columns: self.reader.columns(&self.items)?,
        }))
    }
}
