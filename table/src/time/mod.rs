//! The one place where Arrow's times become ticks, and ticks become Arrow's times again.

mod calendar;
mod date_format;
mod day_ends;
mod length;
mod text;
mod time_type;
mod value;
mod zone;

pub use calendar::CalendarTrack;
pub use date_format::DateFormat;
pub use length::Length;
pub use text::{DateOrder, Moment};
pub use time_type::TimeType;
pub use value::whole_number;
pub use zone::Zone;

const NANOS_PER_SECOND: i128 = 1_000_000_000;
const NANOS_PER_DAY: i128 = 86_400 * NANOS_PER_SECOND;

/// What to tell a user who treats integers as dates.
pub const DATE_FORMAT_HINT: &str = "If its integers stand for dates, load the table with 'bitemporal.date_format', \
     such as '%Y%m%d', 'excel', 'epoch_s' or 'epoch_ms'";
