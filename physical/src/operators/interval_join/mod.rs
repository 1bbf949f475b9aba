//! Speeds up an ordinary join on overlapping periods, with an interval index on its build side.

mod build;
mod condition;
mod exec;
mod index;
mod probe;
mod resume;
mod rule;

use std::sync::Arc;

use datafusion::physical_plan::ExecutionPlan;

pub use rule::IntervalJoins;

type Plan = Arc<dyn ExecutionPlan>;
