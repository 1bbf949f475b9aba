//! Coalescing, union, difference and intersection.

use std::sync::Arc;

use arrow::array::UInt32Array;
use arrow::compute::take;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::{OPEN, Period};
use datafusion_bitemporal_table::{Length, Projection, TimeType};

use super::timelines::{TimedRow, coalesce, parts, timelines};
use super::{Grouper, KeyPartition, Operation, PreparedRows, period_column};

/// When a value is in the result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetKind {
    /// While it is in any input. Of one input, that coalesces it.
    Union,
    /// While it is in the first and not the second.
    Except,
    /// While it is in both.
    Intersect,
}

/// A set operation on its inputs' keys.
#[derive(Clone, Debug)]
pub struct SetOperation {
    /// Which set operation it is.
    pub kind: SetKind,
    /// The longest gap that a union bridges.
    pub gap: Length,
    /// The type of the periods.
    pub time: TimeType,
    /// The wanted columns, chosen from the keys, the start and the end.
    pub output: Projection,
}

impl SetOperation {
    /// Merges those of `periods`, which are in order and apart, that are within `gap` of each other.
    fn bridge_gaps(&self, periods: &mut Vec<Period>) {
        if self.gap.signum() > 0 {
            periods.dedup_by(|next, last| {
                let reach = self.time.add(last.to, self.gap, self.time.zone()).unwrap_or(OPEN);
                let is_near = next.from <= reach;
                last.to = if is_near { next.to } else { last.to };
                is_near
            });
        }
    }
}

impl Operation for SetOperation {
    fn prepare(
        self: Arc<Self>,
        units: Vec<KeyPartition>,
        _: &MemoryReservation,
    ) -> Result<Vec<PreparedRows>> {
        let mut grouper = Grouper::new(&units[0])?;
        let numbers = units.iter().map(|unit| grouper.number(unit)).collect::<Result<Vec<_>>>()?;
        let sorted: Vec<_> = units
            .iter()
            .zip(&numbers)
            .map(|(unit, numbers)| timelines(unit, numbers, grouper.groups()))
            .collect();

        let (mut groups, mut periods) = (Vec::new(), Vec::<Period>::new());
        let (mut left, mut right) = (Vec::new(), Vec::new());
        for group in 0..grouper.groups() {
            for (rows, covered) in sorted.iter().zip([&mut left, &mut right]) {
                coalesce(rows.at(group).iter().map(TimedRow::period), covered);
            }
            match self.kind {
                SetKind::Union if right.is_empty() => {
                    self.bridge_gaps(&mut left);
                    periods.extend(&left);
                }
                SetKind::Union => {
                    left.extend(&right);
                    left.sort_by_key(|period| period.from);
                    coalesce(left.iter().copied(), &mut right);
                    periods.extend(&right);
                }
                kind => {
                    for &period in &left {
                        parts(period, &right, kind == SetKind::Intersect, |part| {
                            periods.push(part)
                        });
                    }
                }
            }
            groups.resize(periods.len(), group);
        }

        let (keys, groups) = (grouper.into_keys()?, UInt32Array::from(groups));
        Ok(vec![PreparedRows::new(periods.len(), move |rows| {
            self.output.batch(rows.len(), |column| match keys.get(column) {
                Some(key) => Ok(take(key, &groups.slice(rows.start, rows.len()), None)?),
                None => period_column(
                    &self.time,
                    column - keys.len(),
                    periods[rows.clone()].iter().copied(),
                ),
            })
        })])
    }

    fn needs_partner(&self, input: usize) -> bool {
        self.kind == SetKind::Intersect || self.kind == SetKind::Except && input == 1
    }
}
