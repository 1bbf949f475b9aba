//! As-of joins: each left row looks up the right rows of its key, at times of its own.
//!
//! A *lookup* is a left row's times, and a *version* is a right row's periods.

mod aggregates;
mod blocks;
mod exec;
mod indexed_table;
mod inputs;
mod join;
mod key_numbers;
mod key_slots;
mod left_index;
mod lookup_filter;
mod lookup_times;
mod search;
mod streamed_left;
mod streamed_right;
mod time_codes;
mod version_index;

pub use exec::AsofJoinExec;
pub use inputs::IndexedKey;
pub use join::{AsofJoin, AsofMatches};
pub use lookup_times::{LookupAxis, LookupTime, TimeConversion};
