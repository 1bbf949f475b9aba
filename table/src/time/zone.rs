//! Time zones, and the wall clock in them.

use std::str::FromStr;
use std::sync::Arc;

use arrow::array::timezone::Tz;
use chrono::{DateTime, NaiveDateTime, Offset, TimeDelta, TimeZone};
use datafusion::common::{DataFusionError, plan_datafusion_err};

use super::NANOS_PER_SECOND;

/// A named time zone or a fixed offset.
#[derive(Clone, Debug, Default)]
pub struct Zone(Option<NamedZone>);

#[derive(Clone, Debug)]
struct NamedZone {
    name: Arc<str>,
    rules: Tz,
}

impl FromStr for Zone {
    type Err = DataFusionError;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let rules = name.parse().map_err(|_| {
            plan_datafusion_err!(
                "time_zone '{name}' is not a known zone: use a name such as 'America/Denver' or an offset such as '+02:00'"
            )
        })?;
        Ok(Self(Some(NamedZone { name: name.into(), rules })))
    }
}

impl Zone {
    /// The zone as Arrow spells it.
    pub fn name(&self) -> Arc<str> {
        self.0.as_ref().map_or_else(|| "+00:00".into(), |zone| Arc::clone(&zone.name))
    }

    /// Whether this is UTC only because no zone was named.
    pub fn is_default(&self) -> bool {
        self.0.is_none()
    }

    /// Whether every day lasts 24 hours.
    pub(super) fn is_fixed(&self) -> bool {
        self.0.as_ref().is_none_or(|zone| zone.name.starts_with(['+', '-']) || &*zone.name == "UTC")
    }

    /// The wall clock at an instant, given in nanoseconds since 1970.
    pub(super) fn wall_clock(&self, nanos: i128) -> Option<NaiveDateTime> {
        let utc = from_nanos(nanos)?;
        match &self.0 {
            Some(zone) => utc.checked_add_offset(zone.rules.offset_from_utc_datetime(&utc).fix()),
            None => Some(utc),
        }
    }

    /// The instant at which the wall clock shows `local`. A time that is skipped moves forward by
    /// the gap, and one that happens twice is the earlier.
    pub fn instant(&self, local: NaiveDateTime) -> Option<i128> {
        let Some(NamedZone { rules, .. }) = &self.0 else { return Some(to_nanos(local)) };
        let offset = match rules.offset_from_local_datetime(&local).earliest() {
            Some(offset) => offset,
            None => rules.offset_from_utc_datetime(&local.checked_sub_signed(TimeDelta::days(1))?),
        };
        local.checked_sub_offset(offset.fix()).map(to_nanos)
    }
}

pub(super) fn from_nanos(nanos: i128) -> Option<NaiveDateTime> {
    let seconds = i64::try_from(nanos.div_euclid(NANOS_PER_SECOND)).ok()?;
    let time = DateTime::from_timestamp(seconds, nanos.rem_euclid(NANOS_PER_SECOND) as u32)?;
    Some(time.naive_utc())
}

pub(super) fn to_nanos(time: NaiveDateTime) -> i128 {
    let time = time.and_utc();
    i128::from(time.timestamp()) * NANOS_PER_SECOND + i128::from(time.timestamp_subsec_nanos())
}
