//! Reads by `date_format` the periods that Parquet files and batches hold as numbers or strings.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion_bitemporal_table::TimeType;

use super::TextSettings;
use super::cell::Cell;
use super::column::{Column, is_calendar};
use crate::load::TableOptions;

/// Reads one column as a text file's would be.
pub(in crate::load) struct DateReader {
    column: Column,
    pub data_type: DataType,
    is_declared: bool,
    /// The maximum of an end's integer type, which is open in any format.
    open_integer: Option<String>,
}

/// One batch of a column.
pub(in crate::load) struct Dates {
    pub values: ArrayRef,
    /// An open end that was written as a date or a word, and is now NULL.
    pub end_made_null: Option<String>,
}

impl DateReader {
    /// `None` if `field` holds no period in the table's format, or is declared to hold no times.
    pub fn new(field: &Field, options: &TableOptions) -> Result<Option<Self>> {
        let (Some(format), Some(role)) = (options.date_format()?, options.role_of(field.name()))
        else {
            return Ok(None);
        };
        let declared = options.declared.find(field.name()).map(|(_, it)| it.data_type().clone());
        let Some(found) = format.data_type(field.data_type()) else { return Ok(None) };
        let data_type = match (declared.clone().unwrap_or(found), options.zone()?) {
            (other, _) if !is_calendar(&other) => return Ok(None),
            (DataType::Timestamp(unit, _), Some(zone)) => {
                DataType::Timestamp(unit, Some(zone.name()))
            }
            (data_type, _) => data_type,
        };
        let schema = Arc::new(Schema::new(vec![Field::new(field.name(), data_type.clone(), true)]));
        let settings = TextSettings::new(options, &HashMap::new(), false, schema, Vec::new())?;
        let integers = TimeType::new(field.data_type())?.filter(|_| role.is_end);
        Ok(Some(Self {
            column: Column::new(field.name(), &Arc::new(settings)),
            data_type,
            is_declared: declared.is_some(),
            open_integer: integers.map(|time| time.open_from().to_string()),
        }))
    }

    pub fn read(&self, values: &ArrayRef) -> Result<Dates> {
        let (column, name) = (&self.column, &self.column.name);
        let texts = cast(values, &DataType::Utf8)?;
        let cell = |text| match text {
            Some(_) if text == self.open_integer.as_deref() => Cell::bare("9999-12-31 23:59:59"),
            _ => Cell::bare(text.unwrap_or("")),
        };
        let cells: Vec<_> = texts.as_string::<i32>().iter().map(cell).collect();
        let part = column.read(&cells, &|_| String::new()).map_err(|error| {
            let misfit = cells.iter().find(|&&cell| column.fits_declared_type(cell) == Some(false));
            misfit.map_or(error, |Cell { text, .. }| exec_datafusion_err!(
                "column \"{name}\" has '{text}', which does not fit 'bitemporal.date_format': correct one of them, \
                 or keep the column's integers by giving their type in a column list"
            ))
        })?;
        if self.data_type == DataType::Date32 && !self.is_declared && part.has_time_of_day() {
            return exec_err!(
                "column \"{name}\" has times of day, but 'bitemporal.date_format' has none: add them to it"
            );
        }
        let end_made_null = column.end_made_null(&part, &self.data_type);
        Ok(Dates { values: column.array(Some(part), cells.len(), &self.data_type)?, end_made_null })
    }
}
