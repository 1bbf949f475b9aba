//! Inclusive ends that are written as timestamps, but name whole days.

use chrono::{NaiveTime, Timelike};
use datafusion_bitemporal_index::Tick;

use super::TimeType;

impl TimeType {
    /// The first tick of the day that is `days_later` than the one that holds `tick`.
    pub fn start_of_day(&self, tick: Tick, days_later: i64) -> Option<Tick> {
        let day = self.wall_clock(tick, self.zone())?.date();
        let day = day.checked_add_signed(chrono::TimeDelta::try_days(days_later)?)?;
        self.tick_at_wall_clock(day.and_time(NaiveTime::MIN), self.zone())
    }

    /// Whether `tick` is the first of its day.
    pub fn is_midnight(&self, tick: Tick) -> bool {
        self.start_of_day(tick, 0) == Some(tick)
    }

    /// Whether the wall clock shows 23:59:59 at `tick`.
    pub fn is_last_second(&self, tick: Tick) -> bool {
        let local = self.wall_clock(tick, self.zone());
        local.is_some_and(|local| local.num_seconds_from_midnight() == 86_399)
    }

    /// The first tick that an inclusive `end` of this type does not cover.
    pub fn after(&self, end: Tick) -> Option<Tick> {
        if self.names_days() { self.start_of_day(end, 1) } else { end.checked_add(1) }
    }
}
