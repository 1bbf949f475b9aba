//! The temporal operators.

mod body;
mod function;
mod periods;
mod range_aggregate;
mod temporal_aggregate;
mod temporal_changes;
mod temporal_join;
mod temporal_sets;

use body::{Body, add_field, add_period};
pub use function::Operator;

use crate::inputs::{Input, Operand};
