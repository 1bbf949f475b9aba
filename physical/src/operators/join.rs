//! Joins rows with equal keys, instant by instant.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt32Array, new_null_array};
use arrow::compute::take;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::Period;
use datafusion_bitemporal_table::{Projection, TimeType};

use super::hash_partition::null_keys;
use super::joined_rows::{JoinedRows, common};
use super::pairs::Pairs;
use super::timelines::{both_sides, timelines};
use super::{Grouper, KeyPartition, Operation, PreparedRows, period_column, uncovered};

/// Which rows a join gives at each instant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    /// The pairs.
    Inner,
    /// The pairs, and left rows that are in none.
    Left,
    /// The pairs, and all rows that are in none.
    Full,
    /// Left rows that are in a pair.
    Semi,
    /// Left rows that are in none.
    Anti,
}

impl JoinKind {
    /// Every kind of join.
    pub const ALL: [Self; 5] = [Self::Inner, Self::Left, Self::Full, Self::Semi, Self::Anti];

    /// The spelling in SQL.
    pub fn name(self) -> &'static str {
        match self {
            Self::Inner => "inner",
            Self::Left => "left",
            Self::Full => "full",
            Self::Semi => "semi",
            Self::Anti => "anti",
        }
    }

    /// Whether the result has the right input's columns.
    pub fn gives_pairs(self) -> bool {
        !matches!(self, Self::Semi | Self::Anti)
    }

    /// Whether an input's rows are in the result where they have no partner.
    pub fn keeps_lone(self, input: usize) -> bool {
        self == Self::Full || input == 0 && matches!(self, Self::Left | Self::Anti)
    }
}

/// A join. Its columns are the left side's, the right side's, and a start and an end for each of `times`.
#[derive(Clone, Debug)]
pub struct Join {
    /// Which rows it gives.
    pub kind: JoinKind,
    /// The type of each of the sides' periods.
    pub times: Vec<TimeType>,
    /// The wanted columns.
    pub output: Projection,
}

impl Join {
    fn batch(
        &self,
        units: &[KeyPartition],
        joined: &JoinedRows,
        rows: Range<usize>,
    ) -> Result<RecordBatch> {
        let indices = joined
            .rows
            .each_ref()
            .map(|all| all.get(rows.clone()).map(|some| UInt32Array::from(some.to_vec())));
        let fetch = |mut column: usize| -> Result<ArrayRef> {
            for (unit, indices) in units.iter().zip(&indices) {
                match (unit.batch.columns().get(column), indices) {
                    (Some(values), Some(indices)) => return Ok(take(values, indices, None)?),
                    (Some(values), None) => {
                        return Ok(new_null_array(values.data_type(), rows.len()));
                    }
                    (None, _) => column -= unit.batch.num_columns(),
                }
            }
            let periods = joined.periods[column / 2][rows.clone()].iter().copied();
            period_column(&self.times[column / 2], column % 2, periods)
        };
        self.output.batch(rows.len(), fetch)
    }

    fn paired(
        &self,
        units: &[KeyPartition],
        pairs: &Pairs,
        some: Range<usize>,
    ) -> Result<RecordBatch> {
        let widths = units[0].batch.num_columns() + units[1].batch.num_columns();
        let shows_period = self.output.columns().iter().any(|&column| column >= widths);
        let (mut lefts, mut rights) = (vec![0; some.len()], vec![0; some.len()]);
        let mut shared = vec![Period { from: 0, to: 0 }; if shows_period { some.len() } else { 0 }];
        let mut at = 0;
        // A closure that grows vectors is too large to be inlined, and a call for each pair is slow.
        pairs.for_each(some, |left, right| {
            (lefts[at], rights[at]) = (left.row, right.row);
            if let Some(period) = shared.get_mut(at) {
                *period = common(left.period(), right.period());
            }
            at += 1;
        });
        let mut joined = JoinedRows { rows: [lefts, rights], periods: vec![shared] };
        if self.times.len() == 2 {
            joined.keep_overlapping([&units[0].periods[1], &units[1].periods[1]]);
        }
        self.batch(units, &joined, 0..joined.len())
    }
}

impl Operation for Join {
    fn prepare(
        self: Arc<Self>,
        units: Vec<KeyPartition>,
        memory: &MemoryReservation,
    ) -> Result<Vec<PreparedRows>> {
        let mut grouper = Grouper::new(&units[0])?;
        let mut numbers = [grouper.number(&units[0])?, grouper.number(&units[1])?];
        // A NULL key equals none, so each side's such rows get a group that the other side is not in.
        let (groups, all_groups) = (grouper.groups(), grouper.groups() + 2);
        for (side, numbers) in numbers.iter_mut().enumerate() {
            let nulls = null_keys(&units[side].keys).map(|nulls| !nulls.inner());
            nulls
                .iter()
                .flat_map(|nulls| nulls.set_indices())
                .for_each(|row| numbers[row] = groups + side as u32);
        }
        let sorted = both_sides(units[0].batch.num_rows(), |side| {
            timelines(&units[side], &numbers[side], all_groups)
        });
        let pairs = Pairs::new(sorted, groups);

        let (units, mut alone) = (Arc::new(units), Vec::new());
        let inside = self.kind == JoinKind::Semi;
        for side in (0..2).filter(|&side| self.kind.keeps_lone(side) || inside && side == 0) {
            let joined = match self.times.len() {
                2 => uncovered::on_both_axes(&pairs, &units, side, inside, memory)?,
                _ => uncovered::on_one_axis(&pairs, all_groups, side, inside, memory)?,
            };
            let (join, units) = (Arc::clone(&self), Arc::clone(&units));
            alone.push(PreparedRows::new(joined.len(), move |rows| {
                join.batch(&units, &joined, rows)
            }));
        }
        let count = if self.kind.gives_pairs() { pairs.len() } else { 0 };
        let paired = PreparedRows::new(count, move |some| self.paired(&units, &pairs, some));
        Ok([paired].into_iter().chain(alone).collect())
    }

    fn needs_partner(&self, input: usize) -> bool {
        !self.kind.keeps_lone(input)
    }
}
