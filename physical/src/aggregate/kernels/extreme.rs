//! `min` and `max`.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array, UInt64Array, new_null_array};
use arrow::compute::{SortOptions, cast, sort_to_indices, take};
use arrow::datatypes::{DataType, Float64Type, Int64Type, UInt64Type};
use datafusion::common::Result;
use datafusion_bitemporal_index::Span;
use datafusion_bitemporal_table::compact;

use super::buffered::BufferedRows;
use super::range_max::RangeMax;
use super::{Kernel, null_below, same_kind};
use crate::aggregate::RowSpans;

const SIGN: u64 = 1 << 63;
/// Values are ranked once there are this many, and twice as many as segments.
const RANKED_ROWS: usize = 1 << 13;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Extremum {
    Least,
    Greatest,
}

impl Extremum {
    /// Turns the order round for `min`. Doing it twice undoes it.
    #[inline]
    fn orient(self, key: u64) -> u64 {
        match self {
            Self::Least => !key,
            Self::Greatest => key,
        }
    }
}

/// Whether values of this type map to 64-bit keys in the same order, and back.
fn has_keys(data_type: &DataType) -> bool {
    let is_time = matches!(
        data_type,
        DataType::Date32 | DataType::Date64 | DataType::Timestamp(..) | DataType::Duration(_)
    );
    is_time || data_type.is_integer() || data_type.is_floating()
}

pub(crate) fn extreme(
    which: Extremum,
    argument: &DataType,
    result: DataType,
    segments: usize,
) -> Box<dyn Kernel> {
    match has_keys(argument) {
        true => Box::new(ExtremeByKey { which, result, greatest: RangeMax::new(segments) }),
        false => Box::new(ExtremeByRank {
            which,
            result,
            segments,
            kept: BufferedRows::default(),
            kept_rows: 0,
        }),
    }
}

struct ExtremeByKey {
    which: Extremum,
    result: DataType,
    greatest: RangeMax,
}

impl ExtremeByKey {
    #[inline]
    fn add_keys(&mut self, row_spans: &RowSpans, keys: impl Iterator<Item = u64>) {
        let which = self.which;
        let keys = keys.map(|key| which.orient(key));
        match row_spans {
            RowSpans::Same(span) => self.greatest.add(*span, keys.max().unwrap_or(0)),
            RowSpans::Each(spans) => {
                spans.iter().zip(keys).for_each(|(&span, key)| self.greatest.add(span, key))
            }
        }
    }
}

/// Maps a float's bits to a signed integer in IEEE total order, and back.
#[inline]
fn total_order(bits: u64) -> u64 {
    bits ^ ((bits as i64 >> 63) as u64 >> 1)
}

impl Kernel for ExtremeByKey {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        if let Some(unsigned) = inputs[0].as_primitive_opt::<UInt64Type>() {
            self.add_keys(row_spans, unsigned.values().iter().copied());
        } else if self.result.is_floating() {
            let floats = cast(&inputs[0], &DataType::Float64)?;
            let floats = floats.as_primitive::<Float64Type>().values();
            self.add_keys(
                row_spans,
                floats.iter().map(|value| total_order(value.to_bits()) ^ SIGN),
            );
        } else {
            let integers = cast(&inputs[0], &DataType::Int64)?;
            let integers = integers.as_primitive::<Int64Type>().values();
            self.add_keys(row_spans, integers.iter().map(|&value| value as u64 ^ SIGN));
        }
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        self.greatest.merge(same_kind::<Self>(other)?.greatest);
        Ok(())
    }

    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let keys = self.greatest.finish().into_iter().map(|key| self.which.orient(key));
        let keys = UInt64Array::new(keys.collect(), null_below(1, counts));
        let values: ArrayRef = match &self.result {
            DataType::UInt64 => Arc::new(keys),
            float if float.is_floating() => Arc::new(
                keys.unary::<_, Float64Type>(|key| f64::from_bits(total_order(key ^ SIGN))),
            ),
            _ => Arc::new(keys.unary::<_, Int64Type>(|key| (key ^ SIGN) as i64)),
        };
        Ok(cast(&values, &self.result)?)
    }

    fn bytes(&self) -> usize {
        self.greatest.bytes()
    }
}

/// For text, decimals and the like, a value's key is its rank among the values that are kept.
struct ExtremeByRank {
    which: Extremum,
    result: DataType,
    segments: usize,
    kept: BufferedRows,
    kept_rows: usize,
}

impl ExtremeByRank {
    /// Takes the kept values, with the place of each segment's extreme among them.
    fn take_best(&mut self) -> Result<Option<(ArrayRef, UInt32Array)>> {
        let Some(mut rows) = std::mem::take(&mut self.kept).concat()? else { return Ok(None) };
        let descending = matches!(self.which, Extremum::Least);
        let options = SortOptions { descending, ..SortOptions::default() };
        let order = sort_to_indices(&rows.inputs[0], Some(options), None)?;
        let mut greatest = RangeMax::new(self.segments);
        // Ranks start at 1, since a segment with no row has the key 0.
        for (rank, &row) in (1..).zip(order.values()) {
            greatest.add(rows.spans[row as usize], rank);
        }
        let row_at = |rank: u64| Some(order.value(rank.checked_sub(1)? as usize));
        Ok(Some((rows.inputs.swap_remove(0), greatest.finish().into_iter().map(row_at).collect())))
    }

    /// Keeps one value for each run of segments that share an extreme, so that memory follows the
    /// segments and not the rows.
    fn drop_beaten_values(&mut self) -> Result<()> {
        let Some((values, best)) = self.take_best()? else { return Ok(()) };
        let (best, mut enter) = (best.iter().collect::<Vec<_>>(), 0);
        let (mut rows, mut spans) = (Vec::new(), Vec::new());
        for run in best.chunk_by(|a, b| a == b) {
            let exit = enter + run.len() as u32;
            if let Some(row) = run[0] {
                rows.push(row);
                spans.push(Span { enter, exit });
            }
            enter = exit;
        }
        self.kept_rows = rows.len();
        let values = take(&values, &UInt32Array::from(rows), None)?;
        let values = compact(&RecordBatch::try_from_iter([("", values)])?)?;
        self.kept.add(&RowSpans::Each(spans), values.columns());
        Ok(())
    }
}

impl Kernel for ExtremeByRank {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        self.kept.add(row_spans, inputs);
        self.kept_rows += inputs[0].len();
        if self.kept_rows > RANKED_ROWS.max(2 * self.segments) {
            self.drop_beaten_values()?;
        }
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        let other = same_kind::<Self>(other)?;
        self.kept.merge(other.kept);
        self.kept_rows += other.kept_rows;
        Ok(())
    }

    fn finish(mut self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        match self.take_best()? {
            Some((values, best)) => Ok(cast(&take(&values, &best, None)?, &self.result)?),
            None => Ok(new_null_array(&self.result, counts.len())),
        }
    }

    fn bytes(&self) -> usize {
        self.kept.bytes()
    }
}
