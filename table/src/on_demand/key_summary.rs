//! Tells that a partition lacks a key, without reading its column.

use std::cmp::Ordering;
use std::ops::Bound;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::min_max::{MaxAccumulator, MinAccumulator};
use datafusion::logical_expr::Accumulator;

use crate::KeyRange;

/// No value of a key column is outside these.
#[derive(Clone, Debug, PartialEq)]
pub struct KeyBounds {
    /// Where the column is in the table.
    pub column: usize,
    /// The lower bound.
    pub min: ScalarValue,
    /// The upper bound.
    pub max: ScalarValue,
}

fn without_dictionary(values: &ArrayRef) -> Result<ArrayRef> {
    match values.data_type() {
        DataType::Dictionary(_, plain) => without_dictionary(&cast(values, plain)?),
        _ => Ok(ArrayRef::clone(values)),
    }
}

fn compare(a: &ScalarValue, b: &ScalarValue) -> Option<Ordering> {
    match (a, b) {
        (ScalarValue::Dictionary(_, a), b) => compare(a, b),
        (a, ScalarValue::Dictionary(_, b)) => compare(a, b),
        _ => a.partial_cmp(b),
    }
}

impl KeyBounds {
    /// The least of `lows` and the greatest of `highs`. `None` if they are all NULL, or have no order.
    pub fn of(column: usize, lows: &ArrayRef, highs: &ArrayRef) -> Option<Self> {
        let (lows, highs) = (without_dictionary(lows).ok()?, without_dictionary(highs).ok()?);
        let mut min = MinAccumulator::try_new(lows.data_type()).ok()?;
        let mut max = MaxAccumulator::try_new(highs.data_type()).ok()?;
        min.update_batch(&[lows]).and(max.update_batch(&[highs])).ok()?;
        let (min, max) = (min.evaluate().ok()?, max.evaluate().ok()?);
        (!min.is_null() && !max.is_null()).then_some(Self { column, min, max })
    }

    /// Whether no value in `range` can be there.
    pub(super) fn rule_out(&self, range: &KeyRange) -> bool {
        let is_beyond = |bound: &Bound<ScalarValue>, own, side| match bound {
            Bound::Included(value) => compare(value, own) == Some(side),
            Bound::Excluded(value) => {
                compare(value, own).is_some_and(|it| it == side || it.is_eq())
            }
            Bound::Unbounded => false,
        };
        range.column == self.column
            && (is_beyond(&range.low, &self.max, Ordering::Greater)
                || is_beyond(&range.high, &self.min, Ordering::Less))
    }
}

/// The different hashes of the values that are not NULL, in order, if their type has any. Saved
/// indexes hold these, so unlike DataFusion's they must be the same in every process.
pub(super) fn stable_hashes(values: &ArrayRef) -> Option<Vec<u32>> {
    let values = without_dictionary(values).ok()?;
    let mut hashes: Vec<u32> = if let Some(width) = values.data_type().primitive_width() {
        let data = values.to_data();
        let each = data.buffers()[0][data.offset() * width..].chunks_exact(width).take(data.len());
        each.enumerate().filter(|(row, _)| data.is_valid(*row)).map(|(_, it)| hash(it)).collect()
    } else {
        let bytes = cast(&values, &DataType::BinaryView).ok()?;
        bytes.as_binary_view().iter().flatten().map(hash).collect()
    };
    hashes.sort_unstable();
    hashes.dedup();
    Some(hashes)
}

fn hash(bytes: &[u8]) -> u32 {
    let mix = |state: u64| (state ^ state >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let word = |chunk: &[u8]| chunk.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
    let state = bytes.chunks(8).fold(bytes.len() as u64, |state, chunk| mix(state ^ word(chunk)));
    (mix(state) >> 32) as u32
}
