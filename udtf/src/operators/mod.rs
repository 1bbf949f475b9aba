//! The temporal operators.

mod asof_join;
mod asof_times;
mod body;
mod dependence;
mod function;
mod join_keys;
mod periods;
mod range_aggregate;
mod temporal_aggregate;
mod temporal_changes;
mod temporal_join;
mod temporal_sets;

pub use asof_join::right_names;
use body::{Body, add_field, add_period};
pub use dependence::{Dependence, InputDependence};
pub use function::Operator;

use crate::inputs::{Input, Operand};
