//! The types in which columns are written to Parquet, where those are not their own.
//!
//! Parquet has no unit of seconds and no 64-bit date, so other tools would see integers. And Arrow's
//! reader fails on a dictionary that uses all its keys, and on dictionaries of some types.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::DataType::{self, *};
use arrow::datatypes::TimeUnit::{Millisecond, Second};
use arrow::datatypes::{Field, FieldRef, Int64Type, Schema};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion_bitemporal_table::{
    convert_leaves, dictionary_encode, map_leaf_types, with_wide_keys,
};

const MILLIS_PER_SECOND: i64 = 1000;

/// `data_type` with its times in units that Parquet has.
pub(crate) fn with_parquet_units(data_type: &DataType) -> DataType {
    map_leaf_types(data_type, &mut |leaf| match leaf {
        Timestamp(Second, zone) => Timestamp(Millisecond, zone.clone()),
        Time32(Second) => Time32(Millisecond),
        // Parquet's date would lose the time of day that such a value may have.
        Date64 => Timestamp(Millisecond, None),
        Dictionary(keys, values) => Dictionary(keys.clone(), Box::new(with_parquet_units(values))),
        _ => leaf.clone(),
    })
}

/// `data_type` with only such dictionaries as Arrow can read from Parquet.
pub(crate) fn with_readable_dictionaries(data_type: &DataType) -> DataType {
    map_leaf_types(&with_wide_keys(data_type), &mut |leaf| {
        let Dictionary(keys, values) = leaf else { return leaf.clone() };
        match **values {
            Utf8View => Dictionary(keys.clone(), Box::new(Utf8)),
            BinaryView => Dictionary(keys.clone(), Box::new(Binary)),
            Null
            | Boolean
            | Float16
            | FixedSizeBinary(_)
            | Interval(_)
            | Decimal128(19.., _)
            | Decimal256(19.., _) => DataType::clone(values),
            _ => leaf.clone(),
        }
    })
}

/// The type in which a column of `data_type` is written.
pub(crate) fn written_type(data_type: &DataType) -> DataType {
    with_parquet_units(&with_readable_dictionaries(data_type))
}

/// `schema` with each column's type replaced by what `map` gives for it.
pub(crate) fn map_types(schema: &Schema, mut map: impl FnMut(&DataType) -> DataType) -> Schema {
    let field = |field: &FieldRef| Field::clone(field).with_data_type(map(field.data_type()));
    let fields: Vec<_> = schema.fields().iter().map(field).collect();
    Schema::new_with_metadata(fields, schema.metadata().clone())
}

/// Converts a column to a type in which it is written, or back.
pub(crate) fn convert(values: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    convert_leaves(values, to, &convert_leaf)
}

fn convert_leaf(values: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    match (values.data_type(), to) {
        (_, Dictionary(keys, value_type)) => {
            let encoded = dictionary_encode(values, keys)?;
            let dictionary = encoded.as_any_dictionary();
            Ok(dictionary.with_values(convert(dictionary.values(), value_type)?))
        }
        (Timestamp(Second, _), Timestamp(Millisecond, _)) => {
            rescale(values, to, |seconds| seconds.checked_mul(MILLIS_PER_SECOND))
        }
        (Timestamp(Millisecond, _), Timestamp(Second, _)) => {
            rescale(values, to, |millis| Some(millis / MILLIS_PER_SECOND))
        }
        (Time32(Second), Time32(Millisecond)) => {
            rescale(&cast(values, &Int32)?, &Int32, |seconds| Some(seconds * MILLIS_PER_SECOND))
                .and_then(|millis| Ok(cast(&millis, to)?))
        }
        (Date64, _) | (_, Date64) => rescale(values, to, Some),
        _ => strict_cast(values, to),
    }
}

fn strict_cast(values: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(values, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

/// Converts `times` to the unit of `to`. The least and greatest stand for no limit, so they stay as
/// they are.
fn rescale(times: &ArrayRef, to: &DataType, scale: fn(i64) -> Option<i64>) -> Result<ArrayRef> {
    let scaled = |time| match time {
        i64::MIN | i64::MAX => Ok(time),
        _ => {
            scale(time).ok_or_else(|| exec_datafusion_err!("{time} seconds overflow milliseconds"))
        }
    };
    let times =
        cast(times, &Int64)?.as_primitive::<Int64Type>().try_unary::<_, Int64Type, _>(scaled)?;
    strict_cast(&(Arc::new(times) as ArrayRef), to)
}
