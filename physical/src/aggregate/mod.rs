//! Aggregates over a chunk, or over all of time.
//!
//! A *segment* is a stretch of steps over which one group's rows stay the same. Segments are
//! numbered group by group and then in order of step, so each row covers a range of them:
//!
//! ```text
//!   group      a               b
//!   segment    0   1   2   3 | 4   5   6
//!   row 1      ├───────┤
//!   row 2          ├───────┤
//!   row 3                      ├───┤
//! ```
//!
//! A kernel takes values with their ranges and gives one result for each segment. It knows nothing
//! of groups, and only those by duration know of windows.

mod accumulators;
mod call;
mod duration_function;
mod kernels;
mod method;
mod row_spans;
mod segments;
mod split;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::physical_expr::PhysicalExpr;
use datafusion_bitemporal_table::Projection;

pub(crate) use accumulators::{Accumulators, PartialStates, SegmentResults};
pub(crate) use call::Removal;
pub use call::{AggregateCall, AggregateStage};
pub use duration_function::DurationFunction;
pub use method::{has_kernel, is_reproducible};
pub(crate) use row_spans::{RowSpans, filter_all};
pub(crate) use segments::{SegmentWindows, Segments, WindowEdges};
pub(crate) use split::{Split, columns_of};

/// What `window_aggregate` or `temporal_aggregate` computes.
#[derive(Clone, Debug)]
pub struct Aggregation {
    /// The table's columns that `groups` and `calls` are bound to.
    pub input: Projection,
    /// The grouping expressions.
    pub groups: Vec<Arc<dyn PhysicalExpr>>,
    /// The types of the grouping expressions.
    pub group_schema: SchemaRef,
    /// The aggregate functions.
    pub calls: Vec<AggregateCall>,
    /// The columns that `results` are bound to, chosen from the groups followed by the calls.
    pub values: Projection,
    /// The columns to supply.
    pub results: Vec<Arc<dyn PhysicalExpr>>,
    /// Whether a step with an empty window gets a row, when there are no groups.
    pub keeps_empty_steps: bool,
}

/// How the work on a chunk grows with its length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum BufferingMode {
    /// Rows are folded in and forgotten.
    Streams,
    /// Rows are kept until the chunk's end.
    KeepsRows,
    /// Each step reads its whole window again.
    Rereads,
}

impl Aggregation {
    /// Whether every call can fold rows in and forget them, once their segments are known.
    pub(crate) fn calls_stream(&self) -> bool {
        self.calls.iter().all(|call| call.buffering_mode() == BufferingMode::Streams)
    }

    /// Whether a call weighs each row by its time in the window.
    pub fn is_by_duration(&self) -> bool {
        self.calls.iter().any(AggregateCall::is_by_duration)
    }

    /// Whether a call needs every row in one place.
    pub fn needs_every_row(&self) -> bool {
        self.calls.iter().any(AggregateCall::needs_every_row)
    }

    pub(crate) fn buffering_mode(&self) -> BufferingMode {
        let least =
            if self.groups.is_empty() { BufferingMode::Streams } else { BufferingMode::KeepsRows };
        self.calls.iter().map(AggregateCall::buffering_mode).fold(least, BufferingMode::max)
    }
}
