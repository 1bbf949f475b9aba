//! `min` and `max` of values that are their own keys, and `bool_and` and `bool_or`.

use std::sync::Arc;

use arrow::array::{ArrayRef, UInt64Array};
use arrow::compute::{SortOptions, cast};
use arrow::datatypes::{DataType, Float64Type, Int64Type};
use datafusion::common::Result;

use super::extreme_row::extreme_row;
use super::sparse_table::{Greatest, SparseTable};
use super::{Extremum, Kernel, null_below, same_kind};
use crate::aggregate::RowSpans;
use crate::sort_keys::{SIGN, SortKeys, total_order};

/// Whether values of this type can be had back from their [`SortKeys`].
fn has_keys(data_type: &DataType) -> bool {
    use DataType::{Boolean, Date32, Date64, Duration, Timestamp};
    matches!(data_type, Boolean | Date32 | Date64 | Timestamp(..) | Duration(_))
        || data_type.is_integer()
        || data_type.is_floating()
}

pub(crate) fn extreme(
    which: Extremum,
    argument: &DataType,
    result: DataType,
    segments: usize,
) -> Box<dyn Kernel> {
    let order = which.orient(SortOptions::default());
    match has_keys(argument) {
        true => Box::new(ExtremeByKey {
            order,
            result,
            greatest: SparseTable::new(segments),
            floor: 0,
            added: 0,
            floor_due: segments.saturating_mul(ROWS_PER_SEGMENT),
        }),
        false => extreme_row(vec![order], result, None, segments),
    }
}

/// Finding the floor costs about as much as adding this many rows for each segment.
const ROWS_PER_SEGMENT: usize = 8;

struct ExtremeByKey {
    order: SortOptions,
    result: DataType,
    greatest: SparseTable<Greatest>,
    /// Every segment has this key or a greater one, so a row with no greater one is skipped.
    floor: u64,
    /// How many rows have not been skipped, and at how many the floor is worked out again.
    added: usize,
    floor_due: usize,
}

impl Kernel for ExtremeByKey {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        let keys = SortKeys::new(&inputs[0], self.order)?.keys.into_iter();
        match row_spans {
            RowSpans::Same(span) => self.greatest.add(*span, keys.max().unwrap_or(0)),
            RowSpans::Each(spans) => {
                let floor = self.floor;
                for (&span, key) in spans.iter().zip(keys).filter(|&(_, key)| key > floor) {
                    self.greatest.add(span, key);
                    self.added += 1;
                }
            }
        }
        if self.added >= self.floor_due {
            self.floor = self.greatest.finish().into_iter().min().unwrap_or(0);
            self.floor_due = 2 * self.added;
        }
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        self.greatest.merge(same_kind::<Self>(other)?.greatest);
        Ok(())
    }

    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let keys = self.greatest.finish().into_iter();
        let keys = keys.map(|key| if self.order.descending { !key } else { key });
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
