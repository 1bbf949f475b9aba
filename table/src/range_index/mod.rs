//! Count, sum and average over any key range and time range.
//!
//! The rows that overlap a time range are those that started before its end, less those that had
//! ended by its start. So, as in Zhang et al., a rectangle is a few dominance sums over the rows'
//! starts and ends. A commit only adds such events.

mod index;
mod rectangle;
mod run;
mod values;

pub use index::{BuiltRuns, RangeDefinition, RangeIndex, RangeIndexes};
pub use rectangle::Rectangle;
pub use run::KeyLimits;
pub use values::{RectangleTotals, ValueScale};
