//! Finds the inclusive ends that name days, though their columns hold timestamps.

use arrow::datatypes::DataType;
use datafusion::common::Result;

use super::TextTable;
use crate::load::TableOptions;
use crate::load::layout::{as_end, time_type};
use crate::load::names::find_column;

impl TextTable {
    /// The columns of timestamps whose inclusive ends are all at midnight, or all at 23:59:59.
    pub fn day_ends(&self, options: &TableOptions) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for period in options.all_periods().filter(|period| options.is_inclusive(period.axis)) {
            let end = period.columns.names()[1];
            let Some(Ok(column)) = end.map(|end| find_column(&self.schema, &period.option, end))
            else {
                continue;
            };
            let field = self.schema.field(column);
            if !matches!(field.data_type(), DataType::Timestamp(..)) {
                continue;
            }
            let time = time_type(&self.schema, &period.option, column, options)?;
            let time = as_end(time, field.name(), options)?;
            let batches = self.files.iter().flatten();
            let ticks = batches
                .map(|batch| time.ticks(batch.column(column)))
                .collect::<Result<Vec<_>>>()?;
            let ends = || ticks.iter().flatten().flatten().filter(|&end| end < time.open_from());
            if ends().all(|end| time.is_midnight(end)) || ends().all(|end| time.is_last_second(end))
            {
                names.push(field.name().clone());
            }
        }
        Ok(names)
    }
}
