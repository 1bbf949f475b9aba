//! The table functions: their arguments, their nodes in the logical plan, and the rewrites of those.
//!
//! This crate is internal to `datafusion-bitemporal` and changes without notice.

mod aggregates;
mod arguments;
mod calls;
mod expressions;
pub mod far_times;
mod implied;
mod inputs;
mod key_set;
pub mod nodes;
mod operators;
pub mod pushdown;
mod settings;
mod window;

pub use arguments::{
    Arguments, AxisArguments, Constants, InputArguments, Matching, Slot, Word, WordSlot, constant,
    parameters,
};
pub use calls::{call_on_current_rows, is_call, lowered, raised};
use expressions::{can_evaluate, predicate};
use implied::{Comparison, ImpliedBounds};
pub use key_set::in_key_set;
pub use operators::{Dependence, InputDependence, Operator, right_names};
pub use settings::{CommitTime, Settings};
pub use window::{IncrementalAggregates, SpanJoins, Spans, TopRowsPushdown, WindowFunction};
