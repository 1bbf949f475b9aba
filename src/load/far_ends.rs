//! Warns of an end that looks like a sentinel, but is not known as one.

use datafusion_bitemporal_index::{Axis, Tick};
use datafusion_bitemporal_table::Snapshot;

/// An end is shared by many rows if one in this many has it.
const MANY: usize = 50;
const FAR_YEARS: &str = "50 years";
/// On an integer axis, far off is this many times the span of the other times.
const FAR_SPANS: u64 = 10;

/// Logs a warning for each axis with an end that looks like an undeclared sentinel.
pub fn warn_of_far_ends(snapshot: &Snapshot) {
    for axis in Axis::BOTH {
        let (Some(period), times) = (&snapshot.layout().periods[axis], snapshot.min_max(axis))
        else {
            continue;
        };
        if times.last_end_rows < 2
            || times.last_end_rows * MANY < snapshot.rows()
            || times.others.is_empty()
        {
            continue;
        }
        let (time, others) = (&period.time, times.others);
        let far_off = match time.slide_of("", &FAR_YEARS.into(), time.zone()) {
            Ok(years) => time.add(others.max, years, time.zone()),
            Err(_) => others.max.checked_add_unsigned(
                others.max.abs_diff(others.min).max(10).saturating_mul(FAR_SPANS),
            ),
        };
        if far_off.is_some_and(|far_off| times.last_end > far_off) {
            let last_tick = times.last_end - Tick::from(period.inclusive_end);
            let last_day = time.start_of_day(last_tick, 0).filter(|_| period.types[1].names_days());
            log::warn!(
                "{} rows have \"{}\" at {2}, far past every other time. If that means \"no end\", set 'bitemporal.open_end' to '{2}'",
                times.last_end_rows,
                snapshot.schema().field(period.columns[1]).name(),
                time.show(last_day.unwrap_or(last_tick))
            );
        }
    }
}
