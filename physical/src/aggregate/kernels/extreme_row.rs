//! `first_value` and `last_value`, and `min` and `max` of text, decimals and the like.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, AsArray, BooleanArray, RecordBatch, StructArray, UInt32Array, new_null_array,
};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{SortOptions, cast, take, take_arrays};
use arrow::datatypes::{DataType, Fields};
use datafusion::common::Result;
use datafusion_bitemporal_index::Span;
use datafusion_bitemporal_table::compact;

use super::buffered::BufferedRows;
use super::sparse_table::{Greatest, SparseTable};
use super::{Extremum, Kernel, same_kind};
use crate::aggregate::{RowSpans, filter_all};
use crate::row_order::RowOrder;
use crate::sort_keys::SortKeys;

/// Rows are ranked once there are this many, and twice as many as segments.
const RANKED_ROWS: usize = 1 << 13;

/// Gives the first input of each segment's last row, in the order of the trailing inputs.
struct ExtremeRow {
    order: Vec<SortOptions>,
    result: DataType,
    /// The inputs, if a partial result needs more than the first.
    state: Option<Fields>,
    segments: usize,
    kept: BufferedRows,
    kept_rows: usize,
    thresholds: Option<Thresholds>,
}

pub(super) fn extreme_row(
    order: Vec<SortOptions>,
    result: DataType,
    state: Option<Fields>,
    segments: usize,
) -> Box<dyn Kernel> {
    let kept = BufferedRows::default();
    Box::new(ExtremeRow { order, result, state, segments, kept, kept_rows: 0, thresholds: None })
}

/// The value in the first or last row by `order`. The `inputs` are the value, and then the keys.
pub(crate) fn first_or_last(
    which: Extremum,
    order: impl Iterator<Item = SortOptions>,
    inputs: Fields,
    segments: usize,
) -> Box<dyn Kernel> {
    let order = order.map(|it| which.orient(it)).collect();
    extreme_row(order, inputs[0].data_type().clone(), Some(inputs), segments)
}

/// The least key that a row needs to be the last in any segment of a span.
struct Thresholds {
    /// Segments are taken in blocks of two to this power, so that the table stays in the cache.
    block_bits: u32,
    /// The least key over 1, 2, 4, .. blocks from each one on.
    levels: Vec<Vec<u64>>,
}

impl Thresholds {
    fn new(keys: &[u64]) -> Self {
        const MAX_BLOCKS: usize = 1 << 10;
        let block = keys.len().div_ceil(MAX_BLOCKS).next_power_of_two();
        let least = |keys: &[u64]| keys.iter().copied().min().unwrap_or(0);
        let mut levels = vec![keys.chunks(block).map(least).collect::<Vec<_>>()];
        for height in 0..levels[0].len().ilog2() as usize {
            let pairs = levels[height].iter().zip(&levels[height][1 << height..]);
            levels.push(pairs.map(|(&a, &b)| a.min(b)).collect());
        }
        Self { block_bits: block.ilog2(), levels }
    }

    #[inline]
    fn over(&self, span: Span) -> u64 {
        let (first, end) =
            (span.enter >> self.block_bits, ((span.exit - 1) >> self.block_bits) + 1);
        let height = (end - first).ilog2();
        let level = &self.levels[height as usize];
        level[first as usize].min(level[(end - (1 << height)) as usize])
    }
}

/// The rows that were kept.
struct Ranked {
    inputs: Vec<ArrayRef>,
    order: RowOrder,
    /// The last of them in each segment.
    last: UInt32Array,
}

impl ExtremeRow {
    fn keys<'a>(&self, inputs: &'a [ArrayRef]) -> &'a [ArrayRef] {
        &inputs[inputs.len() - self.order.len()..]
    }

    fn keep(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) {
        if !inputs[0].is_empty() {
            self.kept.add(row_spans, inputs);
            self.kept_rows += inputs[0].len();
        }
    }

    fn rank(&mut self) -> Result<Option<Ranked>> {
        let Some(rows) = std::mem::take(&mut self.kept).concat()? else { return Ok(None) };
        let order = RowOrder::new(self.keys(&rows.inputs), &self.order)?;
        let (sorted, mut greatest) = (order.sorted(), SparseTable::<Greatest>::new(self.segments));
        // Ranks start at 1, since a segment with no row has the key 0.
        (1..).zip(&sorted).for_each(|(rank, &row)| greatest.add(rows.spans[row as usize], rank));
        let row_at = |rank: u64| Some(sorted[rank.checked_sub(1)? as usize]);
        let last = greatest.finish().into_iter().map(row_at).collect();
        Ok(Some(Ranked { inputs: rows.inputs, order, last }))
    }

    /// Keeps one row for each run of segments that share their last, so that memory follows the
    /// segments and not the rows.
    fn drop_beaten_rows(&mut self) -> Result<()> {
        let Some(Ranked { inputs, order, last }) = self.rank()? else { return Ok(()) };
        let (last, mut enter) = (last.iter().collect::<Vec<_>>(), 0);
        let key = |row: &Option<u32>| row.map_or(0, |row| order.first_keys()[row as usize]);
        self.thresholds = Some(Thresholds::new(&last.iter().map(key).collect::<Vec<_>>()));
        let (mut rows, mut spans) = (Vec::new(), Vec::new());
        for run in last.chunk_by(|a, b| a == b) {
            let exit = enter + run.len() as u32;
            if let Some(row) = run[0] {
                rows.push(row);
                spans.push(Span { enter, exit });
            }
            enter = exit;
        }
        self.kept_rows = rows.len();
        let inputs = take_arrays(&inputs, &UInt32Array::from(rows), None)?;
        let inputs = compact(&RecordBatch::try_from_iter(inputs.into_iter().map(|it| ("", it)))?)?;
        self.kept.add(&RowSpans::Each(spans), inputs.columns());
        Ok(())
    }
}

impl Kernel for ExtremeRow {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        // The states of a dictionary's `min` are plain values, and rows must be alike to join them.
        let plain = self.state.is_none().then(|| cast(&inputs[0], &self.result)).transpose()?;
        let inputs = plain.as_ref().map_or(inputs, std::slice::from_ref);
        if self.kept_rows > RANKED_ROWS.max(2 * self.segments) {
            self.drop_beaten_rows()?;
        }
        let Some(thresholds) = &self.thresholds else {
            self.keep(row_spans, inputs);
            return Ok(());
        };
        let keys = SortKeys::new(&self.keys(inputs)[0], self.order[0])?.keys;
        let may_win = |row: usize| keys[row] >= thresholds.over(row_spans.of(row));
        let mask = BooleanArray::from(BooleanBuffer::collect_bool(keys.len(), may_win));
        self.keep(&row_spans.filter(&mask), &filter_all(inputs, &mask)?);
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        let other = same_kind::<Self>(other)?;
        self.kept.merge(other.kept);
        self.kept_rows += other.kept_rows;
        Ok(())
    }

    fn finish(mut self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        match self.rank()? {
            Some(rows) => Ok(cast(&take(&rows.inputs[0], &rows.last, None)?, &self.result)?),
            None => Ok(new_null_array(&self.result, counts.len())),
        }
    }

    fn into_states(mut self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let Some(fields) = self.state.take() else { return self.finish(counts) };
        let Some(rows) = self.rank()? else {
            return Ok(new_null_array(&DataType::Struct(fields), counts.len()));
        };
        let inputs = take_arrays(&rows.inputs, &rows.last, None)?;
        Ok(Arc::new(StructArray::try_new(fields, inputs, None)?))
    }

    fn add_states(&mut self, row_spans: &RowSpans, states: ArrayRef) -> Result<()> {
        match self.state {
            Some(_) => self.add(row_spans, states.as_struct().columns()),
            None => self.add(row_spans, &[states]),
        }
    }

    fn bytes(&self) -> usize {
        self.kept.bytes()
    }
}
