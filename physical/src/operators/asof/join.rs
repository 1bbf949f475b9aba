//! Joins some left rows with all the right rows of their keys.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array, new_null_array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::take;
use arrow::datatypes::UInt64Type;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::{Axis, OPEN, Period};
use datafusion_bitemporal_table::{Predicate, Projection, chosen};

use super::LookupAxis;
use super::aggregates::LookupAggregates;
use super::search::{Lookup, NO_ROW, RowPairs, Version, VersionOrder, search};
use crate::Aggregation;
use crate::by_step::ByStep;
use crate::operators::hash_partition::null_keys;
use crate::operators::{Grouper, KeyPartition, Operation, PreparedRows};

/// What a left row is joined with. The right rows are always those that are visible at its system time.
#[derive(Clone, Debug)]
pub enum AsofMatches {
    /// The one with the latest application start that it looks at, or NULLs.
    Latest,
    /// Aggregates over all whose application start it looks at.
    Aggregated(Arc<Aggregation>),
    /// Each whose application period holds its time.
    Covering {
        /// Whether a left row with no partner is kept, as in a left join.
        keeps_lone: bool,
        /// What else a pair must pass.
        condition: Option<Predicate>,
    },
}

/// An as-of join. Its columns are the left side's, and then the right side's or the aggregates.
#[derive(Clone, Debug)]
pub struct AsofJoin {
    /// What each left row is joined with.
    pub matches: AsofMatches,
    /// One for each of the right side's periods.
    pub axes: Vec<LookupAxis>,
    /// Whether a right row is visible until the next with its key and application start, whatever
    /// its system period says.
    pub has_system_start_alone: bool,
    /// The right side's column that orders its rows, if their order of arrival does not.
    pub row_id: Option<usize>,
    /// The wanted columns.
    pub output: Projection,
}

/// Where the right side's values are.
pub(super) trait RightRows {
    /// The values of `column` in `rows`, with NULL for [`NO_ROW`].
    fn take(&self, column: usize, rows: &[u32]) -> Result<ArrayRef>;
}

impl RightRows for RecordBatch {
    fn take(&self, column: usize, rows: &[u32]) -> Result<ArrayRef> {
        taken(self.column(column), rows)
    }
}

/// The rows of both sides, by key.
struct RowsByKey {
    lookups: ByStep<Lookup>,
    versions: ByStep<Version>,
    /// How many keys there are. Left rows that can find nothing are in a further group.
    keys: u32,
}

impl AsofJoin {
    /// Where `axis` is among the sides' periods.
    pub(super) fn place_of(&self, axis: Axis) -> Option<usize> {
        self.axes.iter().position(|it| it.axis == axis)
    }

    /// A row's system and application period, given a side's `periods`.
    fn on_both_axes<'a>(
        &self,
        periods: &'a [Vec<Period>],
    ) -> impl Fn(u32) -> [Period; 2] + Copy + use<'a> {
        let [system, application] =
            Axis::BOTH.map(|axis| self.place_of(axis).map(|at| periods[at].as_slice()));
        move |row| {
            let on = |all: Option<&[Period]>| all.map_or(Period::ALWAYS, |all| all[row as usize]);
            [on(system), on(application)]
        }
    }

    /// Each of some left rows, which have these `periods`.
    pub(super) fn lookups<'a>(
        &self,
        periods: &'a [Vec<Period>],
    ) -> impl Fn(u32) -> Lookup + Copy + use<'a> {
        let periods = self.on_both_axes(periods);
        move |row| {
            let [system, Period { from, to }] = periods(row);
            Lookup { system: system.to - 1, application: to - 1, earliest: from, row }
        }
    }

    /// Each of some right rows, which have these `periods`.
    pub(super) fn versions<'a>(
        &self,
        periods: &'a [Vec<Period>],
    ) -> impl Fn(u32) -> Version + Copy + use<'a> {
        let (periods, is_open) = (self.on_both_axes(periods), self.has_system_start_alone);
        let ends_matter = matches!(self.matches, AsofMatches::Covering { .. });
        move |row| {
            let [mut system, mut application] = periods(row);
            system.to = if is_open { OPEN } else { system.to };
            application.to = if ends_matter { application.to } else { OPEN };
            Version { system, application, row }
        }
    }

    /// Whether a left row with no partner is in the result.
    pub(super) fn keeps_lone(&self) -> bool {
        !matches!(self.matches, AsofMatches::Covering { keeps_lone: false, .. })
    }

    /// Those of `pairs` that pass the join's condition.
    pub(super) fn passing(
        &self,
        pairs: RowPairs,
        left: &RecordBatch,
        right: &impl RightRows,
    ) -> Result<RowPairs> {
        let AsofMatches::Covering { condition: Some(condition), .. } = &self.matches else {
            return Ok(pairs);
        };
        let mut passing = RowPairs::default();
        for some in pairs.ranges(1 << 13) {
            let mask =
                condition.test(some.len(), |at| column(&pairs, some.clone(), left, right, at))?;
            passing.lefts.extend(chosen(&pairs.lefts[some.clone()], &mask));
            passing.rights.extend(chosen(&pairs.rights[some], &mask));
        }
        Ok(passing)
    }

    /// The result for `some` of `pairs`.
    pub(super) fn batch(
        &self,
        pairs: &RowPairs,
        some: Range<usize>,
        left: &RecordBatch,
        right: &impl RightRows,
    ) -> Result<RecordBatch> {
        self.output.batch(some.len(), |at| column(pairs, some.clone(), left, right, at))
    }

    fn grouped(&self, left: &KeyPartition, right: &KeyPartition) -> Result<RowsByKey> {
        let mut grouper = Grouper::new(left)?;
        let (mut lefts, keys) = (grouper.number(left)?, grouper.groups());
        let rights = grouper.number(right)?;
        let nulls = null_keys(&left.keys).map(|nulls| !nulls.inner());
        nulls.iter().flat_map(BooleanBuffer::set_indices).for_each(|row| lefts[row] = keys);
        for periods in &left.periods {
            let timeless = lefts.iter_mut().zip(periods).filter(|(_, it)| it.is_empty());
            timeless.for_each(|(group, _)| *group = keys);
        }

        let (lookup, version) = (self.lookups(&left.periods), self.versions(&right.periods));
        let wanted = || rights.iter().zip(0..).filter(|&(&group, _)| group < keys);
        Ok(RowsByKey {
            lookups: ByStep::new(keys + 1, || {
                lefts.iter().zip(0..).map(|(&key, row)| (key, lookup(row)))
            }),
            versions: ByStep::new(keys, || wanted().map(|(&key, row)| (key, version(row)))),
            keys,
        })
    }

    fn pairs(
        &self,
        RowsByKey { mut lookups, mut versions, keys }: RowsByKey,
        order: VersionOrder,
        memory: &MemoryReservation,
    ) -> Result<RowPairs> {
        let (mut pairs, only_latest) =
            (RowPairs::default(), matches!(self.matches, AsofMatches::Latest));
        let mut counted = Ok(());
        for key in 0..keys {
            search(lookups.at_mut(key), versions.at_mut(key), order, only_latest, |left, right| {
                // Overlapping versions can give each left row any number of partners.
                const STRIDE: usize = 1 << 14;
                if pairs.lefts.len() % STRIDE == STRIDE - 1 && counted.is_ok() {
                    counted = memory.try_grow(2 * STRIDE * size_of::<u32>());
                }
                if counted.is_ok() {
                    pairs.lefts.push(left.row);
                    pairs.rights.push(right.row);
                }
            });
        }
        counted.map(|()| pairs)
    }

    fn paired(
        self: Arc<Self>,
        pairs: RowPairs,
        [left, right]: [RecordBatch; 2],
    ) -> Result<PreparedRows> {
        let mut pairs = self.passing(pairs, &left, &right)?;
        if self.keeps_lone() {
            let mut is_lone = vec![true; left.num_rows()];
            pairs.lefts.iter().for_each(|&row| is_lone[row as usize] = false);
            let lone = (0..).zip(is_lone).filter(|&(_, is_lone)| is_lone);
            lone.for_each(|(row, _)| pairs.push(row, NO_ROW));
        }
        Ok(PreparedRows::new(pairs.lefts.len(), move |some| {
            self.batch(&pairs, some, &left, &right)
        }))
    }

    /// The left rows in some order, and the aggregates for each.
    fn aggregated(
        &self,
        RowsByKey { mut lookups, mut versions, keys }: RowsByKey,
        order: VersionOrder,
        mut aggregates: LookupAggregates,
    ) -> Result<(Vec<u32>, Vec<ArrayRef>)> {
        for key in 0..keys {
            let versions = versions.at_mut(key);
            order.sort(versions, |version| version);
            for next in (1..versions.len()).filter(|_| self.has_system_start_alone) {
                if versions[next].application.from == versions[next - 1].application.from {
                    versions[next - 1].system.to = versions[next].system.from;
                }
            }
            aggregates.add(lookups.at_mut(key), versions)?;
        }
        aggregates.finish(&lookups.at(keys).iter().map(|it| it.row).collect::<Vec<_>>())
    }
}

/// A column of the left side and then the right, for `some` of `pairs`.
fn column(
    pairs: &RowPairs,
    some: Range<usize>,
    left: &RecordBatch,
    right: &impl RightRows,
    at: usize,
) -> Result<ArrayRef> {
    match at.checked_sub(left.num_columns()) {
        None => taken(left.column(at), &pairs.lefts[some]),
        Some(at) => right.take(at, &pairs.rights[some]),
    }
}

/// The `values` at `rows`, with NULL for [`NO_ROW`].
pub(super) fn taken(values: &ArrayRef, rows: &[u32]) -> Result<ArrayRef> {
    if values.is_empty() {
        return Ok(new_null_array(values.data_type(), rows.len()));
    }
    let is_row = NullBuffer::new(BooleanBuffer::collect_bool(rows.len(), |at| rows[at] != NO_ROW));
    let places = rows.iter().map(|&row| if row == NO_ROW { 0 } else { row });
    let places = UInt32Array::new(places.collect(), Some(is_row).filter(|it| it.null_count() > 0));
    Ok(take(values, &places, None)?)
}

impl Operation for AsofJoin {
    fn prepare(
        self: Arc<Self>,
        mut units: Vec<KeyPartition>,
        memory: &MemoryReservation,
    ) -> Result<Vec<PreparedRows>> {
        let (right, left) = (units.remove(1), units.remove(0));
        if left.batch.num_rows() == 0 {
            return Ok(Vec::new());
        }
        let grouped = self.grouped(&left, &right)?;
        let row_ids = self.row_id.map(|at| right.batch.column(at).as_primitive::<UInt64Type>());
        let order = VersionOrder { row_ids: row_ids.map(|ids| &**ids.values()) };
        let AsofMatches::Aggregated(aggregation) = &self.matches else {
            let pairs = self.pairs(grouped, order, memory)?;
            return Ok(vec![self.paired(pairs, [left.batch, right.batch])?]);
        };
        let totals =
            LookupAggregates::new(aggregation, left.batch.num_rows(), &right.batch, memory)?;
        let ((lefts, results), left) = (self.aggregated(grouped, order, totals)?, left.batch);
        Ok(vec![PreparedRows::new(lefts.len(), move |some| {
            self.output.batch(some.len(), |at| match at.checked_sub(left.num_columns()) {
                None => taken(left.column(at), &lefts[some.clone()]),
                Some(at) => Ok(results[at].slice(some.start, some.len())),
            })
        })])
    }

    fn needs_partner(&self, input: usize) -> bool {
        input == 1
    }
}
