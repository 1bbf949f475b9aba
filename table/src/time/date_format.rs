//! A user's `date_format`: a strftime pattern, or the name of a way to count time.

use std::borrow::Cow;
use std::fmt::Write;

use arrow::datatypes::{DataType, TimeUnit};
use chrono::format::{Item, Numeric, Parsed, StrftimeItems, parse_and_remainder};
use chrono::{DateTime, Datelike, FixedOffset, Months, NaiveDate, TimeDelta};
use datafusion::common::{Result, config_datafusion_err};

use super::text::{Pattern, with_clock, with_offset};
use super::time_type::nanos_in;
use super::zone::from_nanos;
use super::{Moment, Zone};

const MILLIS_PER_DAY: f64 = 86_400_000.0;
/// 2001-02-03T04:05:06Z, at which a pattern is written out to see what it shows.
const SAMPLE_SECONDS: i64 = 981_173_106;

/// How a user's dates are written.
#[derive(Clone, Debug)]
pub struct DateFormat(DateFormatKind);

#[derive(Clone, Debug)]
enum DateFormatKind {
    Pattern {
        items: Pattern,
        /// How long its dates are, if they have nothing but digits.
        digits: Option<usize>,
    },
    /// Units since 1970 began, in UTC.
    Epoch(TimeUnit),
    /// Days, with the time of day as a fraction, as in a spreadsheet's serial numbers.
    Serial { first_year: i32 },
}

impl DateFormat {
    /// Checks `format`.
    pub fn new(format: &str) -> Result<Self> {
        Ok(Self(match format.to_lowercase().as_str() {
            _ if format == "%s" => DateFormatKind::Epoch(TimeUnit::Second),
            "epoch_s" => DateFormatKind::Epoch(TimeUnit::Second),
            "epoch_ms" => DateFormatKind::Epoch(TimeUnit::Millisecond),
            "epoch_us" => DateFormatKind::Epoch(TimeUnit::Microsecond),
            "epoch_ns" => DateFormatKind::Epoch(TimeUnit::Nanosecond),
            "excel" => DateFormatKind::Serial { first_year: 1900 },
            "excel_1904" => DateFormatKind::Serial { first_year: 1904 },
            "epoch_days" => DateFormatKind::Serial { first_year: 1970 },
            _ => {
                let items = StrftimeItems::new(format).parse_to_owned().ok();
                let items = items.filter(|_| format.contains('%')).ok_or_else(|| {
                    config_datafusion_err!(
                        "date_format '{format}' is not a strftime pattern such as '%d/%m/%Y', \
                         nor one of excel, excel_1904, epoch_days, epoch_s, epoch_ms, epoch_us and epoch_ns"
                    )
                })?;
                let digits =
                    sample(&items, 0, 0).filter(|text| is_digits(text)).map(|text| text.len());
                DateFormatKind::Pattern { items, digits }
            }
        }))
    }

    /// Whether it counts time, so that nearly any number is a date in it.
    pub fn is_count(&self) -> bool {
        !matches!(self.0, DateFormatKind::Pattern { .. })
    }

    /// The type for the times in a column of `source`. `None` if that cannot hold them in this format.
    pub fn data_type(&self, source: &DataType) -> Option<DataType> {
        let utc = || Some(Zone::default().name());
        Some(match (&self.0, source) {
            (_, DataType::Dictionary(_, values)) => return self.data_type(values),
            _ if !source.is_string() && !source.is_numeric() => return None,
            (DateFormatKind::Pattern { digits: None, .. }, _) if source.is_numeric() => {
                return None;
            }
            (DateFormatKind::Pattern { items, .. }, _) => match sample(items, 0, 0) {
                shown if shown.is_none() || shown != sample(items, 0, 1) => {
                    DataType::Timestamp(TimeUnit::Microsecond, utc())
                }
                shown if shown != sample(items, 1, 0) => {
                    DataType::Timestamp(TimeUnit::Microsecond, None)
                }
                _ => DataType::Date32,
            },
            (DateFormatKind::Epoch(unit), _) if source.is_integer() => {
                DataType::Timestamp(*unit, utc())
            }
            (DateFormatKind::Epoch(unit), _) => {
                DataType::Timestamp((*unit).max(TimeUnit::Microsecond), utc())
            }
            (DateFormatKind::Serial { .. }, _) if source.is_integer() => DataType::Date32,
            (DateFormatKind::Serial { .. }, _) => DataType::Timestamp(TimeUnit::Millisecond, None),
        })
    }

    /// Reads `text`. A year, quarter or month gives its first day. A pattern for a date alone may
    /// be followed by a time of day.
    pub fn read(&self, text: &str) -> Option<Moment> {
        self.read_day(text, false)
    }

    /// Reads `text` as an inclusive end, so that a year, quarter or month gives its last day.
    pub fn read_last(&self, text: &str) -> Option<Moment> {
        self.read_day(text, true)
    }

    fn read_day(&self, text: &str, is_last: bool) -> Option<Moment> {
        match &self.0 {
            DateFormatKind::Pattern { items, digits: None } => read_pattern(items, text, is_last),
            DateFormatKind::Pattern { items, digits: Some(width) } => {
                match as_digits(text, *width, items) {
                    text if text == "99999999" => Moment::read("9999-12-31", None),
                    text => read_pattern(items, &text, is_last),
                }
            }
            DateFormatKind::Epoch(unit) => read_epoch(text, *unit),
            DateFormatKind::Serial { first_year } => read_serial(text, *first_year),
        }
    }
}

/// A sample time in a pattern, with its clock and its offset moved on by some hours.
fn sample(items: &Pattern, clock: i64, offset: i32) -> Option<String> {
    let local = DateTime::from_timestamp(SAMPLE_SECONDS + clock * 3600, 0)?.naive_utc();
    let time = local.and_local_timezone(FixedOffset::east_opt(offset * 3600)?).single()?;
    let mut text = String::new();
    write!(text, "{}", time.format_with_items(items.iter())).ok().map(|()| text)
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Undoes what being kept as a number does to a date's digits: `1022024.0` was `01022024`.
fn as_digits<'a>(text: &'a str, width: usize, items: &Pattern) -> Cow<'a, str> {
    let may_lead_with_zero = !matches!(items.first(), Some(Item::Numeric(Numeric::Year, _)));
    let whole = text.split_once('.').filter(|(_, zeros)| zeros.bytes().all(|byte| byte == b'0'));
    match whole.map_or(text, |(whole, _)| whole) {
        short if may_lead_with_zero && short.len() + 1 == width && is_digits(short) => {
            format!("0{short}").into()
        }
        whole => whole.into(),
    }
}

fn read_pattern(items: &Pattern, text: &str, is_last: bool) -> Option<Moment> {
    let mut parsed = Parsed::new();
    let rest = parse_and_remainder(&mut parsed, text, items.iter()).ok()?;
    if let Some(seconds) = parsed.timestamp().filter(|_| rest.is_empty()) {
        let local =
            DateTime::from_timestamp(seconds, parsed.nanosecond().unwrap_or(0))?.naive_utc();
        return Some(Moment { local, has_time: true, offset: Some(0), needs_order: false });
    }
    let date = if parsed.day().is_none() && parsed.ordinal().is_none() && parsed.weekday().is_none()
    {
        let (month, months) = match (parsed.month(), parsed.quarter()) {
            (Some(month), _) => (month, 1),
            (None, Some(quarter)) => (quarter * 3 - 2, 3),
            (None, None) => (1, 12),
        };
        parsed.set_month(month.into()).ok()?;
        parsed.set_day(1).ok()?;
        let first = parsed.to_naive_date().ok()?;
        if is_last { first.checked_add_months(Months::new(months))?.pred_opt()? } else { first }
    } else {
        parsed.to_naive_date().ok()?
    };
    match parsed.to_naive_time() {
        Ok(time) if rest.is_empty() => Some(Moment {
            local: date.and_time(time),
            has_time: true,
            offset: parsed.offset(),
            needs_order: false,
        }),
        Ok(time) => with_offset(date.and_time(time), rest),
        Err(_) if parsed.hour_mod_12().is_none() => with_clock(date, rest),
        Err(_) => None,
    }
}

/// A number's whole part and its fraction, both with its sign. `45,054` could be either, and is not read.
fn split_number(text: &str) -> Option<(i64, f64)> {
    let Some((whole, fraction)) = text.split_once(['.', ',']) else {
        return Some((text.parse().ok()?, 0.0));
    };
    let could_be_thousands = whole.len() <= 3 && fraction.len() == 3;
    let sign = if whole.starts_with('-') { "-" } else { "" };
    let fraction =
        (is_digits(fraction) && !could_be_thousands).then(|| format!("{sign}0.{fraction}"))?;
    Some((whole.parse().ok()?, fraction.parse().ok()?))
}

fn read_epoch(text: &str, unit: TimeUnit) -> Option<Moment> {
    let ((whole, fraction), nanos) = (split_number(text)?, nanos_in(unit));
    if whole == i64::MAX {
        return Moment::read("9999-12-31 23:59:59Z", None);
    }
    let local = from_nanos(i128::from(whole) * nanos + (fraction * nanos as f64).round() as i128)?;
    // Past that, the unit is wrong. The last day of 9999 in the west reaches into the next in UTC.
    let is_likely = local.year() >= 0 && (local.year(), local.ordinal()) <= (10_000, 1);
    is_likely.then_some(Moment { local, has_time: true, offset: Some(0), needs_order: false })
}

fn read_serial(text: &str, first_year: i32) -> Option<Moment> {
    let (days, fraction) = split_number(text)?;
    let day_zero = match days {
        _ if first_year > 1900 => NaiveDate::from_ymd_opt(first_year, 1, 1),
        // Excel counts a 29 February 1900, which there was not.
        0..=60 => NaiveDate::from_ymd_opt(1899, 12, 31),
        _ => NaiveDate::from_ymd_opt(1899, 12, 30),
    };
    // A spreadsheet's clock has milliseconds, and the digits past them are a float's noise.
    let clock = TimeDelta::try_milliseconds((fraction * MILLIS_PER_DAY).round() as i64)?;
    let day = day_zero?.checked_add_signed(TimeDelta::try_days(days)?)?;
    let local = day.and_time(Default::default()).checked_add_signed(clock)?;
    let moment = Moment { local, has_time: !clock.is_zero(), offset: None, needs_order: false };
    (0..=9999).contains(&day.year()).then_some(moment)
}
