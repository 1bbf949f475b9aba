//! A chunk's dates and times, until the whole column has decided their type.

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, TimeUnit};
use chrono::{Datelike, NaiveDateTime, NaiveTime, Timelike};
use datafusion::common::{Result, exec_datafusion_err, internal_datafusion_err};
use datafusion_bitemporal_table::{Moment, TimeType, Zone};

/// Each time unit with its nanoseconds, to tell which is fine enough.
const UNITS: [(TimeUnit, u32); 4] = [
    (TimeUnit::Second, 1_000_000_000),
    (TimeUnit::Millisecond, 1_000_000),
    (TimeUnit::Microsecond, 1_000),
    (TimeUnit::Nanosecond, 1),
];

pub(super) struct ParsedTimes {
    moments: Vec<Option<Moment>>,
    summary: TimeFormats,
    /// An end at pandas' `Timestamp.max`, if one was made NULL.
    last_of_nanoseconds: Option<NaiveDateTime>,
}

#[derive(Clone, Copy, Default)]
struct TimeFormats {
    has_time: bool,
    has_offset: bool,
    /// The place in `UNITS` of the coarsest that loses nothing.
    unit: usize,
    /// Whether a time is outside the years that nanoseconds reach.
    is_far: bool,
}

/// Whether `moment` is on 9999-12-31. That stands for "for ever", so its fractions of a second mean
/// nothing.
fn is_last_day(moment: &Moment) -> bool {
    moment.local.year() >= 9999 && (moment.local.year(), moment.local.ordinal()) >= (9999, 365)
}

/// pandas' `Timestamp.max`: the last second that nanoseconds reach.
fn is_last_of_nanoseconds(moment: &Moment) -> bool {
    moment.local.year() == 2262 && moment.local.and_utc().timestamp() == i64::MAX / 1_000_000_000
}

impl ParsedTimes {
    pub fn new(mut moments: Vec<Option<Moment>>, is_end: bool) -> Self {
        let mut last_of_nanoseconds = None;
        for moment in moments.iter_mut().filter(|_| is_end) {
            let taken = moment.take_if(|moment| is_last_of_nanoseconds(moment));
            last_of_nanoseconds = last_of_nanoseconds.or(taken.map(|moment| moment.local));
        }
        let mut summary = TimeFormats::default();
        for moment in moments.iter().flatten() {
            summary.has_time |= moment.has_time;
            summary.has_offset |= moment.offset.is_some();
            let is_open = is_end && is_last_day(moment);
            summary.is_far |= !(is_open || (1678..2262).contains(&moment.local.year()));
            while moment.local.nanosecond() % UNITS[summary.unit].1 != 0 && !is_last_day(moment) {
                summary.unit += 1;
            }
        }
        Self { moments, summary, last_of_nanoseconds }
    }

    /// One of these ends that is NULL in a column of `data_type`.
    pub fn end_made_null(&self, data_type: &DataType) -> Option<NaiveDateTime> {
        let is_nanoseconds = matches!(data_type, DataType::Timestamp(TimeUnit::Nanosecond, _));
        let moments = self.moments.iter().flatten().take_while(|_| is_nanoseconds);
        self.last_of_nanoseconds.or_else(|| Some(moments.copied().find(is_last_day)?.local))
    }

    pub fn is_far(&self) -> bool {
        self.summary.is_far
    }

    /// Whether they are all dates, as an export that gives every date a time writes them.
    pub fn are_midnights(&self) -> bool {
        let is_date = |it: &Moment| it.offset.is_none() && it.local.time() == NaiveTime::MIN;
        self.moments.iter().flatten().all(|moment| is_date(moment) || is_last_day(moment))
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.moments.as_slice())
    }

    /// Dates, or timestamps in the coarsest unit that holds every chunk's values. A period's two
    /// columns are cut to microseconds together, so that versions still touch.
    pub fn data_type<'a>(
        name: &str,
        chunks: impl Iterator<Item = &'a Self>,
        zone: Option<&Zone>,
        partner_is_far: bool,
    ) -> DataType {
        let mut all =
            chunks.fold(TimeFormats::default(), |all, Self { summary, .. }| TimeFormats {
                has_time: all.has_time || summary.has_time,
                has_offset: all.has_offset || summary.has_offset,
                unit: all.unit.max(summary.unit),
                is_far: all.is_far || summary.is_far,
            });
        if !all.has_time {
            return DataType::Date32;
        }
        if (all.is_far || partner_is_far) && UNITS[all.unit].0 == TimeUnit::Nanosecond {
            log::warn!(
                "column \"{name}\" is cut to microseconds, because nanoseconds reach only from 1678 to 2261"
            );
            all.unit -= 1;
        }
        DataType::Timestamp(
            UNITS[all.unit].0,
            zone.map(Zone::name).or_else(|| all.has_offset.then(|| Zone::default().name())),
        )
    }

    /// An array of a date or timestamp type. An open end that the type cannot hold becomes NULL.
    pub fn array(&self, name: &str, data_type: &DataType, is_end: bool) -> Result<ArrayRef> {
        let time = TimeType::new(data_type)?
            .ok_or_else(|| internal_datafusion_err!("{data_type} holds no times"))?;
        let is_date = !matches!(data_type, DataType::Timestamp(..));
        let tick = |moment: &Moment| {
            // A date is the one that is written, and an offset could move the last day into the year 10000.
            let offset = moment.offset.filter(|_| !is_date && !is_last_day(moment));
            match time.tick_at(Moment { offset, ..*moment }, time.zone()) {
                None if !(is_end && is_last_day(moment)) => Err(exec_datafusion_err!(
                    "{} in column \"{name}\" does not fit {data_type}: declare it as TIMESTAMP(6)",
                    moment.local
                )),
                tick => Ok(tick),
            }
        };
        let ticks = self.moments.iter().map(|moment| moment.as_ref().map_or(Ok(None), tick));
        time.array(ticks.collect::<Result<_>>()?)
    }
}
