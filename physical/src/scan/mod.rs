//! Reads a table as it was loaded, through an index where a `WHERE` clause allows.

mod exec;
mod lookup;
mod reader;

pub use exec::ScanExec;
pub use lookup::ScanLookup;
