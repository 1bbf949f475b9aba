//! The inputs of calls: what they are, and how one query reads them.

mod operand;
mod operand_read;
mod period_columns;
mod subplan;

pub(crate) use operand::{Input, Operand};
pub(crate) use operand_read::OperandRead;
pub(crate) use period_columns::{keep_periods, operator_period, period_in};
pub(crate) use subplan::subplan;
