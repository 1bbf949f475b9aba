//! Chooses how to find the rows of a partition that pass a filter.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanBufferBuilder, UInt32Array};
use datafusion::common::Result;
use datafusion_bitemporal_index::Region;
use datafusion_bitemporal_table::{
    FetchRequest, IndexUse, KeyRange, Layout, Partition, PartitionStats, Predicate, Rectangle,
    SCAN_ADVANTAGE, chosen,
};

/// A filter, and what the indexes can do for it.
#[derive(Clone, Debug, Default)]
pub struct ScanLookup {
    /// What `FOR` clauses ask of a row's periods, none of which may then be empty.
    pub within: Option<Region>,
    /// The whole `WHERE` clause.
    pub predicate: Option<Predicate>,
    /// Holds every row that passes and has no empty period, and lies inside `within`. `None` if
    /// the time index is of no use.
    pub region: Option<Region>,
    /// What is left to test of a row that is in `region`.
    pub residual: Option<Predicate>,
    /// Every row that passes is in each of these.
    pub keys: Vec<KeyRange>,
    /// Whether it only picks the versions that the table's name stands for, with no `WHERE` clause.
    pub is_implicit: bool,
    /// Whether `predicate` passes current rows only. A scan then need not look up any closed row's end.
    pub is_current: bool,
    /// The same rows, for each range-aggregate index that has exactly those.
    pub rectangles: Vec<Arc<Rectangle>>,
}

/// Values of a key column, in order, all different and not NULL. A scan need give no row with another.
#[derive(Clone, Debug)]
pub(super) struct KeyValues {
    pub column: usize,
    pub values: ArrayRef,
}

/// How a partition is read.
pub(super) enum Access {
    /// Its bounds rule out every row.
    Pruned,
    /// An index has found these rows, which are in order.
    Found(UInt32Array),
    /// Each of these rows needs a test, and no other passes.
    Scan(Range<usize>),
}

impl ScanLookup {
    /// Whether a partition's time bounds show that none of its rows pass.
    pub fn rules_out(&self, partition: &PartitionStats) -> bool {
        self.region.is_some_and(|region| !partition.extent.meets(&region))
            && (self.within.is_some() || !partition.has_timeless_rows)
    }

    /// What to fetch of each partition, for a reader of `columns`.
    pub(super) fn request(
        &self,
        layout: &Layout,
        mut columns: Vec<usize>,
        key_values: Option<&KeyValues>,
    ) -> FetchRequest {
        columns.extend(self.predicate.iter().flat_map(|it| it.input.columns()));
        let has_one_key = self.keys.iter().any(|range| range.only_value().is_some());
        // Rows that a key finds are tested by their own periods.
        columns.extend(
            layout.period_columns().filter(|_| self.within.is_some() && !self.keys.is_empty()),
        );
        let index = match (self.region, self.within) {
            (None, _) => IndexUse::Never,
            _ if has_one_key || key_values.is_some() => IndexUse::Never,
            (_, None) => IndexUse::IfSelective,
            (_, Some(_)) => IndexUse::Always,
        };
        let (region, with_timeless) = (self.region, self.within.is_none());
        FetchRequest {
            columns,
            region,
            with_timeless,
            index,
            keys: self.keys.clone(),
            key_values: key_values.map(|it| (it.column, Arc::clone(&it.values))),
        }
    }

    pub(super) fn access(
        &self,
        partition: &Partition,
        key_values: Option<&KeyValues>,
    ) -> Result<Access> {
        let listed = key_values.map(|it| partition.rows_with_keys(it.column, &it.values));
        let listed = listed.transpose()?.flatten();
        let (mut by_key, mut to_scan) = (listed.as_deref(), 0..partition.rows());
        for range in &self.keys {
            let found = partition.rows_with_key(range)?;
            if let Some(&[first, .., last]) = found.filter(|_| partition.is_sorted_by(range.column))
            {
                to_scan = to_scan.start.max(first as usize)..to_scan.end.min(last as usize + 1);
            }
            by_key = by_key.into_iter().chain(found).min_by_key(|rows| rows.len());
        }
        let timeless = self.timeless(partition);
        if by_key.is_some_and(<[u32]>::is_empty)
            || to_scan.is_empty()
            || self.rules_out(&partition.stats())
        {
            return Ok(Access::Pruned);
        }

        // A scan tests only the predicate, so it is no choice when there is a region to keep within.
        let worthwhile = match self.within {
            Some(region) if !partition.is_wholly_in(&region) => usize::MAX,
            _ => partition.rows().div_ceil(SCAN_ADVANTAGE),
        };
        let by_key = by_key.filter(|rows| rows.len() <= worthwhile);
        let to_beat = by_key.map_or(worthwhile, <[u32]>::len);
        let by_time = self.region.filter(|region| {
            // A few rows are tested sooner than the time index is even consulted.
            const FEW: usize = 256;
            by_key.is_none_or(|rows| rows.len() > FEW)
                && match partition.has_time_index() {
                    true => partition.index.estimate(region) + timeless.len() <= to_beat,
                    false => to_beat == usize::MAX,
                }
        });
        let rows = match (by_time, by_key) {
            (Some(region), _) => self.find_by_time(partition, &region)?,
            (None, Some(rows)) => {
                let rows = self.keep_within(partition, in_order(rows, partition))?;
                self.passing(partition, self.predicate.as_ref(), rows)?
            }
            (None, None) => return Ok(Access::Scan(to_scan)),
        };
        Ok(Access::Found(rows.into()))
    }

    fn timeless<'a>(&self, partition: &'a Partition) -> &'a [u32] {
        if self.within.is_some() { &[] } else { partition.timeless() }
    }

    fn keep_within(&self, partition: &Partition, rows: Vec<u32>) -> Result<Vec<u32>> {
        let Some(region) = &self.within else { return Ok(rows) };
        let periods = partition.periods(&rows.clone().into())?;
        let inside = rows.into_iter().enumerate().filter(|&(at, _)| region.holds(&periods.of(at)));
        Ok(inside.map(|(_, row)| row).collect())
    }

    fn find_by_time(&self, partition: &Partition, region: &Region) -> Result<Vec<u32>> {
        let rows = partition.rows_in(region)?;
        let mut rows =
            self.passing(partition, self.residual.as_ref(), in_order(&rows, partition))?;
        let timeless = self.timeless(partition);
        if !timeless.is_empty() {
            rows.extend(self.passing(partition, self.predicate.as_ref(), timeless.to_vec())?);
            rows.sort();
        }
        Ok(rows)
    }

    /// The `rows` that pass `predicate`. It never sees a version that the table's name hides,
    /// whose values may have been corrected because they make it fail.
    pub(super) fn passing(
        &self,
        partition: &Partition,
        predicate: Option<&Predicate>,
        mut rows: Vec<u32>,
    ) -> Result<Vec<u32>> {
        let Some(predicate) = predicate else { return Ok(rows) };
        if self.is_current {
            rows.retain(|&row| partition.is_current(row));
        }
        let rows = UInt32Array::from(rows);
        Ok(chosen(rows.values(), &partition.test(predicate, &rows)?))
    }
}

/// Sorts distinct rows, through a bitmap once they are many.
fn in_order(rows: &[u32], partition: &Partition) -> Vec<u32> {
    let mut sorted = Vec::with_capacity(rows.len());
    if rows.len() < partition.rows() / 512 {
        sorted.extend_from_slice(rows);
        sorted.sort_unstable();
        return sorted;
    }
    let mut marks = BooleanBufferBuilder::new(partition.rows());
    marks.append_n(partition.rows(), false);
    rows.iter().for_each(|&row| marks.set_bit(row as usize, true));
    sorted.extend(marks.finish().set_indices_u32());
    sorted
}
