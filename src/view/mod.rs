//! Materialized views: versioned tables that a refresh keeps equal to a query.
//!
//! A refresh pins one snapshot of each table (`pinned`), and reads the optimized plan as a tree of
//! steps (`dataflow`). Each step turns the rows that its inputs gained and lost into those of its own
//! result (`changes`), by running its own operator on them and on the few others that share their keys
//! (`lookup`). What comes out at the top is matched with the view's rows (`root`), and committed with
//! how far each table was read (`refresh`). If anything stands in the way, the query is run whole.

mod changes;
mod create;
mod dataflow;
mod flow_builder;
mod held_rows;
mod lookup;
mod pinned;
mod positions;
mod propagation;
mod refresh;
mod root;
mod stretch;
mod totals;

pub(crate) use create::create;
pub(crate) use refresh::{RefreshMethod, preview, refresh};
