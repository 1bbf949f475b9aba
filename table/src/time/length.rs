//! Lengths of time: ranges and slides.

use arrow::compute::kernels::cast_utils::parse_interval_month_day_nano;
use arrow::datatypes::TimeUnit;
use datafusion::common::{Result, ScalarValue, plan_datafusion_err, plan_err};

use super::time_type::{TickUnit, nanos_in};
use super::value::describe;
use super::{NANOS_PER_DAY, TimeType, Zone, whole_number};

/// A length on one axis. Its parts never have opposite signs, and days that all last the same are
/// counted as ticks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Length {
    /// Calendar months.
    pub months: i128,
    /// Days on the wall clock.
    pub days: i128,
    /// The ticks beyond the months and days.
    pub ticks: i128,
}

impl Length {
    /// One tick.
    pub const TICK: Self = Self { months: 0, days: 0, ticks: 1 };

    /// The length's sign: -1, 0 or 1.
    pub fn signum(self) -> i128 {
        (self.months.signum() + self.days.signum() + self.ticks.signum()).signum()
    }

    /// Whether it lasts the same wherever it starts.
    pub(super) fn is_even(self) -> bool {
        self.months == 0 && self.days == 0
    }

    /// `self * times + extra`.
    pub(super) fn times_plus(self, times: i128, extra: Self) -> Option<Self> {
        let part = |own: i128, extra: i128| own.checked_mul(times)?.checked_add(extra);
        Some(Self {
            months: part(self.months, extra.months)?,
            days: part(self.days, extra.days)?,
            ticks: part(self.ticks, extra.ticks)?,
        })
    }
}

struct MeasuredLength {
    length: Length,
    is_whole: bool,
}

impl TimeType {
    /// The length given for `name`, rounded down to whole ticks. It may not be negative.
    pub fn range_of(&self, name: &str, value: &ScalarValue, zone: &Zone) -> Result<Length> {
        let MeasuredLength { length, .. } = self.measure(name, value, zone)?;
        if length.signum() < 0 {
            return plan_err!("{name} must not be negative, but it is {}", describe(value));
        }
        Ok(length)
    }

    /// The length given for `name`, which must be whole ticks.
    pub fn slide_of(&self, name: &str, value: &ScalarValue, zone: &Zone) -> Result<Length> {
        let MeasuredLength { length, is_whole } = self.measure(name, value, zone)?;
        if !is_whole {
            let unit = match self.unit {
                TickUnit::Nanos(1_000) => "microseconds",
                TickUnit::Nanos(1_000_000) => "milliseconds",
                TickUnit::Nanos(_) => "seconds",
                TickUnit::Number | TickUnit::Day => "days",
            };
            return plan_err!(
                "{name} is {}, which is finer than the axis: give a whole number of {unit}",
                describe(value)
            );
        }
        Ok(length)
    }

    fn measure(&self, name: &str, value: &ScalarValue, zone: &Zone) -> Result<MeasuredLength> {
        let wrong = |wanted: &str| {
            plan_datafusion_err!(
                "{name} must be {wanted}, because that axis holds {}, but it is {}{}",
                self.data_type(),
                describe(value),
                self.calendar_hint(value)
            )
        };
        let Some(nanos_per_tick) = self.nanos_per_tick() else {
            let ticks = whole_number(value).ok_or_else(|| wrong("an integer"))?;
            return Ok(MeasuredLength {
                length: Length { ticks, ..Length::default() },
                is_whole: true,
            });
        };
        if whole_number(value) == Some(0) {
            return Ok(MeasuredLength { length: Length::default(), is_whole: true });
        }
        let [months, mut days, mut nanos] =
            interval_parts(value).ok_or_else(|| wrong("an interval, such as INTERVAL '1 day'"))?;
        if self.unit == TickUnit::Day || zone.is_fixed() {
            (days, nanos) = (0, nanos + days * NANOS_PER_DAY);
        }
        let parts = [months, days, nanos];
        if parts.iter().any(|&part| part < 0) && parts.iter().any(|&part| part > 0) {
            return plan_err!(
                "{name} is {}, which goes both forward and backward: give all its parts one sign",
                describe(value)
            );
        }
        let length = Length { months, days, ticks: nanos.div_euclid(nanos_per_tick) };
        Ok(MeasuredLength { length, is_whole: nanos % nanos_per_tick == 0 })
    }
}

/// Arrow knows no quarters.
fn with_quarters_as_months(text: &str) -> String {
    let mut words: Vec<_> = text.split_whitespace().map(str::to_lowercase).collect();
    for unit in 1..words.len() {
        if let ("quarter" | "quarters", Ok(count)) = (&*words[unit], words[unit - 1].parse::<i32>())
        {
            words[unit - 1] = (i64::from(count) * 3).to_string();
            words[unit] = "months".to_owned();
        }
    }
    words.join(" ")
}

/// Months, days and nanoseconds.
fn interval_parts(value: &ScalarValue) -> Option<[i128; 3]> {
    let duration = |count: &Option<i64>, unit| Some([0, 0, i128::from((*count)?) * nanos_in(unit)]);
    let interval = match value {
        ScalarValue::DurationSecond(count) => return duration(count, TimeUnit::Second),
        ScalarValue::DurationMillisecond(count) => return duration(count, TimeUnit::Millisecond),
        ScalarValue::DurationMicrosecond(count) => return duration(count, TimeUnit::Microsecond),
        ScalarValue::DurationNanosecond(count) => return duration(count, TimeUnit::Nanosecond),
        ScalarValue::IntervalYearMonth(months) => return Some([(*months)?.into(), 0, 0]),
        ScalarValue::IntervalDayTime(Some(interval)) => {
            return Some([0, interval.days.into(), i128::from(interval.milliseconds) * 1_000_000]);
        }
        ScalarValue::IntervalMonthDayNano(interval) => (*interval)?,
        // Arrow reads a number with no unit as months, which nobody means.
        _ => value
            .try_as_str()?
            .map(str::trim)
            .filter(|text| text.ends_with(char::is_alphabetic))
            .and_then(|text| parse_interval_month_day_nano(&with_quarters_as_months(text)).ok())?,
    };
    Some([interval.months.into(), interval.days.into(), interval.nanoseconds.into()])
}
