//! What a Parquet file's footer says of the periods and keys in some of its row groups.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use arrow::array::Array;
use arrow::datatypes::Schema;
use datafusion::common::ScalarValue;
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use datafusion_bitemporal_index::{Axis, Bounds, Endpoint, OPEN, Region, Tick};
use datafusion_bitemporal_table::{KeyBounds, Layout, PeriodColumns};

use super::casts::Casts;

pub(super) struct FooterStats<'a> {
    pub footer: &'a ParquetMetaData,
    /// The file's own columns.
    pub own: &'a Schema,
    pub casts: &'a Casts,
    /// The values of the table's last columns, which the file's folders give.
    pub folder_values: &'a [ScalarValue],
}

impl FooterStats<'_> {
    fn groups(&self, groups: &Range<usize>) -> impl Iterator<Item = &RowGroupMetaData> {
        self.footer.row_groups()[groups.clone()].iter().filter(|group| group.num_rows() > 0)
    }

    /// The statistics of a column, if the table has it just as the file does.
    fn converter(&self, column: usize) -> Option<StatisticsConverter<'_>> {
        let field = self.casts.schema.field(column);
        let own = self.own.field_with_name(field.name()).ok()?;
        let stored = self.footer.file_metadata().schema_descr();
        let converter = StatisticsConverter::try_new(own.name(), self.own, stored).ok()?;
        (self.casts.keeps(column) && own.data_type() == field.data_type())
            .then(|| converter.with_missing_null_counts_as_zero(false))
    }

    /// The bounds of the values of `column` in `groups`, if each of those has them or holds only NULLs.
    pub fn bounds(&self, column: usize, groups: &Range<usize>) -> Option<KeyBounds> {
        let in_files = self.casts.schema.fields().len() - self.folder_values.len();
        if let Some(value) = column.checked_sub(in_files).map(|at| &self.folder_values[at]) {
            let value = value.to_array().ok().filter(|_| self.casts.keeps(column))?;
            return KeyBounds::of(column, &value, &value);
        }
        let converter = self.converter(column)?;
        let lows = converter.row_group_mins(self.groups(groups)).ok()?;
        let highs = converter.row_group_maxes(self.groups(groups)).ok()?;
        let nulls = converter.row_group_null_counts(self.groups(groups)).ok()?;
        let is_known = |(at, group): (usize, &RowGroupMetaData)| {
            lows.is_valid(at) && highs.is_valid(at)
                || nulls.is_valid(at) && nulls.value(at) == group.num_rows() as u64
        };
        self.groups(groups)
            .enumerate()
            .all(is_known)
            .then(|| KeyBounds::of(column, &lows, &highs))?
    }

    fn may_have_nulls(&self, column: usize, groups: &Range<usize>) -> bool {
        let counts = self
            .converter(column)
            .and_then(|it| it.row_group_null_counts(self.groups(groups)).ok());
        counts.is_none_or(|counts| counts.iter().any(|count| count != Some(0)))
    }

    /// The bounds of the stored starts for side 0, and of the stored ends for side 1.
    fn ticks(&self, period: &PeriodColumns, side: usize, groups: &Range<usize>) -> Option<Bounds> {
        let (time, bounds) = (&period.types[side], self.bounds(period.columns[side], groups)?);
        let tick = |value: ScalarValue| -> Option<Tick> {
            time.ticks(&value.to_array().ok()?).ok()?.iter().next()?
        };
        let ticks = Bounds { min: tick(bounds.min)?, max: tick(bounds.max)? };
        time.same_ticks(&period.time).then_some(ticks)
    }

    /// A region that holds every row of `groups`, those with an empty period too.
    pub fn extent(&self, layout: &Layout, groups: &Range<usize>) -> Region {
        let mut extent = Region::ALL;
        for axis in Axis::BOTH {
            let (Some(period), [from, to]) = (&layout.periods[axis], Endpoint::of(axis)) else {
                continue;
            };
            // A row with no start, or one that ends too soon, is to be met and reported.
            let starts = self
                .ticks(period, 0, groups)
                .filter(|_| !self.may_have_nulls(period.columns[0], groups));
            let Some(starts) = starts else { continue };
            let Some(ends) = self.ticks(period, 1, groups) else {
                extent[from] = starts;
                continue;
            };
            let is_open =
                ends.max >= period.open_from() || self.may_have_nulls(period.columns[1], groups);
            let last = match period.inclusive_end {
                _ if is_open => OPEN,
                true => period.types[1].after(ends.max).unwrap_or(OPEN),
                false => ends.max,
            };
            extent[from] = Bounds { min: starts.min.min(ends.min), ..starts };
            extent[to] = Bounds { min: ends.min, max: last.max(starts.max) };
        }
        extent
    }
}

/// A hash of the sizes and statistics of `groups`.
pub(super) fn digest(groups: &[RowGroupMetaData]) -> u64 {
    let mut hasher = DefaultHasher::new();
    for chunk in groups.iter().flat_map(RowGroupMetaData::columns) {
        let stats = chunk
            .statistics()
            .map(|it| (it.min_bytes_opt(), it.max_bytes_opt(), it.null_count_opt()));
        (chunk.column_path().parts(), chunk.compressed_size(), chunk.num_values(), stats)
            .hash(&mut hasher);
    }
    hasher.finish()
}
