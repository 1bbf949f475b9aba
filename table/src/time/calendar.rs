//! Windows whose edges move by months, or by days of uneven length.

use std::ops::Range;
use std::sync::Arc;

use chrono::{Datelike, Months, TimeDelta};
use datafusion_bitemporal_index::{EvenTrack, OPEN, Tick, Track, Window, first_where};

use super::{Length, NANOS_PER_DAY, NANOS_PER_SECOND, TimeType, Zone};

/// Month ends and clock changes set an end back by less than this.
const LONGEST_SETBACK: i128 = 5 * NANOS_PER_DAY;
/// No zone's clocks change by less, so a window's length cannot change and change back within it.
const SHORTEST_CLOCK_CHANGE: i128 = 15 * 60 * NANOS_PER_SECOND;

impl TimeType {
    /// `tick` moved by `length`: months and days on the wall clock in `zone`, then the rest.
    pub fn add(&self, tick: Tick, length: Length, zone: &Zone) -> Option<Tick> {
        let mut moved = tick;
        if !length.is_even() {
            let local = self.wall_clock(tick, zone)?;
            let months = Months::new(length.months.unsigned_abs().try_into().ok()?);
            let local = match length.months {
                ..0 => local.checked_sub_months(months)?,
                _ => local.checked_add_months(months)?,
            };
            let days = TimeDelta::try_days(length.days.try_into().ok()?)?;
            moved = self.tick_at_wall_clock(local.checked_add_signed(days)?, zone)?;
        }
        let moved = Tick::try_from(length.ticks.checked_add(moved.into())?).ok()?;
        self.edges().contains(moved).then_some(moved)
    }

    /// The first instant that no longer sees a period ending at `end`, when it looks back by `range`.
    pub fn seen_until(&self, end: Tick, range: Length) -> Tick {
        let Some(later) = self.add(end, range, self.zone()).filter(|_| end != OPEN) else {
            return OPEN;
        };
        let is_past = |ahead: u64| {
            let back = later
                .checked_add_unsigned(ahead)
                .and_then(|it| self.subtract(it, range, self.zone()));
            back.is_none_or(|back| back >= end)
        };
        // A month after 30 January is the end of February, which still looks back to the 28th or 29th.
        match self.nanos_per_tick().filter(|_| !range.is_even() && !is_past(0)) {
            Some(nanos) => later
                .saturating_add_unsigned(first_where(0..(LONGEST_SETBACK / nanos) as u64, is_past)),
            None => later,
        }
    }

    /// `tick` moved back by `length`.
    pub fn subtract(&self, tick: Tick, length: Length, zone: &Zone) -> Option<Tick> {
        self.add(tick, length.times_plus(-1, Length::default())?, zone)
    }

    fn is_month_end(&self, tick: Tick, zone: &Zone) -> bool {
        self.wall_clock(tick, zone).is_some_and(|it| it.day() == u32::from(it.num_days_in_month()))
    }

    /// As [`add`](Self::add), but whole months from a month's last day lead to a last day.
    fn add_keeping_month_end(&self, tick: Tick, length: Length, zone: &Zone) -> Option<Tick> {
        if length.months == 0 || !self.is_month_end(tick, zone) {
            return self.add(tick, length, zone);
        }
        let today = self.wall_clock(tick, zone)?.date();
        let month = i128::from(today.year()) * 12 + i128::from(today.month0()) + length.months;
        let (year, month) = (month.div_euclid(12).try_into().ok()?, month.rem_euclid(12) as u32);
        let last = chrono::NaiveDate::from_ymd_opt(year, month + 1, 1)?.num_days_in_month();
        let missing = u32::from(last).saturating_sub(today.day());
        self.add(tick, Length { days: length.days + i128::from(missing), ..length }, zone)
    }

    /// The windows that begin as `[start, start + range]`, and whose start and end move by `slides`.
    pub fn track(
        &self,
        start: Tick,
        range: Length,
        slides: [Length; 2],
        zone: &Zone,
        month_end: bool,
    ) -> Arc<dyn Track> {
        let [start_slide, end_slide] = slides;
        if [range, start_slide, end_slide].iter().all(|length| length.is_even()) {
            return Arc::new(EvenTrack {
                start,
                range: range.ticks,
                start_slide: start_slide.ticks,
                end_slide: end_slide.ticks,
                axis: self.edges(),
            });
        }
        let (time, zone) = (self.clone(), zone.clone());
        Arc::new(CalendarTrack { time, zone, start, range, start_slide, end_slide, month_end })
    }
}

/// What [`TimeType::track`] gives when a length is uneven.
#[derive(Clone, Debug)]
pub struct CalendarTrack {
    /// The axis's type.
    pub time: TimeType,
    /// The zone of the calendar.
    pub zone: Zone,
    /// The first window's start.
    pub start: Tick,
    /// The first window's length.
    pub range: Length,
    /// How far a slide moves the start.
    pub start_slide: Length,
    /// How far a slide moves the end.
    pub end_slide: Length,
    /// Whether an edge that starts on a month's last day stays on last days.
    pub month_end: bool,
}

impl CalendarTrack {
    fn offset(&self, slide: Length, slides: u64, extra: Length) -> Option<Tick> {
        self.add(self.start, slide.times_plus(slides.into(), extra)?)
    }

    fn add(&self, tick: Tick, length: Length) -> Option<Tick> {
        match self.month_end {
            true => self.time.add_keeping_month_end(tick, length, &self.zone),
            false => self.time.add(tick, length, &self.zone),
        }
    }

    /// Where the end would be if it were allowed to move against its slide.
    fn free_end(&self, slides: u64) -> Option<Tick> {
        if self.month_end && (self.end_slide.months != 0 || self.end_slide.signum() == 0) {
            let first = self.add(self.start, self.range)?;
            if self.time.is_month_end(first, &self.zone) {
                return self
                    .add(first, self.end_slide.times_plus(slides.into(), Length::default())?);
            }
        }
        if self.end_slide.months != 0 {
            return self.offset(self.end_slide, slides, self.range);
        }
        let base = self.offset(self.end_slide, slides, Length::default())?;
        self.time.add(base, self.range, &self.zone)
    }

    fn further(&self, a: Tick, b: Tick) -> Tick {
        if self.end_slide.signum() < 0 { a.min(b) } else { a.max(b) }
    }

    /// The furthest that the end has come, which is where it waits for the calendar to catch up.
    fn end(&self, slides: u64) -> Option<Tick> {
        let nanos = self.time.nanos_per_tick()?;
        let pace = (self.end_slide.days * NANOS_PER_DAY + self.end_slide.ticks * nanos).abs();
        if pace == 0 || self.end_slide.months != 0 || self.range.is_even() {
            return self.free_end(slides);
        }
        let lookback = u64::try_from(LONGEST_SETBACK / pace + 1).ok()?;
        self.furthest(slides.saturating_sub(lookback), slides, pace)
    }

    /// Halves `first..=last` until the end moves evenly, so that tiny slides are not visited one by one.
    fn furthest(&self, first: u64, last: u64, pace: i128) -> Option<Tick> {
        let (from, to) = (self.free_end(first)?, self.free_end(last)?);
        let slides = i128::from(last - first);
        let moved_evenly = i128::from(to) - i128::from(from) == slides * self.end_slide.ticks;
        if slides <= 1 || (moved_evenly && slides * pace < SHORTEST_CLOCK_CHANGE) {
            return Some(self.further(from, to));
        }
        let middle = first + (last - first) / 2;
        Some(self.further(self.furthest(first, middle, pace)?, self.furthest(middle, last, pace)?))
    }
}

impl Track for CalendarTrack {
    fn window(&self, slides: u64) -> Option<Window> {
        let start = self.offset(self.start_slide, slides, Length::default())?;
        Some(Window { start, end: self.end(slides)? })
    }

    fn windows(&self, slides: Range<u64>) -> Vec<Window> {
        let Some(mut end) = self.end(slides.start) else { return Vec::new() };
        let window = |made: u64| {
            end = self.further(end, self.free_end(made)?);
            Some(Window { start: self.offset(self.start_slide, made, Length::default())?, end })
        };
        slides.map_while(window).collect()
    }
}

#[cfg(test)]
mod tests {
    use arrow::datatypes::{DataType, TimeUnit};
    use datafusion::common::ScalarValue;

    use super::*;

    #[test]
    fn an_end_waits_in_the_same_place_however_it_is_reached() {
        let data_type = DataType::Timestamp(TimeUnit::Second, Some("America/Denver".into()));
        let time = TimeType::new(&data_type).unwrap().unwrap();
        let zone = time.zone();
        for (start, range, slide) in [
            ("2023-01-27", "1 month", "7 hours"),
            ("2023-02-02", "1 month", "-5 hours"),
            ("2024-03-09 01:00:00", "1 day", "4 minutes"),
            ("2024-11-03 00:30:00", "1 day", "4 minutes"),
        ] {
            let start = time.tick_of("start", &ScalarValue::from(start), zone).unwrap();
            let [range, slide] =
                [range, slide].map(|text| time.slide_of("length", &text.into(), zone).unwrap());
            let track = time.track(start, range, [slide; 2], zone, false);
            let walked = track.windows(0..50);
            let jumped: Vec<_> = (0..50).map(|slides| track.window(slides).unwrap()).collect();
            assert_eq!(walked, jumped);
            let moves = || walked.windows(2).map(|pair| (pair[1].end - pair[0].end).signum());
            assert!(moves().all(|direction| i128::from(direction) != -slide.signum()));
            assert!(moves().any(|direction| direction == 0), "the case should make the end wait");
        }
    }
}
