//! Operators that work instant by instant: aggregation, joins, set operations and changes.

mod asof;
mod changes;
mod divided_work;
mod exec;
mod hash_partition;
mod hashed_rows;
mod interval_join;
mod join;
mod joined_rows;
mod key_partition;
mod map_exec;
mod over_time;
mod paired_changes;
mod pairs;
mod segments;
mod sets;
mod spill;
mod time_slices;
mod timed_results;
mod timelines;
mod uncovered;
mod units;

use std::any::Any;
use std::fmt::Debug;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::{OPEN, Period};
use datafusion_bitemporal_table::TimeType;

pub use asof::{
    AsofJoin, AsofJoinExec, AsofMatches, IndexedKey, LookupAxis, LookupTime, TimeConversion,
};
pub use changes::{ChangeTest, RecordedChanges};
pub use exec::OperatorExec;
pub use hash_partition::OperatorInput;
pub use interval_join::IntervalJoins;
pub use join::{Join, JoinKind};
pub(crate) use key_partition::KeyPartition;
pub use map_exec::{BatchMap, MapExec};
pub use over_time::AggregateOverTime;
pub use paired_changes::PairedChanges;
pub use sets::{SetKind, SetOperation};
pub(crate) use timelines::{Grouper, sort_each};

/// What an operator does with all the rows of some keys.
pub trait Operation: Any + Debug + Send + Sync {
    /// Works out the result, short of making its columns. There is a `KeyPartition` for each input,
    /// and `memory` lasts as long as the result.
    fn prepare(
        self: Arc<Self>,
        units: Vec<KeyPartition>,
        memory: &MemoryReservation,
    ) -> Result<Vec<PreparedRows>>;

    /// Whether an input's rows matter only where they meet the other's.
    fn needs_partner(&self, _input: usize) -> bool {
        false
    }
}

type MakeRows = dyn Fn(Range<usize>) -> Result<RecordBatch> + Send + Sync;

/// Rows that can be made in any pieces, on any thread.
pub struct PreparedRows {
    rows: usize,
    make: Arc<MakeRows>,
}

impl PreparedRows {
    pub(crate) fn new(
        rows: usize,
        make: impl Fn(Range<usize>) -> Result<RecordBatch> + Send + Sync + 'static,
    ) -> Self {
        Self { rows, make: Arc::new(make) }
    }
}

/// The starts of `periods` for side 0, and their ends for side 1. An open end is NULL.
pub(crate) fn period_column(
    time: &TimeType,
    side: usize,
    periods: impl Iterator<Item = Period>,
) -> Result<ArrayRef> {
    let ticks: Vec<_> = periods.map(|period| [period.from, period.to][side]).collect();
    let is_finite = || BooleanBuffer::collect_bool(ticks.len(), |at| ticks[at] != OPEN);
    let nulls = ticks.contains(&OPEN).then(|| NullBuffer::new(is_finite()));
    time.array(Int64Array::new(ticks.into(), nulls))
}
