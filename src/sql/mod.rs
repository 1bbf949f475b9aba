//! Where SQL text meets our functions.

mod call;
mod depth;
mod expression_list;
mod far_times;
mod functions;
mod grammar;
mod limits;
mod natural_join;
mod operator_planner;
mod window_planner;

pub(crate) use expression_list::string_in;
pub(crate) use far_times::FarTimes;
pub(crate) use functions::{OperatorFunction, WindowFunction};
pub(crate) use grammar::Grammar;
pub(crate) use natural_join::{NaturalJoinPlanner, NaturalJoins, natural_join_type};
pub(crate) use operator_planner::OperatorPlanner;
pub(crate) use window_planner::WindowPlanner;
