//! The table functions, and the arguments that they share.
//!
//! This crate is internal to `datafusion-bitemporal` and changes without notice.

mod arguments;
mod expressions;
pub mod far_times;
pub mod fingerprint;
mod implied;
mod incremental_rule;
mod operators;
pub mod pushdown;
mod settings;
mod steps;
mod window_aggregate;
mod window_changes;
mod window_rows;
mod window_table;

pub use arguments::{Arguments, AxisArguments, Constants, Parameter, constant};
use expressions::{can_evaluate, predicate};
use implied::{Comparison, Implied};
pub use incremental_rule::IncrementalAggregates;
pub use operators::{Input, Operand, Operator, OperatorArguments, OperatorTable};
pub use settings::{CommitTime, Settings};
pub use window_table::{Function, WindowTable};
