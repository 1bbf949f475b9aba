//! A line of text as a time and as a length on each kind of axis. A second line is a `date_format`.
#![no_main]

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion_bitemporal_table::{DateFormat, DateOrder, Moment, TimeType};

libfuzzer_sys::fuzz_target!(|input: &str| {
    let (text, pattern) = input.split_once('\n').unwrap_or((input, "%d/%m/%y"));
    let text = text.trim();
    let moments = [
        Moment::read(text, Some(DateOrder::DayFirst)),
        Moment::read(text, Some(DateOrder::MonthFirst)),
        DateFormat::new(pattern).ok().and_then(|format| format.read(text)),
    ];
    for data_type in [
        DataType::Int16,
        DataType::Date32,
        DataType::Date64,
        DataType::Timestamp(TimeUnit::Second, Some("America/Denver".into())),
        DataType::Timestamp(TimeUnit::Nanosecond, Some("+14:00".into())),
    ] {
        let (axis, value) = (TimeType::new(&data_type).unwrap().unwrap(), ScalarValue::from(text));
        moments.iter().flatten().for_each(|moment| _ = moment.instant(axis.zone()));
        let _ = axis.tick_of("start", &value, axis.zone()).map(|tick| axis.show(tick));
        let _ = axis.bound_of("bound", &value);
        let _ = axis.slide_of("slide", &value, axis.zone());
    }
});
