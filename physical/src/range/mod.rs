//! Answers `count`, `sum` and `avg` from a table's range-aggregate indexes.

mod probes;
mod rule;

pub use probes::Probes;
pub use rule::RangeAggregates;
