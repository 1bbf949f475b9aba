//! Where SQL text meets our functions.

mod call;
mod call_planner;
mod callee;
mod depth;
mod expression_list;
mod far_times;
mod functions;
mod grammar;
mod inputs;
mod limits;
mod natural_join;

pub(crate) use call::{relation, string_in, unnamed};
pub(crate) use call_planner::CallPlanner;
pub use callee::function_help;
pub(crate) use far_times::FarTimes;
pub(crate) use functions::{BareWindow, LOOKUP, TableLookup};
pub(crate) use grammar::Grammar;
pub(crate) use inputs::as_call_input;
pub(crate) use natural_join::{NaturalJoinPlanner, NaturalJoins, natural_join_type, natural_keys};
