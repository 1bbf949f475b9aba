//! Turns rows into the starts and ends that were recorded in a stretch of system time.

use std::sync::Arc;

use arrow::array::{Int64Array, RecordBatch, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion_bitemporal_index::{Bounds, Period};
use datafusion_bitemporal_table::{PeriodColumns, Projection};

use super::BatchMap;
use super::hash_partition::input_periods;

/// Which rows give a change of one sign.
#[derive(Clone, Copy, Debug)]
pub struct ChangeTest {
    /// Whether it is a row's start, rather than its end.
    pub enters: bool,
    /// What the period's start must be within.
    pub from: Bounds,
    /// What its end must be within.
    pub to: Bounds,
}

impl ChangeTest {
    pub(super) fn passes(&self, period: &Period) -> bool {
        self.from.contains(period.from) && self.to.contains(period.to)
    }
}

/// Turns rows into their recorded changes. Its columns are `change`, `changed_at` and then the input's.
#[derive(Debug)]
pub struct RecordedChanges {
    /// The input's system period.
    pub period: PeriodColumns,
    /// A row gives a change for each of these tests that it passes.
    pub tests: Vec<ChangeTest>,
    /// The wanted columns.
    pub output: Projection,
}

impl BatchMap for RecordedChanges {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.output.schema())
    }

    fn map(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let (mut rows, mut signs, mut times) = (Vec::new(), Vec::new(), Vec::new());
        let periods = input_periods(&self.period, batch)?;
        for (period, row) in periods.iter().zip(0..).filter(|(period, _)| !period.is_empty()) {
            for test in self.tests.iter().filter(|it| it.passes(period)) {
                rows.push(row);
                signs.push(if test.enters { 1 } else { -1 });
                times.push(if test.enters { period.from } else { period.to });
            }
        }
        let (rows, signs, times) =
            (UInt32Array::from(rows), Int64Array::from(signs), Int64Array::from(times));
        self.output.batch(rows.len(), |column| match column {
            0 => Ok(Arc::new(signs.clone())),
            1 => self.period.time.array(times.clone()),
            _ => Ok(take(batch.column(column - 2), &rows, None)?),
        })
    }
}
