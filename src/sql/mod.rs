//! Where SQL text meets our functions.

mod expression_list;
mod grammar;
mod window_function;
mod window_planner;

pub(crate) use expression_list::string_in;
pub(crate) use grammar::Grammar;
pub(crate) use window_function::WindowFunction;
pub(crate) use window_planner::WindowPlanner;
