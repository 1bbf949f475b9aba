//! The starts and ends of rows in one stretch of time, indexed by key.

use std::cmp::Ordering;
use std::ops::{Bound, Range};

use arrow::array::{Array, ArrayRef, UInt32Array, make_comparator};
use arrow::compute::{SortOptions, take};
use datafusion::common::{Result, exec_err};
use datafusion_bitemporal_index::{Dominance, Tick, Total, WeightedPoint};

use super::values::{RectangleTotals, Value};
use crate::sorted_places;

/// Rows, each with the time of its start or of its end.
pub(super) struct Events {
    pub keys: ArrayRef,
    pub values: Vec<Value>,
    pub times: Vec<Tick>,
    /// How many of the events are starts. Those come first.
    pub starts: usize,
}

#[derive(Debug)]
pub(super) struct TimeRun {
    /// The earliest time whose events belong to this run.
    pub first: Tick,
    pub events: usize,
    /// The sum of the values' sizes.
    pub magnitude: u128,
    /// The different keys, in order.
    keys: ArrayRef,
    starts: PointsByKind,
    ends: PointsByKind,
}

/// A run's starts or its ends, divided by kind of value. Most values fit eight bytes, and so take
/// half the space.
#[derive(Debug)]
struct PointsByKind {
    narrow: Dominance<i64>,
    wide: Dominance<i128>,
    nulls: Dominance<bool>,
    odd: Vec<WeightedPoint<f64>>,
}

impl PointsByKind {
    fn new(events: &Events, rows: Range<usize>, ranks: &[Option<u32>], keys: u32) -> Self {
        let (mut narrow, mut wide, mut nulls, mut odd) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for row in rows {
            let (time, Some(rank)) = (events.times[row], ranks[row]) else { continue };
            match events.values[row] {
                Value::Null => nulls.push(WeightedPoint { time, rank, value: false }),
                Value::Odd(value) => odd.push(WeightedPoint { time, rank, value }),
                Value::Units(value) => match i64::try_from(value) {
                    Ok(value) => narrow.push(WeightedPoint { time, rank, value }),
                    Err(_) => wide.push(WeightedPoint { time, rank, value }),
                },
            }
        }
        let (narrow, wide, nulls) =
            (Dominance::new(narrow, keys), Dominance::new(wide, keys), Dominance::new(nulls, keys));
        Self { narrow, wide, nulls, odd }
    }

    fn add_to(&self, sums: &mut RectangleTotals, time: Tick, ranks: &Range<u32>) {
        let total: Total = self.narrow.total(time, ranks) + self.wide.total(time, ranks);
        sums.total = sums.total + total;
        sums.nulls += self.nulls.total(time, ranks).count;
        sums.odd.extend(
            self.odd
                .iter()
                .filter(|it| it.time <= time && ranks.contains(&it.rank))
                .map(|it| it.value),
        );
    }

    fn bytes(&self) -> usize {
        self.narrow.heap_bytes()
            + self.wide.heap_bytes()
            + self.nulls.heap_bytes()
            + size_of_val(self.odd.as_slice())
    }
}

/// One limit on keys for each of some rectangles.
pub struct KeyLimits {
    /// NULL is no limit.
    pub values: ArrayRef,
    /// Whether a key that equals one counts as below it.
    pub or_equal: bool,
}

impl KeyLimits {
    /// The one limit that `bound` sets at the `is_high` end of a range.
    pub fn of(
        bound: &Bound<datafusion::common::ScalarValue>,
        is_high: bool,
        keys: &arrow::datatypes::DataType,
    ) -> Result<Self> {
        let values = match bound {
            Bound::Included(value) | Bound::Excluded(value) => value.to_array()?,
            Bound::Unbounded => arrow::array::new_null_array(keys, 1),
        };
        Ok(Self { values, or_equal: matches!(bound, Bound::Included(_)) == is_high })
    }
}

impl TimeRun {
    pub fn new(first: Tick, events: &Events) -> Result<Self> {
        if u32::try_from(events.times.len()).is_err() {
            return exec_err!(
                "a range_aggregate index holds up to 2 billion rows: index a smaller table"
            );
        }
        let order = sorted_places(&events.keys)?;
        let order = &order.values()[events.keys.logical_null_count()..];
        let compare = make_comparator(&events.keys, &events.keys, SortOptions::default())?;
        let (mut ranks, mut firsts) = (vec![None; events.times.len()], Vec::new());
        for same in order.chunk_by(|&a, &b| compare(a as usize, b as usize).is_eq()) {
            same.iter().for_each(|&row| ranks[row as usize] = Some(firsts.len() as u32));
            firsts.push(same[0]);
        }
        let points = |rows| PointsByKind::new(events, rows, &ranks, firsts.len() as u32);
        let (starts, ends) =
            rayon::join(|| points(0..events.starts), || points(events.starts..events.times.len()));
        let size =
            |value: &Value| if let Value::Units(units) = value { units.unsigned_abs() } else { 0 };
        Ok(Self {
            first,
            events: events.times.len(),
            magnitude: events.values[..events.starts]
                .iter()
                .map(size)
                .fold(0, u128::saturating_add),
            keys: take(&events.keys, &UInt32Array::from(firsts), None)?,
            starts,
            ends,
        })
    }

    /// The ranks of the keys from each low limit up to its high one.
    pub fn ranks(&self, [low, high]: &[KeyLimits; 2]) -> Result<Vec<Range<u32>>> {
        let below = |limits: &KeyLimits, unlimited: usize| -> Result<Vec<u32>> {
            let compare = make_comparator(&self.keys, &limits.values, SortOptions::default())?;
            let (nulls, most) = (
                limits.values.logical_nulls(),
                if limits.or_equal { Ordering::Equal } else { Ordering::Less },
            );
            let count = |at: usize| match nulls.as_ref().is_some_and(|nulls| nulls.is_null(at)) {
                true => unlimited as u32,
                false => {
                    datafusion_bitemporal_index::first_where(0..self.keys.len() as u64, |key| {
                        compare(key as usize, at) > most
                    }) as u32
                }
            };
            Ok((0..limits.values.len()).map(count).collect())
        };
        Ok(below(low, 0)?
            .into_iter()
            .zip(below(high, self.keys.len())?)
            .map(|(low, high)| low..high.max(low))
            .collect())
    }

    /// Adds the rows that started by one time, and those that ended by another.
    pub fn add_to(
        &self,
        [started, ended]: &mut [RectangleTotals; 2],
        [started_by, ended_by]: [Tick; 2],
        ranks: &Range<u32>,
    ) {
        self.starts.add_to(started, started_by, ranks);
        self.ends.add_to(ended, ended_by, ranks);
    }

    pub fn bytes(&self) -> usize {
        crate::memory::own_bytes(&self.keys) + self.starts.bytes() + self.ends.bytes()
    }
}
