//! Where SQL text meets our functions.

mod expression_list;
mod window_function;
mod window_planner;

pub(crate) use window_function::WindowFunction;
pub(crate) use window_planner::WindowPlanner;
