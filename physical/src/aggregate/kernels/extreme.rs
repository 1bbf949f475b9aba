//! `min` and `max`.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, UInt32Array, UInt64Array, new_null_array};
use arrow::compute::{cast, sort_to_indices, take};
use arrow::datatypes::{DataType, Float64Type, Int64Type, UInt64Type};
use datafusion::common::Result;

use super::buffered::BufferedRows;
use super::range_max::RangeMax;
use super::{Kernel, null_below, same_kind};
use crate::aggregate::RowSpans;

const SIGN: u64 = 1 << 63;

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
pub(crate) fn has_keys(data_type: &DataType) -> bool {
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
        false => Box::new(ExtremeByRank { which, result, kept: BufferedRows::default() }),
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

/// For text, decimals and the like, a value's key is its rank among the chunk's values.
struct ExtremeByRank {
    which: Extremum,
    result: DataType,
    kept: BufferedRows,
}

impl Kernel for ExtremeByRank {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        self.kept.add(row_spans, inputs);
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        self.kept.merge(same_kind::<Self>(other)?.kept);
        Ok(())
    }

    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let Some(rows) = self.kept.concat()? else {
            return Ok(new_null_array(&self.result, counts.len()));
        };
        let order = sort_to_indices(&rows.inputs[0], None, None)?;
        let mut greatest = RangeMax::new(counts.len());
        for (rank, &row) in (0..).zip(order.values()) {
            greatest.add(rows.spans[row as usize], self.which.orient(rank));
        }
        let best = greatest
            .finish()
            .into_iter()
            .map(|key| order.values().get(self.which.orient(key) as usize).copied().unwrap_or(0));
        let best = UInt32Array::new(best.collect(), null_below(1, counts));
        Ok(cast(&take(&rows.inputs[0], &best, None)?, &self.result)?)
    }

    fn bytes(&self) -> usize {
        self.kept.bytes()
    }
}
