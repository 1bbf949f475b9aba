//! The three window functions.
//!
//! A call is two nodes. [`Spans`] gives each row of the input with the steps at which it enters and
//! leaves the window, and a [`WindowFunction`] above it reads those as rows, changes or aggregates.

mod duration;
mod function;
mod incremental;
mod plan;
mod span_joins;
mod span_view;
mod spans;
mod spans_table;
mod steps;
mod top_rows;

pub use function::WindowFunction;
pub(crate) use function::change_fields;
pub use incremental::IncrementalAggregates;
pub use span_joins::SpanJoins;
pub use spans::Spans;
pub use top_rows::TopRowsPushdown;
