//! Arrow's values as Python's, for a user who has no other library.

use arrow::array::timezone::Tz;
use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::*;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use chrono::{DateTime, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList, PyTzInfo};

use crate::errors::{DataError, from_arrow};

type Values<'py> = PyResult<Vec<Bound<'py, PyAny>>>;

/// One object for each of the array's rows.
pub fn python_values<'py>(py: Python<'py>, array: &ArrayRef) -> Values<'py> {
    use DataType::*;
    let cast_to = |wanted: &DataType| cast(array, wanted).map_err(from_arrow);
    let via = |wanted: &DataType| python_values(py, &cast_to(wanted)?);
    let nulls = array.logical_nulls();
    let each = |value: &dyn Fn(usize) -> PyResult<Bound<'py, PyAny>>| -> Values<'py> {
        let is_null = |row| nulls.as_ref().is_some_and(|it| it.is_null(row));
        (0..array.len())
            .map(|row| if is_null(row) { Ok(py.None().into_bound(py)) } else { value(row) })
            .collect()
    };
    let text = |row: usize| {
        let options = FormatOptions::default();
        ArrayFormatter::try_new(array, &options)
            .and_then(|it| it.value(row).try_to_string())
            .map_err(from_arrow)
    };
    match array.data_type() {
        Boolean => each(&|row| array.as_boolean().value(row).into_bound_py_any(py)),
        Int64 => each(&|row| array.as_primitive::<Int64Type>().value(row).into_bound_py_any(py)),
        UInt64 => each(&|row| array.as_primitive::<UInt64Type>().value(row).into_bound_py_any(py)),
        Float64 => {
            each(&|row| array.as_primitive::<Float64Type>().value(row).into_bound_py_any(py))
        }
        Utf8View => each(&|row| array.as_string_view().value(row).into_bound_py_any(py)),
        LargeBinary => each(&|row| array.as_binary::<i64>().value(row).into_bound_py_any(py)),
        Int8 | Int16 | Int32 | UInt8 | UInt16 | UInt32 => via(&Int64),
        Float16 | Float32 => via(&Float64),
        Utf8 | LargeUtf8 => via(&Utf8View),
        Binary | BinaryView | FixedSizeBinary(_) => via(&LargeBinary),
        Dictionary(_, values) => via(values),
        RunEndEncoded(_, values) => via(values.data_type()),
        Decimal32(..) | Decimal64(..) | Decimal128(..) | Decimal256(..) => {
            let decimal = py.import("decimal")?.getattr("Decimal")?;
            each(&|row| decimal.call1((text(row)?,)))
        }
        Date32 => each(&|row| date(py, array.as_primitive::<Date32Type>().value(row))),
        Date64 => via(&Date32),
        Timestamp(unit, zone) => {
            let (ticks, zone) =
                (cast_to(&Int64)?, zone.as_deref().map(|it| tzinfo(py, it)).transpose()?);
            each(&|row| {
                datetime(py, ticks.as_primitive::<Int64Type>().value(row), *unit, zone.as_ref())
            })
        }
        Time64(TimeUnit::Nanosecond) => each(&|row| {
            let nanos = array.as_primitive::<Time64NanosecondType>().value(row);
            (NaiveTime::MIN + TimeDelta::nanoseconds(nanos)).into_bound_py_any(py)
        }),
        Time32(_) | Time64(_) => via(&Time64(TimeUnit::Nanosecond)),
        Duration(unit) => {
            let ticks = cast_to(&Int64)?;
            each(&|row| {
                in_range(
                    py,
                    length(ticks.as_primitive::<Int64Type>().value(row), *unit),
                    "a duration",
                )
            })
        }
        Interval(IntervalUnit::MonthDayNano) => each(&|row| {
            match array.as_primitive::<IntervalMonthDayNanoType>().value(row) {
                IntervalMonthDayNano { months: 0, days, nanoseconds } => {
                    let length = TimeDelta::days(days.into()) + TimeDelta::nanoseconds(nanoseconds);
                    in_range(py, Some(length), "an interval")
                }
                // A month has no length in days.
                _ => text(row)?.into_bound_py_any(py),
            }
        }),
        Interval(_) => via(&Interval(IntervalUnit::MonthDayNano)),
        LargeList(_) => each(&|row| {
            PyList::new(py, python_values(py, &array.as_list::<i64>().value(row))?)
                .map(Bound::into_any)
        }),
        List(item) | FixedSizeList(item, _) | ListView(item) | LargeListView(item) => {
            via(&LargeList(item.clone()))
        }
        Struct(fields) => {
            let columns = array.as_struct().columns().iter().map(|it| python_values(py, it));
            let columns = columns.collect::<PyResult<Vec<_>>>()?;
            each(&|row| {
                dict(py, fields.iter().zip(&columns).map(|(field, it)| (field.name(), &it[row])))
            })
        }
        Map(..) => each(&|row| {
            let entries = array.as_map().value(row);
            let (keys, values) =
                (python_values(py, entries.column(0))?, python_values(py, entries.column(1))?);
            dict(py, keys.into_iter().zip(values))
        }),
        Union(..) => each(&|row| Ok(python_values(py, &array.as_union().value(row))?.remove(0))),
        Null => Ok(vec![py.None().into_bound(py); array.len()]),
    }
}

fn dict<'py>(
    py: Python<'py>,
    items: impl Iterator<Item = (impl IntoPyObject<'py>, impl IntoPyObject<'py>)>,
) -> PyResult<Bound<'py, PyAny>> {
    let dict = PyDict::new(py);
    for (key, value) in items {
        dict.set_item(key, value)?;
    }
    Ok(dict.into_any())
}

fn in_range<'py>(
    py: Python<'py>,
    value: Option<impl IntoPyObject<'py>>,
    what: &str,
) -> PyResult<Bound<'py, PyAny>> {
    value.and_then(|it| it.into_bound_py_any(py).ok()).ok_or_else(|| {
        DataError::new_err(format!(
            "{what} in the result is beyond what Python's datetime module holds: cast its column to text, or use to_arrow()"
        ))
    })
}

fn length(ticks: i64, unit: TimeUnit) -> Option<TimeDelta> {
    match unit {
        TimeUnit::Second => TimeDelta::try_seconds(ticks),
        TimeUnit::Millisecond => TimeDelta::try_milliseconds(ticks),
        TimeUnit::Microsecond => Some(TimeDelta::microseconds(ticks)),
        TimeUnit::Nanosecond => Some(TimeDelta::nanoseconds(ticks)),
    }
}

/// The `min` or `max` of a class of the `datetime` module, which stands for an infinite time.
fn extreme<'py>(py: Python<'py>, class: &str, is_max: bool) -> PyResult<Bound<'py, PyAny>> {
    py.import("datetime")?.getattr(class)?.getattr(if is_max { "max" } else { "min" })
}

fn date(py: Python<'_>, days: i32) -> PyResult<Bound<'_, PyAny>> {
    match days.unsigned_abs() >= i32::MAX as u32 {
        true => extreme(py, "date", days > 0),
        false => in_range(
            py,
            NaiveDate::default().checked_add_signed(TimeDelta::days(days.into())),
            "a date",
        ),
    }
}

fn datetime<'py>(
    py: Python<'py>,
    ticks: i64,
    unit: TimeUnit,
    zone: Option<&Bound<'py, PyTzInfo>>,
) -> PyResult<Bound<'py, PyAny>> {
    let naive = match ticks.unsigned_abs() >= i64::MAX as u64 && unit != TimeUnit::Nanosecond {
        true => extreme(py, "datetime", ticks > 0)?,
        false => {
            let epoch: NaiveDateTime = DateTime::UNIX_EPOCH.naive_utc();
            in_range(
                py,
                length(ticks, unit).and_then(|it| epoch.checked_add_signed(it)),
                "a timestamp",
            )?
        }
    };
    let Some(zone) = zone else { return Ok(naive) };
    let keywords = PyDict::new(py);
    keywords.set_item("tzinfo", PyTzInfo::utc(py)?)?;
    let utc = naive.call_method("replace", (), Some(&keywords))?;
    // East of Greenwich, the end of 9999 is a year that Python lacks.
    Ok(utc.call_method1("astimezone", (zone,)).unwrap_or(utc))
}

fn tzinfo<'py>(py: Python<'py>, zone: &str) -> PyResult<Bound<'py, PyTzInfo>> {
    use chrono::{Offset, TimeZone};
    if zone != "UTC"
        && let Ok(named) = PyTzInfo::timezone(py, zone)
    {
        return Ok(named);
    }
    // An offset, or a zone that this Python has no rules for. The instant is right in either case.
    let known: Tz = zone.parse().map_err(from_arrow)?;
    let offset: FixedOffset = known.offset_from_utc_datetime(&NaiveDateTime::default()).fix();
    offset.into_pyobject(py)
}
