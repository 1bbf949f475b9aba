//! The inputs of calls: what they are, and how one query reads them.

mod operand;
mod period_columns;
mod reading;
mod subplan;

pub(crate) use operand::{Input, Operand};
pub(crate) use period_columns::{keep_periods, operator_period, period_in};
pub(crate) use reading::OperandRead;
pub(crate) use subplan::subplan;
