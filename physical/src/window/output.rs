//! Turns output chunks into the record batches that a window function returns.

use std::collections::VecDeque;
use std::iter::repeat_n;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, new_null_array};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, Field};
use datafusion::common::Result;
use datafusion_bitemporal_index::{Axis, StepChunk, Window};
use datafusion_bitemporal_table::{Layout, Predicate, Projection, free_name};

/// Some consecutive rows that belong to one step.
#[derive(Clone, Copy)]
pub(super) struct StepRows {
    pub step: u32,
    pub rows: usize,
}

/// The rows of several small steps, or part of one large step. Fetching their columns at once
/// keeps the cost of a step low.
pub(super) struct OutputChunk {
    pub steps: Vec<StepRows>,
    pub rows: usize,
    pub columns: Vec<ArrayRef>,
}

/// One of the columns that every result starts with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MetadataColumn {
    /// The step's number.
    Step,
    /// The start of the window on an axis.
    Start(Axis),
    /// The end of the window on an axis.
    End(Axis),
}

impl MetadataColumn {
    /// In the order of the result.
    pub const ALL: [Self; 5] = [
        Self::Step,
        Self::Start(Axis::System),
        Self::End(Axis::System),
        Self::Start(Axis::Application),
        Self::End(Axis::Application),
    ];
}

/// The metadata columns' fields, under names that are not taken.
pub fn metadata_fields(layout: &Layout, is_taken: impl Fn(&str) -> bool) -> [Field; 5] {
    let edge = |axis: Axis, edge: &str| {
        let name = free_name(&format!("{}_window_{edge}", axis.prefix()), &is_taken);
        Field::new(name, edge_type(layout, axis), true)
    };
    MetadataColumn::ALL.map(|column| match column {
        MetadataColumn::Step => Field::new(free_name("step", &is_taken), DataType::Int64, false),
        MetadataColumn::Start(axis) => edge(axis, "start"),
        MetadataColumn::End(axis) => edge(axis, "end"),
    })
}

/// An axis that the table lacks borrows the other's type, which every file format can store.
fn edge_type(layout: &Layout, axis: Axis) -> DataType {
    let mut periods = [axis, Axis::System, Axis::Application]
        .into_iter()
        .filter_map(|a| layout.periods[a].as_ref());
    periods.next().map_or(DataType::Int64, |period| period.time.data_type().clone())
}

/// Which rows and columns of a window function's whole result are wanted.
#[derive(Clone, Debug)]
pub struct Output {
    /// The columns to return.
    pub columns: Projection,
    /// The part of a `WHERE` clause that could not be applied before the window.
    pub filter: Option<Predicate>,
    /// The place in the whole result of each column that the reader supplies.
    pub supplied: Vec<usize>,
}

/// Makes the metadata columns of one chunk's output chunks.
pub(super) struct MetadataColumns<'a> {
    pub chunk: &'a StepChunk,
    pub layout: &'a Layout,
    pub kept: &'a mut CachedColumns,
}

/// The metadata columns of the last output chunk that had just one step. A large step's next output chunk has the same.
#[derive(Default)]
pub(super) struct CachedColumns {
    step: u32,
    columns: [Option<ArrayRef>; MetadataColumn::ALL.len()],
}

impl MetadataColumns<'_> {
    fn get(&mut self, column: usize, output_chunk: &OutputChunk) -> Result<ArrayRef> {
        let make =
            || metadata_column(MetadataColumn::ALL[column], output_chunk, self.chunk, self.layout);
        let [only] = output_chunk.steps.as_slice() else { return make() };
        if self.kept.step != only.step {
            *self.kept = CachedColumns { step: only.step, ..CachedColumns::default() };
        }
        Ok(match &mut self.kept.columns[column] {
            Some(values) if values.len() >= output_chunk.rows => values.slice(0, output_chunk.rows),
            slot => Arc::clone(slot.insert(make()?)),
        })
    }
}

impl Output {
    /// Queues an output chunk's batches: one for each step, or one in all if `packed`.
    pub(super) fn emit(
        &self,
        mut output_chunk: OutputChunk,
        mut metadata: MetadataColumns,
        packed: bool,
        queue: &mut VecDeque<RecordBatch>,
    ) -> Result<()> {
        let mut fetch =
            |column: usize| match self.supplied.iter().position(|&place| place == column) {
                Some(supplied) => Ok(Arc::clone(&output_chunk.columns[supplied])),
                None => metadata.get(column, &output_chunk),
            };
        let mut batch = self.columns.batch(output_chunk.rows, &mut fetch)?;
        if let Some(filter) = &self.filter {
            let mask = filter.test(output_chunk.rows, fetch)?;
            batch = filter_record_batch(&batch, &mask)?;
            let mut offset = 0;
            for step in output_chunk.steps.iter_mut().filter(|_| !packed) {
                let passed = mask
                    .values()
                    .inner()
                    .count_set_bits_offset(mask.values().offset() + offset, step.rows);
                offset += std::mem::replace(&mut step.rows, passed);
            }
        }
        if packed {
            queue.extend(Some(batch).filter(|batch| batch.num_rows() > 0));
            return Ok(());
        }
        let mut offset = 0;
        for step in output_chunk.steps.iter().filter(|step| step.rows > 0) {
            queue.push_back(batch.slice(offset, step.rows));
            offset += step.rows;
        }
        Ok(())
    }
}

pub(super) fn metadata_column(
    column: MetadataColumn,
    output_chunk: &OutputChunk,
    chunk: &StepChunk,
    layout: &Layout,
) -> Result<ArrayRef> {
    let (axis, edge): (Axis, fn(Window) -> i64) = match column {
        MetadataColumn::Step => {
            let first = chunk.steps().start as i64;
            return Ok(Arc::new(per_row(output_chunk, |step| first + i64::from(step))));
        }
        MetadataColumn::Start(axis) => (axis, |window| window.start),
        MetadataColumn::End(axis) => (axis, |window| window.end),
    };
    match (&layout.periods[axis], chunk.windows(axis)) {
        (Some(period), windows @ [_, ..]) => {
            period.time.array(per_row(output_chunk, |step| edge(windows[step as usize])))
        }
        _ => Ok(new_null_array(&edge_type(layout, axis), output_chunk.rows)),
    }
}

fn per_row(output_chunk: &OutputChunk, value: impl Fn(u32) -> i64) -> Int64Array {
    let mut values = Vec::with_capacity(output_chunk.rows);
    for step in &output_chunk.steps {
        values.extend(repeat_n(value(step.step), step.rows));
    }
    values.into()
}
