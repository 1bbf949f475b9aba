//! Counts the memory of Arrow arrays, and copies them so that they hold less.
//!
//! An array's size is not that of its rows. A slice keeps its whole source alive, and the text of
//! views and the values of dictionaries are shared between batches.

mod compact;
mod count;

pub(crate) use compact::without_unused_values;
pub use compact::{compact, self_contained};
pub use count::own_bytes;
pub use count::{Allocations, BatchCounter, batch_bytes};
