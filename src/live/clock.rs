//! Chooses a commit's system time.

use std::time::SystemTime;

use arrow::datatypes::DataType;
use chrono::{DateTime, Utc};
use datafusion::common::{Result, ScalarValue, exec_err};
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::TimeType;

/// The time `asked`, or else one of our own. Either is later than `last`.
pub(crate) fn commit_time(
    axis: &TimeType,
    last: Option<Tick>,
    asked: Option<&ScalarValue>,
) -> Result<Tick> {
    let clock = DateTime::<Utc>::from(SystemTime::now()).timestamp_nanos_opt();
    let clock = ScalarValue::TimestampNanosecond(clock, Some("+00:00".into()));
    let now = (!axis.is_number()).then(|| axis.tick_of("now", &clock, axis.zone())).transpose()?;
    let time = match asked {
        Some(asked) => {
            let time = axis.tick_of("the commit time", asked, axis.zone())?;
            if let Some(last) = last.filter(|&last| time <= last) {
                return exec_err!(
                    "the commit time {} is not later than the last commit, at {}: give a later one, since history cannot be changed",
                    axis.show(time),
                    axis.show(last)
                );
            }
            if now.is_some_and(|now| time > now) {
                return exec_err!(
                    "the commit time {} is in the future: give one that has passed",
                    axis.show(time)
                );
            }
            time
        }
        None if matches!(axis.data_type(), DataType::Date32 | DataType::Date64) => {
            return exec_err!(
                "this table's system time is a date, so each write needs one: first SET bitemporal.commit_time = '2024-01-31', or use commit_at"
            );
        }
        // The clock may stand still between two commits, or step back.
        None => now.max(last.map(|last| last.saturating_add(1))).unwrap_or(1),
    };
    if time >= axis.open_from() {
        return exec_err!(
            "the commit time {} would read as an open end: give the table a wider system time",
            axis.show(time)
        );
    }
    Ok(time)
}
