//! Sorts the rows of a `KeyPartition` by key and then by time.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{Field, Schema};
use datafusion::common::Result;
use datafusion_bitemporal_index::{Period, Tick};
use rayon::slice::ParallelSliceMut;

use super::KeyPartition;
use crate::by_step::ByStep;
use crate::group_numbers::GroupNumbers;

/// With this many rows of one key there are too few key partitions to keep the cores busy.
pub(super) const LARGE: usize = 1 << 18;

/// Numbers keys in the order in which it first meets them. NULLs are equal.
pub(crate) struct Grouper(Option<GroupNumbers>);

impl Grouper {
    pub fn new(unit: &KeyPartition) -> Result<Self> {
        let fields = unit.keys.iter().map(|key| Field::new("", key.data_type().clone(), true));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let values = (!unit.keys.is_empty()).then(|| GroupNumbers::new(schema));
        values.transpose().map(Self)
    }

    /// A grouper for the keys of `unit`, in which `known` keys have the first numbers.
    pub fn with_keys(unit: &KeyPartition, known: &[ArrayRef]) -> Result<Self> {
        let mut grouper = Self::new(unit)?;
        grouper.0.iter_mut().try_for_each(|values| values.number(known, &mut Vec::new()))?;
        Ok(grouper)
    }

    /// Each row's number.
    pub fn number(&mut self, unit: &KeyPartition) -> Result<Vec<u32>> {
        let Some(values) = &mut self.0 else { return Ok(vec![0; unit.batch.num_rows()]) };
        let mut numbers = Vec::with_capacity(unit.batch.num_rows());
        values.number(&unit.keys, &mut numbers)?;
        Ok(numbers.into_iter().map(|number| number as u32).collect())
    }

    pub fn groups(&self) -> u32 {
        self.0.as_ref().map_or(1, |values| values.len() as u32)
    }

    /// Each number's key.
    pub fn into_keys(self) -> Result<Vec<ArrayRef>> {
        self.0.map_or(Ok(Vec::new()), GroupNumbers::into_keys)
    }
}

/// Sorts each group's events by time. A large group takes every core.
pub(crate) fn sort_each<T: Copy + Default + Send>(
    events: &mut ByStep<T>,
    groups: u32,
    time: impl Fn(&T) -> Tick + Sync,
) {
    for group in 0..groups {
        match events.at_mut(group) {
            [] | [_] => {}
            many if many.len() > LARGE => many.par_sort_unstable_by_key(&time),
            few => few.sort_unstable_by_key(&time),
        }
    }
}

/// Does `work` for the left side and the right, in parallel if `rows` is large.
pub(super) fn both_sides<T: Send>(rows: usize, work: impl Fn(usize) -> T + Sync) -> [T; 2] {
    if rows > LARGE { rayon::join(|| work(0), || work(1)).into() } else { [0, 1].map(work) }
}

/// A row of a `KeyPartition`, with its period.
#[derive(Clone, Copy, Default)]
pub(super) struct TimedRow {
    pub from: Tick,
    pub to: Tick,
    pub row: u32,
}

impl TimedRow {
    pub fn period(&self) -> Period {
        Period { from: self.from, to: self.to }
    }
}

/// Each group's rows, in order of start.
pub(super) fn timelines(unit: &KeyPartition, numbers: &[u32], groups: u32) -> ByStep<TimedRow> {
    let timed = |((&group, &Period { from, to }), row)| (group, TimedRow { from, to, row });
    let mut rows = ByStep::new(groups, || numbers.iter().zip(&unit.periods[0]).zip(0..).map(timed));
    sort_each(&mut rows, groups, |row| row.from);
    rows
}

/// Replaces `covered` by the longest periods that `periods`, which are in order of start, cover.
pub(super) fn coalesce(periods: impl Iterator<Item = Period>, covered: &mut Vec<Period>) {
    covered.clear();
    for period in periods {
        match covered.last_mut() {
            Some(last) if period.from <= last.to => last.to = last.to.max(period.to),
            _ => covered.push(period),
        }
    }
}

/// Gives `keep` the parts of `period` that are inside `covered`, or else those outside it.
pub(super) fn parts(
    period: Period,
    covered: &[Period],
    inside: bool,
    mut keep: impl FnMut(Period),
) {
    let mut from = period.from;
    let later = &covered[covered.partition_point(|cover| cover.to <= period.from)..];
    for cover in later.iter().take_while(|cover| cover.from < period.to) {
        match inside {
            true => keep(Period { from: from.max(cover.from), to: period.to.min(cover.to) }),
            false if from < cover.from => keep(Period { from, to: cover.from }),
            false => {}
        }
        from = cover.to;
    }
    if !inside && from < period.to {
        keep(Period { from, ..period });
    }
}
