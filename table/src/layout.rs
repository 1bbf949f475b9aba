//! What a table's columns mean.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{Result, plan_datafusion_err};
use datafusion_bitemporal_index::{Axis, Endpoint, PerAxis, Period, Region, Tuning};

use crate::{KeyRange, PeriodColumns};

/// Everything about a table that does not depend on its rows.
#[derive(Clone, Debug)]
pub struct Layout {
    /// The user's columns.
    pub stored: SchemaRef,
    /// The period on each axis that the table has.
    pub periods: PerAxis<Option<PeriodColumns>>,
    /// The columns that identify an entity.
    pub key: Vec<usize>,
    /// The application period's name.
    pub period_name: String,
    /// Whether rows that are no longer current are indexed.
    pub history: bool,
    /// The index's sizes.
    pub tuning: Tuning,
    /// The most rows in a partition.
    pub partition_rows: usize,
    /// What a write must keep unique.
    pub unique: Vec<Unique>,
}

/// A `PRIMARY KEY` or `UNIQUE` constraint on a table's current rows.
#[derive(Clone, Debug)]
pub struct Unique {
    /// The key's columns.
    pub columns: Vec<usize>,
    /// The period that rows with one key may not share. Without it there is one row for a key.
    pub period: Option<PeriodColumns>,
}

impl Layout {
    /// The system period, for what only a versioned table can do.
    pub fn system_period(&self) -> Result<&PeriodColumns> {
        let period = self.periods.system.as_ref();
        period.ok_or_else(|| plan_datafusion_err!("this table has no system time, and keeps no old versions: create it WITH SYSTEM VERSIONING for those"))
    }

    /// The user's columns, then `row_id`.
    pub fn schema(&self) -> SchemaRef {
        let name = free_name("row_id", |name| self.stored.index_of(name).is_ok());
        let row_id = Arc::new(Field::new(name, DataType::UInt64, false));
        let fields: Vec<_> = self.stored.fields().iter().cloned().chain([row_id]).collect();
        Arc::new(Schema::new_with_metadata(fields, self.stored.metadata().clone()))
    }

    /// Its period on each axis that has one.
    pub fn all_periods(&self) -> impl Iterator<Item = &PeriodColumns> {
        self.periods.system.iter().chain(&self.periods.application)
    }

    /// The axis along which durations are measured.
    pub fn duration_axis(&self) -> Axis {
        if self.periods.application.is_some() { Axis::Application } else { Axis::System }
    }

    /// Where the columns of those periods are.
    pub fn period_columns(&self) -> impl Iterator<Item = usize> {
        self.all_periods().flat_map(|period| period.columns)
    }

    /// The key columns that sort just as SQL compares them, and so can have an index.
    pub fn ordered_keys(&self) -> impl Iterator<Item = usize> {
        self.key
            .iter()
            .copied()
            .filter(|&column| KeyRange::suits(self.stored.field(column).data_type()))
    }

    /// Where the system period's end is in the schema.
    pub fn system_end(&self) -> Option<usize> {
        self.periods.system.as_ref().map(|period| period.columns[1])
    }

    /// The periods of the rows of `batch`, which has the stored schema and begins at `first_row`
    /// of its table.
    pub(crate) fn read(&self, batch: &RecordBatch, first_row: u64) -> Result<Periods> {
        let read = |columns: &PeriodColumns| {
            columns.read(batch, |invalid| Err(columns.error(batch, first_row, invalid)))
        };
        PerAxis::try_from_fn(|axis| self.periods[axis].as_ref().map(read).transpose()).map(Periods)
    }

    /// The periods of rows that are known to have them, from the values that `fetch` gives.
    pub(crate) fn read_valid(&self, fetch: impl Fn(usize) -> Result<ArrayRef>) -> Result<Periods> {
        let read = |columns: &PeriodColumns| columns.read_valid(&fetch);
        PerAxis::try_from_fn(|axis| self.periods[axis].as_ref().map(read).transpose()).map(Periods)
    }

    /// Where `row_id` is in the schema.
    pub fn row_id_column(&self) -> usize {
        self.stored.fields().len()
    }
}

/// Some rows' periods, on each axis that their table has.
pub struct Periods(pub PerAxis<Option<Vec<Period>>>);

impl Periods {
    /// The least region that holds every row's periods.
    pub fn extent(&self) -> Region {
        let mut extent = Region::EMPTY;
        for axis in Axis::BOTH {
            let periods = self.0[axis].as_deref().unwrap_or(&[Period::ALWAYS]);
            let [from, to] = Endpoint::of(axis);
            extent[from] = periods.iter().map(|period| period.from).collect();
            extent[to] = periods.iter().map(|period| period.to).collect();
        }
        extent
    }

    /// The places, among `rows`, of those that are in `region`.
    pub fn places_in(&self, region: &Region, rows: usize) -> Vec<u32> {
        let mut is_in = vec![true; rows];
        for axis in Axis::BOTH {
            let [starts, ends] = Endpoint::of(axis).map(|endpoint| region[endpoint]);
            let passes =
                |it: &Period| starts.contains(it.from) & ends.contains(it.to) & !it.is_empty();
            match &self.0[axis] {
                Some(periods) => {
                    is_in.iter_mut().zip(periods).for_each(|(own, it)| *own &= passes(it))
                }
                None if passes(&Period::ALWAYS) => {}
                None => return Vec::new(),
            }
        }
        let (mut places, mut count) = (vec![0; rows], 0);
        for (place, is_in) in (0..).zip(is_in) {
            places[count] = place;
            count += usize::from(is_in);
        }
        places.truncate(count);
        places
    }

    /// The periods at `places`.
    pub fn take(&self, places: &[u32]) -> Self {
        let take = |all: &Vec<Period>| places.iter().map(|&at| all[at as usize]).collect();
        Self(PerAxis::from_fn(|axis| self.0[axis].as_ref().map(take)))
    }

    /// The rows with an empty period, in order.
    pub fn empty_rows(&self) -> Vec<u32> {
        let mut rows = Vec::new();
        for periods in self.0.system.iter().chain(&self.0.application) {
            rows.extend(
                (0..).zip(periods).filter(|(_, it)| it.is_empty()).map(|(row, _): (u32, _)| row),
            );
        }
        rows.sort();
        rows.dedup();
        rows
    }

    /// The periods of one row.
    #[inline]
    pub fn of(&self, row: usize) -> PerAxis<Period> {
        PerAxis::from_fn(|axis| self.0[axis].as_ref().map_or(Period::ALWAYS, |all| all[row]))
    }
}

/// The name for a column of ours: `wanted`, with underscores added until no user's column has it.
pub fn free_name(wanted: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let mut name = wanted.to_owned();
    while is_taken(&name) {
        name.push('_');
    }
    name
}
