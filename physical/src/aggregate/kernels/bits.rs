//! `bit_and`, `bit_or` and `bit_xor`.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, UInt64Array};
use arrow::buffer::ScalarBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, UInt64Type};
use datafusion::common::Result;
use datafusion_bitemporal_index::Span;

use super::sparse_table::{Idempotent, SparseTable};
use super::{Kernel, null_below, same_kind};
use crate::aggregate::RowSpans;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BitOperation {
    And,
    Or,
    Xor,
}

pub(crate) fn bitwise(
    operation: BitOperation,
    result: DataType,
    segments: usize,
) -> Box<dyn Kernel> {
    let or = |flip| BitOr { flip, table: SparseTable::new(segments), result: result.clone() };
    match operation {
        BitOperation::And => Box::new(or(u64::MAX)),
        BitOperation::Or => Box::new(or(0)),
        BitOperation::Xor => Box::new(BitXor { changes: vec![0; segments + 1], result }),
    }
}

/// Gives `add` the bits of each of `integers` with its span. Those that share one are combined first.
fn add_bits(
    row_spans: &RowSpans,
    integers: &ArrayRef,
    flip: u64,
    combine: impl Fn(u64, u64) -> u64,
    mut add: impl FnMut(Span, u64),
) -> Result<()> {
    let bits: ScalarBuffer<u64> = match integers.as_primitive_opt::<UInt64Type>() {
        Some(unsigned) => unsigned.values().clone(),
        None => cast(integers, &DataType::Int64)?
            .as_primitive::<Int64Type>()
            .values()
            .inner()
            .clone()
            .into(),
    };
    let bits = bits.iter().map(|bits| bits ^ flip);
    match row_spans {
        RowSpans::Same(span) => add(*span, bits.fold(0, combine)),
        RowSpans::Each(spans) => spans.iter().zip(bits).for_each(|(&span, bits)| add(span, bits)),
    }
    Ok(())
}

fn integers(
    bits: impl Iterator<Item = u64>,
    counts: &[i64],
    result: &DataType,
) -> Result<ArrayRef> {
    let nulls = null_below(1, counts);
    Ok(match result {
        DataType::UInt64 => Arc::new(UInt64Array::new(bits.collect(), nulls)),
        _ => cast(&Int64Array::new(bits.map(|bits| bits as i64).collect(), nulls), result)?,
    })
}

struct Union;

impl Idempotent for Union {
    #[inline]
    fn combine(a: u64, b: u64) -> u64 {
        a | b
    }
}

struct BitOr {
    /// All ones for `bit_and`, which is the complement of the `bit_or` of the complements.
    flip: u64,
    table: SparseTable<Union>,
    result: DataType,
}

impl Kernel for BitOr {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        add_bits(row_spans, &inputs[0], self.flip, Union::combine, |span, bits| {
            self.table.add(span, bits)
        })
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        self.table.merge(same_kind::<Self>(other)?.table);
        Ok(())
    }

    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        integers(self.table.finish().into_iter().map(|bits| bits ^ self.flip), counts, &self.result)
    }

    fn bytes(&self) -> usize {
        self.table.bytes()
    }
}

struct BitXor {
    /// The bits in which each segment differs from the one before.
    changes: Vec<u64>,
    result: DataType,
}

impl Kernel for BitXor {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        let changes = self.changes.as_mut_slice();
        add_bits(row_spans, &inputs[0], 0, std::ops::BitXor::bitxor, |span, bits| {
            changes[span.enter as usize] ^= bits;
            changes[span.exit as usize] ^= bits;
        })
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        let other = same_kind::<Self>(other)?;
        self.changes.iter_mut().zip(other.changes).for_each(|(own, other)| *own ^= other);
        Ok(())
    }

    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let mut bits = 0;
        let each = self.changes[..counts.len()].iter().map(|change| {
            bits ^= change;
            bits
        });
        integers(each, counts, &self.result)
    }

    fn bytes(&self) -> usize {
        size_of_val(self.changes.as_slice())
    }
}
