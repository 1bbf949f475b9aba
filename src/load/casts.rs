//! Gives period columns the types that their values call for.

use std::collections::HashMap;
use std::sync::{Arc, Once};

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch, new_null_array};
use arrow::compute::kernels::cmp::eq;
use arrow::compute::{CastOptions, cast, cast_with_options, nullif};
use arrow::datatypes::{DataType, Field, FieldRef, Float64Type, Schema, SchemaRef};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion_bitemporal_index::{OPEN, Tick};
use datafusion_bitemporal_table::TimeType;
use datafusion_bitemporal_udtf::constant;

use super::TableOptions;
use super::layout::is_early_sentinel;
use super::names::find_column;
use super::open_ends::warn_of_null_end;
use super::text::DateReader;

pub(super) struct Casts {
    given: SchemaRef,
    pub schema: SchemaRef,
    /// The reader for each column that `date_format` applies to.
    date_readers: HashMap<usize, DateReader>,
    early_sentinels: Vec<EarlySentinel>,
    options: TableOptions,
    null_end_warning: Once,
}

/// An `open_end` such as 0 or 1900-01-01, in one end column.
struct EarlySentinel {
    column: usize,
    time: TimeType,
    tick: Tick,
}

impl EarlySentinel {
    fn find(column: usize, field: &Field, options: &TableOptions) -> Option<Self> {
        let time = TimeType::new(field.data_type()).ok()??.with_zone(options.zone().ok()?);
        let value = constant("open_end", options.open_end.as_ref()?, time.zone()).ok()?;
        let tick = time.tick_of("open_end", &value, time.zone()).ok()?;
        is_early_sentinel(tick).then_some(Self { column, time, tick })
    }

    fn to_null(&self, values: &ArrayRef) -> Result<ArrayRef> {
        Ok(nullif(values, &eq(&self.time.ticks(values)?, &Int64Array::new_scalar(self.tick))?)?)
    }
}

impl Casts {
    pub fn new(given: SchemaRef, options: &TableOptions) -> Result<Self> {
        let (mut fields, zone): (Vec<Field>, _) =
            (given.fields().iter().map(|field| field.as_ref().clone()).collect(), options.zone()?);
        let (mut date_readers, mut early_sentinels) = (HashMap::new(), Vec::new());
        for period in options.all_periods() {
            let columns = period
                .columns
                .names()
                .into_iter()
                .flatten()
                .map(|name| find_column(&given, &period.option, name));
            let columns = columns.collect::<Result<Vec<_>>>()?;
            for &column in &columns {
                if let Some(reader) = DateReader::new(given.field(column), options)? {
                    fields[column].set_data_type(reader.data_type.clone());
                    fields[column].set_nullable(true);
                    date_readers.insert(column, reader);
                    continue;
                }
                match (given.field(column).data_type(), &zone) {
                    (DataType::Timestamp(unit, None), Some(zone)) => {
                        fields[column].set_data_type(DataType::Timestamp(*unit, Some(zone.name())))
                    }
                    // pandas stores integers as floats once one is missing, and Oracle's are decimals.
                    (DataType::Float64 | DataType::Decimal128(..), _) => {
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
            if let (Some(&end), [_, Some(_)]) = (columns.last(), period.columns.names())
                && let Some(sentinel) = EarlySentinel::find(end, &fields[end], options)
            {
                fields[end].set_nullable(true);
                early_sentinels.push(sentinel);
            }
        }
        Ok(Self {
            schema: Arc::new(Schema::new_with_metadata(fields, given.metadata().clone())),
            given,
            date_readers,
            early_sentinels,
            options: options.clone(),
            null_end_warning: Once::new(),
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
        let columns =
            batch.columns().iter().enumerate().map(|(at, values)| self.column(at, values));
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns.collect::<Result<_>>()?)?)
    }

    /// Whether a column is loaded as it is given.
    pub fn keeps(&self, column: usize) -> bool {
        self.given.field(column).data_type() == self.schema.field(column).data_type()
            && !self.date_readers.contains_key(&column)
            && self.early_sentinels.iter().all(|sentinel| sentinel.column != column)
    }

    /// The values of one column, from those `given`.
    pub fn column(&self, column: usize, given: &ArrayRef) -> Result<ArrayRef> {
        let mut values = match self.date_readers.get(&column) {
            None => convert(given, self.schema.field(column))?,
            Some(reader) => {
                let dates = reader.read(given)?;
                dates.end_made_null.inspect(|end| self.warn_of_null_end(column, end));
                dates.values
            }
        };
        for sentinel in self.early_sentinels.iter().filter(|it| it.column == column) {
            let nulls = values.logical_null_count();
            values = sentinel.to_null(&values)?;
            if values.logical_null_count() > nulls {
                self.warn_of_null_end(column, &sentinel.time.show(sentinel.tick));
            }
        }
        let floats = given
            .as_primitive_opt::<Float64Type>()
            .filter(|_| values.null_count() > given.null_count());
        if floats.is_some_and(|floats| floats.iter().any(|it| it == Some(f64::INFINITY))) {
            self.warn_of_null_end(column, "infinity");
        }
        Ok(values)
    }

    fn warn_of_null_end(&self, column: usize, written: &str) {
        let name = self.schema.field(column).name();
        self.null_end_warning.call_once(|| warn_of_null_end(name, written, &self.options));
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
            let in_zone = |tick| match tick {
                OPEN => OPEN,
                _ => target.convert(tick, &source, target.zone()).unwrap_or(tick),
            };
            target.array(source.ticks(values)?.unary(in_zone))
        }
        given => {
            let strict = CastOptions { safe: false, ..CastOptions::default() };
            let whole = cast_with_options(values, wanted, &strict).map_err(|error| {
                exec_datafusion_err!("column \"{name}\" does not fit {wanted}: {error}")
            })?;
            if cast(&whole, given)? != Arc::clone(values) {
                return exec_err!(
                    "column \"{name}\" holds fractions, but a period must be in integers, dates or timestamps: convert it"
                );
            }
            Ok(whole)
        }
    }
}
