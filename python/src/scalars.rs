//! Python's values as DataFusion's.

use arrow::datatypes::{DataType, IntervalMonthDayNano};
use chrono::{NaiveDate, NaiveTime, TimeDelta, Timelike};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::type_coercion::binary::type_union_resolution;
use pyo3::prelude::*;
use pyo3::types::{
    PyBool, PyBytes, PyDate, PyDateTime, PyDelta, PyFloat, PyInt, PyList, PyString, PyTime,
};

use crate::errors::{QueryError, guarded, to_python};

/// The value of an object of the standard library, or of a subclass such as pandas' `Timestamp`.
pub fn scalar(value: &Bound<PyAny>) -> PyResult<ScalarValue> {
    guarded(|| convert(value))
}

fn convert(value: &Bound<PyAny>) -> PyResult<ScalarValue> {
    Ok(if value.is_none() {
        ScalarValue::Null
    } else if value.is_instance_of::<PyBool>() {
        value.extract::<bool>()?.into()
    } else if value.is_instance_of::<PyInt>() {
        let unsigned = || value.extract::<u64>().map(Into::into);
        value
            .extract::<i64>()
            .map(Into::into)
            .or_else(|_| unsigned())
            .or_else(|_| decimal(value))?
    } else if value.is_instance_of::<PyFloat>() {
        value.extract::<f64>()?.into()
    } else if value.is_instance_of::<PyString>() {
        value.extract::<String>().map_err(|_| refused(value, "is not valid Unicode"))?.into()
    } else if let Ok(bytes) = value.cast::<PyBytes>() {
        ScalarValue::Binary(Some(bytes.as_bytes().to_vec()))
    } else if value.is_instance_of::<PyDateTime>() {
        timestamp(value)?
    } else if value.is_instance_of::<PyDate>() {
        let days = value.extract::<NaiveDate>()? - NaiveDate::default();
        ScalarValue::Date32(Some(days.num_days() as i32))
    } else if value.is_instance_of::<PyTime>() && value.getattr("tzinfo")?.is_none() {
        let time: NaiveTime = value.extract()?;
        let seconds = i64::from(time.num_seconds_from_midnight());
        ScalarValue::Time64Nanosecond(Some(seconds * 1_000_000_000 + i64::from(time.nanosecond())))
    } else if value.is_instance_of::<PyDelta>() {
        interval(value)?
    } else if value.is_instance_of::<PyList>() {
        list(value)?
    } else if value.is_instance(&value.py().import("decimal")?.getattr("Decimal")?)? {
        decimal(value)?
    } else {
        return Err(refused(
            value,
            "has no SQL type: pass a number, text, date, datetime, timedelta or list, or a length as text such as '1 month'",
        ));
    })
}

fn refused(value: &Bound<PyAny>, reason: &str) -> PyErr {
    QueryError::new_err(format!("the value {value:?} {reason}"))
}

/// What pandas' types hold beyond the microseconds of the types that they extend.
fn nanoseconds(value: &Bound<PyAny>, attribute: &str) -> PyResult<TimeDelta> {
    let nanos = value.getattr_opt(attribute)?.map(|it| it.extract()).transpose()?;
    Ok(TimeDelta::nanoseconds(nanos.unwrap_or(0)))
}

/// In microseconds, which reach 9999, unless that would lose digits. One with a zone is given in UTC.
fn timestamp(value: &Bound<PyAny>) -> PyResult<ScalarValue> {
    let date: NaiveDate = value.call_method0("date")?.extract()?;
    let offset: Option<TimeDelta> = value.call_method0("utcoffset")?.extract()?;
    let (local, nanos) =
        (date.and_time(value.call_method0("time")?.extract()?), nanoseconds(value, "nanosecond")?);
    let (time, zone) =
        ((local - offset.unwrap_or_default() + nanos).and_utc(), offset.map(|_| "UTC".into()));
    Ok(match time.timestamp_nanos_opt().filter(|_| !nanos.is_zero()) {
        Some(nanos) => ScalarValue::TimestampNanosecond(Some(nanos), zone),
        None => ScalarValue::TimestampMicrosecond(Some(time.timestamp_micros()), zone),
    })
}

/// Whole days are calendar days, as they are in Python's own arithmetic.
fn interval(value: &Bound<PyAny>) -> PyResult<ScalarValue> {
    let part = |name: &str| value.getattr(name)?.extract::<i64>();
    let length = TimeDelta::days(part("days")?)
        + TimeDelta::seconds(part("seconds")?)
        + TimeDelta::microseconds(part("microseconds")?)
        + nanoseconds(value, "nanoseconds")?;
    let rest = (length - TimeDelta::days(length.num_days())).num_nanoseconds().unwrap_or(0);
    let parts = IntervalMonthDayNano::new(0, length.num_days() as i32, rest);
    Ok(ScalarValue::IntervalMonthDayNano(Some(parts)))
}

fn decimal(value: &Bound<PyAny>) -> PyResult<ScalarValue> {
    let exact = value.py().import("decimal")?.getattr("Decimal")?.call1((value,))?;
    let text: String = exact.call_method1("__format__", ("f",))?.extract()?;
    let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
    let digits = whole.trim_start_matches(['-', '0']).len() + fraction.len();
    match format!("{whole}{fraction}").parse() {
        Ok(unscaled) if digits <= 38 => {
            Ok(ScalarValue::Decimal128(Some(unscaled), digits.max(1) as u8, fraction.len() as i8))
        }
        _ => Err(refused(value, "is no decimal of up to 38 digits: round it, or pass a float")),
    }
}

fn list(value: &Bound<PyAny>) -> PyResult<ScalarValue> {
    let items = value.try_iter()?.map(|item| convert(&item?)).collect::<PyResult<Vec<_>>>()?;
    let mut types: Vec<_> = items.iter().map(ScalarValue::data_type).collect();
    types.retain(|it| !it.is_null());
    types.dedup();
    let common = match types.as_slice() {
        [] => Some(DataType::Null),
        [only] => Some(only.clone()),
        several if several.iter().all(DataType::is_numeric) => type_union_resolution(several),
        several if several.iter().all(DataType::is_temporal) => type_union_resolution(several),
        _ => None,
    };
    let common = common.ok_or_else(|| refused(value, "mixes types: give its items one"))?;
    let items = items.iter().map(|item| item.cast_to(&common)).collect::<Result<Vec<_>>>();
    Ok(ScalarValue::List(ScalarValue::new_list_nullable(&items.map_err(to_python)?, &common)))
}
