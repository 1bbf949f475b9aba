//! Reads a time that a user has given.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{Result, ScalarValue, plan_datafusion_err, plan_err};
use datafusion_bitemporal_index::{OPEN, Tick};

use super::{DATE_FORMAT_HINT, Moment, TimeType, Zone};

impl TimeType {
    /// The tick that holds `value`, which was given for the argument or option `name`. A value
    /// that names no zone is in `zone`.
    pub fn tick_of(&self, name: &str, value: &ScalarValue, zone: &Zone) -> Result<Tick> {
        let wrong = || {
            let wanted = if self.is_number() {
                "an integer"
            } else {
                "a date or timestamp, such as '2024-01-31'"
            };
            plan_datafusion_err!(
                "{name} must be {wanted}, because that axis holds {}, but it is {}{}",
                self.data_type(),
                describe(value),
                self.calendar_hint(value)
            )
        };
        let tick = if self.is_number() {
            Tick::try_from(whole_number(value).ok_or_else(wrong)?).ok()
        } else if let Some(Some(text)) = value.try_as_str() {
            self.tick_at(Moment::read(text.trim(), None).ok_or_else(wrong)?, zone)
        } else {
            let source = Self::new(&value.data_type())?
                .filter(|time| !time.is_number())
                .ok_or_else(wrong)?;
            self.convert(source.ticks(&value.to_array()?)?.value(0), &source, zone)
        };
        match tick.filter(|&tick| self.edges().contains(tick)) {
            Some(tick) => Ok(tick),
            None => plan_err!(
                "{name} is {}, which is outside the range of {}: give a time from {} to {}",
                describe(value),
                self.data_type(),
                self.show(self.edges().min),
                self.show(self.edges().max)
            ),
        }
    }

    /// What to add to an error, if this type holds integers and `value` may be of the calendar.
    pub(super) fn calendar_hint(&self, value: &ScalarValue) -> String {
        match self.is_number() && !value.data_type().is_numeric() {
            true => format!(". {DATE_FORMAT_HINT}"),
            false => String::new(),
        }
    }

    /// Whether `value` had to be rounded down to give `tick`.
    pub fn rounds(&self, value: &ScalarValue, tick: Tick) -> bool {
        let micros =
            Self::new(&DataType::Timestamp(TimeUnit::Microsecond, Some(self.zone().name())));
        let Ok(Some(micros)) = micros else { return false };
        let (given, kept) =
            (micros.tick_of("", value, self.zone()).ok(), micros.convert(tick, self, self.zone()));
        given.zip(kept).is_some_and(|(given, kept)| given != kept)
    }

    /// The tick for an end of a range. Unlike in [`Self::tick_of`], `value` may lie beyond all that
    /// the type can hold.
    pub fn bound_of(&self, name: &str, value: &ScalarValue) -> Result<Tick> {
        self.tick_of(name, value, self.zone()).or_else(|error| {
            let sign = match self.is_number() {
                true => whole_number(value),
                false => Self::new(&DataType::Date32)?
                    .and_then(|days| days.tick_of(name, value, self.zone()).ok())
                    .map(i128::from),
            };
            sign.map(|sign| if sign > 0 { OPEN } else { Tick::MIN }).ok_or(error)
        })
    }
}

/// An integer, or a number or string that spells one.
pub fn whole_number(value: &ScalarValue) -> Option<i128> {
    match value {
        ScalarValue::Float64(Some(float)) if float.fract() == 0.0 => Some(*float as i128),
        ScalarValue::Decimal128(whole, _, 0) => *whole,
        _ if value.data_type().is_integer() => value.to_string().parse().ok(),
        _ => value.try_as_str()??.trim().parse().ok(),
    }
}

/// A value and its type, for an error.
pub(super) fn describe(value: &ScalarValue) -> String {
    let shown =
        value.to_array().ok().and_then(|a| arrow::util::display::array_value_to_string(&a, 0).ok());
    match value.try_as_str() {
        Some(Some(text)) => format!("'{text}'"),
        _ => format!("{} ({})", shown.unwrap_or_default(), value.data_type()),
    }
}
