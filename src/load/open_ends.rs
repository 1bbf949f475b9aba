//! What an open end is loaded as.

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use datafusion::common::{Result, plan_err};
use datafusion_bitemporal_table::PeriodColumns;

use super::TableOptions;
use super::layout::period_columns;

/// The periods whose open ends are to be the greatest time.
pub(super) struct GreatestEnds(Vec<PeriodColumns>);

impl GreatestEnds {
    /// Finds the periods in `schema`. Each has both its columns by now.
    pub fn new(schema: &Schema, options: &TableOptions) -> Result<Self> {
        if !options.has_greatest_ends() {
            return Ok(Self(Vec::new()));
        } else if options.versioned {
            return plan_err!(
                "a versioned table gives each new row a NULL system end, so open_end_value cannot be max: leave it out"
            );
        }
        let periods = options.all_periods().map(|period| period_columns(schema, &period, options));
        periods.collect::<Result<_>>().map(Self)
    }

    /// The start columns on which the ends among `columns` depend.
    pub fn starts_for(&self, columns: &[usize]) -> impl Iterator<Item = usize> {
        self.0.iter().filter(|it| columns.contains(&it.columns[1])).map(|it| it.columns[0])
    }

    pub fn apply(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let mut columns = batch.columns().to_vec();
        // A column that has not been read has a placeholder.
        for period in self.0.iter().filter(|it| !batch.column(it.columns[1]).data_type().is_null())
        {
            columns[period.columns[1]] = period.with_greatest_ends(batch)?;
        }
        Ok(RecordBatch::try_new(batch.schema(), columns)?)
    }
}

/// Warns that `column` has NULL where `written` was, unless the user has chosen what it holds.
pub(super) fn warn_of_null_end(column: &str, written: &str, options: &TableOptions) {
    if options.open_end_value.is_none() {
        log::warn!(
            "the open end '{written}' in column \"{column}\" loads as NULL, so a comparison such as \"{column}\" > now() \
             leaves its rows out: set 'bitemporal.open_end_value' to 'max' for the greatest time instead, or to 'null' to accept this"
        );
    }
}
