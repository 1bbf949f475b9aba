//! One worker's grouped rows, before the groups of all workers are numbered together.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::Span;
use datafusion_bitemporal_table::{evaluate_all, own_bytes};

use crate::Aggregation;
use crate::aggregate::{Accumulators, PartialStates, RowSpans, Segments, WindowEdges};
use crate::group_numbers::GroupNumbers;
use crate::window::Sweep;

/// A row's span and group, and its two starts while they are sorted.
const BYTES_PER_ROW: usize = 48;
/// Folding has a cost for each segment, which pays once it saves keeping this many rows.
const ROWS_PER_SEGMENT: usize = 16;

/// Rows that wait for their segments to be numbered.
pub(super) struct GroupedRows {
    pub values: GroupedValues,
    /// Steps at first, and segments in the end.
    pub spans: Vec<Span>,
    pub groups: Vec<u32>,
}

pub(super) enum GroupedValues {
    Rows(RecordBatch),
    /// Each stands for the rows of one group at one step.
    States(PartialStates),
}

impl GroupedRows {
    pub fn add_to(self, accumulators: &mut Accumulators) -> Result<()> {
        let spans = RowSpans::Each(self.spans);
        match &self.values {
            GroupedValues::Rows(batch) => accumulators.add(&spans, batch),
            GroupedValues::States(states) => accumulators.add_states(&spans, states),
        }
    }

    /// Those at `places`.
    pub fn take(&self, places: Vec<u32>) -> Result<Self> {
        let spans = places.iter().map(|&at| self.spans[at as usize]).collect();
        let groups = places.iter().map(|&at| self.groups[at as usize]).collect();
        let places = UInt32Array::from(places);
        let values = match &self.values {
            GroupedValues::Rows(batch) => GroupedValues::Rows(take_record_batch(batch, &places)?),
            GroupedValues::States(states) => GroupedValues::States(states.take(&places)?),
        };
        Ok(Self { values, spans, groups })
    }

    /// Turns steps into segments, where each group has one for each of `steps` steps.
    pub fn number_densely(&mut self, steps: u32) {
        for (group, span) in self.groups.iter().zip(&mut self.spans) {
            *span = Span { enter: group * steps + span.enter, exit: group * steps + span.exit };
        }
    }
}

/// Keeps rows until they outnumber groups × steps. From then on it folds them into a partial result
/// for each group and step, so that memory does not grow with the rows.
pub(super) struct GroupCollector {
    aggregation: Arc<Aggregation>,
    steps: u32,
    edges: Option<Arc<WindowEdges>>,
    groups: GroupNumbers,
    ids: Vec<usize>,
    buffered: Vec<GroupedRows>,
    buffered_rows: usize,
    buffer_memory: MemoryReservation,
    partial: Option<PartialTotals>,
    /// The results of earlier `partial`s, which ran out of groups.
    states: Vec<GroupedRows>,
    memory: Arc<MemoryReservation>,
}

struct PartialTotals {
    /// How many groups it has segments for.
    groups: usize,
    accumulators: Accumulators,
}

impl GroupCollector {
    pub fn new(aggregation: &Arc<Aggregation>, sweep: &Sweep) -> Result<Self> {
        let memory = &sweep.memory;
        Ok(Self {
            aggregation: Arc::clone(aggregation),
            steps: sweep.chunk.span().exit,
            edges: sweep.edges.clone(),
            groups: GroupNumbers::new(Arc::clone(&aggregation.group_schema))?,
            ids: Vec::new(),
            buffered: Vec::new(),
            buffered_rows: 0,
            buffer_memory: memory.new_empty(),
            partial: None,
            states: Vec::new(),
            memory: Arc::clone(memory),
        })
    }

    /// Adds `batch`, which has the aggregation's input columns.
    pub fn add(&mut self, batch: RecordBatch, row_spans: RowSpans) -> Result<()> {
        let (before, count) = (self.groups.bytes(), batch.num_rows());
        self.groups.number(&evaluate_all(&self.aggregation.groups, &batch)?, &mut self.ids)?;
        self.memory.try_grow(self.groups.bytes().saturating_sub(before))?;
        let bytes = batch.columns().iter().map(own_bytes).sum::<usize>() + count * BYTES_PER_ROW;
        let mut rows = GroupedRows {
            values: GroupedValues::Rows(batch),
            spans: row_spans.into_spans(count),
            groups: self.ids.iter().map(|&id| id as u32).collect(),
        };
        if let Some(partial) = self.partial.as_mut().filter(|it| self.groups.len() <= it.groups) {
            rows.number_densely(self.steps);
            return rows.add_to(&mut partial.accumulators);
        }
        self.buffer_memory.try_grow(bytes)?;
        self.buffered.push(rows);
        self.buffered_rows += count;

        let groups = self.groups.len().next_power_of_two();
        let segments = groups.saturating_mul(self.steps as usize);
        let pays =
            segments <= self.buffered_rows / ROWS_PER_SEGMENT && segments < u32::MAX as usize;
        if pays && self.aggregation.calls_stream() {
            self.end_partial()?;
            let segments = Segments::dense(groups, self.steps, self.edges.as_ref());
            let mut accumulators = Accumulators::new(&self.aggregation, segments, &self.memory)?;
            self.buffer_memory.free();
            for mut rows in self.buffered.drain(..) {
                rows.number_densely(self.steps);
                rows.add_to(&mut accumulators)?;
            }
            (self.partial, self.buffered_rows) = (Some(PartialTotals { groups, accumulators }), 0);
        }
        Ok(())
    }

    fn end_partial(&mut self) -> Result<()> {
        let Some(partial) = self.partial.take() else { return Ok(()) };
        let (has_rows, states) = partial.accumulators.into_states()?;
        let place = |segment: u32| {
            let step = segment % self.steps;
            (segment / self.steps, Span { enter: step, exit: step + 1 })
        };
        let (groups, spans): (Vec<_>, _) = has_rows.values().set_indices_u32().map(place).unzip();
        self.memory.try_grow(states.bytes() + groups.len() * BYTES_PER_ROW)?;
        self.states.push(GroupedRows { values: GroupedValues::States(states), spans, groups });
        Ok(())
    }

    /// Its groups, and all that it has collected for them.
    pub fn finish(mut self) -> Result<(GroupNumbers, Vec<GroupedRows>)> {
        self.end_partial()?;
        self.memory.grow(self.buffer_memory.free());
        self.states.append(&mut self.buffered);
        Ok((self.groups, self.states))
    }
}
