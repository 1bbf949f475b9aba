//! Gives period columns the types that their values call for.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, new_null_array};
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{DataType, Field, FieldRef, Float64Type, Schema, SchemaRef};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion_bitemporal_physical::TimeType;

use super::TableOptions;
use super::names::find_column;

pub(super) struct Casts {
    given: SchemaRef,
    pub schema: SchemaRef,
}

impl Casts {
    pub fn new(given: SchemaRef, options: &TableOptions) -> Result<Self> {
        let (mut fields, zone): (Vec<Field>, _) =
            (given.fields().iter().map(|field| field.as_ref().clone()).collect(), options.zone()?);
        for period in options.all_periods() {
            let columns = period
                .columns
                .names()
                .into_iter()
                .flatten()
                .map(|name| find_column(&given, &period.option, name));
            let columns = columns.collect::<Result<Vec<_>>>()?;
            for &column in &columns {
                match (given.field(column).data_type(), &zone) {
                    (DataType::Timestamp(unit, None), Some(zone)) => {
                        fields[column].set_data_type(DataType::Timestamp(*unit, Some(zone.name())))
                    }
                    // pandas stores integers as floats once one is missing, and Oracle's are decimals.
                    (DataType::Float64 | DataType::Decimal128(_, 0), _) => {
                        fields[column].set_data_type(DataType::Int64)
                    }
                    _ => {}
                }
            }
            let known = columns
                .iter()
                .map(|&column| fields[column].data_type())
                .find(|data_type| !data_type.is_null());
            let known = known.cloned().unwrap_or(DataType::Date32);
            for &column in
                columns.iter().filter(|&&column| given.field(column).data_type().is_null())
            {
                fields[column] = Field::new(given.field(column).name(), known.clone(), true);
            }
        }
        Ok(Self {
            schema: Arc::new(Schema::new_with_metadata(fields, given.metadata().clone())),
            given,
        })
    }

    pub fn apply(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let (expected, found) = (self.given.fields(), batch.schema_ref().fields());
        let is_alike =
            |(a, b): (&FieldRef, &FieldRef)| a.name() == b.name() && a.data_type() == b.data_type();
        if expected.len() != found.len() || !expected.iter().zip(found).all(is_alike) {
            return exec_err!(
                "a batch has the columns [{}], but the table was given [{}]: make them agree",
                batch.schema(),
                self.given
            );
        }
        let columns = batch
            .columns()
            .iter()
            .zip(self.schema.fields())
            .map(|(values, field)| convert(values, field));
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns.collect::<Result<_>>()?)?)
    }
}

fn convert(values: &ArrayRef, field: &Field) -> Result<ArrayRef> {
    let (name, wanted) = (field.name(), field.data_type());
    match values.data_type() {
        same if same == wanted => Ok(Arc::clone(values)),
        DataType::Null => Ok(new_null_array(wanted, values.len())),
        DataType::Float64 => {
            let whole = |value: f64| match value {
                _ if value.is_nan() || value == f64::INFINITY => Ok(None),
                _ if value.fract() == 0.0 && value.abs() <= 2_f64.powi(53) => {
                    Ok(Some(value as i64))
                }
                _ => exec_err!(
                    "column \"{name}\" holds {value}, but a period must be in integers, dates or timestamps: convert it"
                ),
            };
            let values = values
                .as_primitive::<Float64Type>()
                .iter()
                .map(|value| value.map_or(Ok(None), whole));
            Ok(Arc::new(values.collect::<Result<Int64Array>>()?))
        }
        naive @ DataType::Timestamp(..) => {
            // Arrow's cast refuses a time that a clock change skips or repeats.
            let (Some(source), Some(target)) = (TimeType::new(naive)?, TimeType::new(wanted)?)
            else {
                return Ok(cast(values, wanted)?);
            };
            let in_zone = |tick| target.convert(tick, &source, target.zone()).unwrap_or(tick);
            target.array(source.ticks(values)?.unary(in_zone))
        }
        _ => cast_with_options(
            values,
            wanted,
            &CastOptions { safe: false, ..CastOptions::default() },
        )
        .map_err(|error| exec_datafusion_err!("column \"{name}\" does not fit {wanted}: {error}")),
    }
}
