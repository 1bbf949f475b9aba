//! Refuses or drops the rows that have no period, before anything is derived from them.

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::Schema;
use datafusion::common::{DataFusionError, Result};
use datafusion_bitemporal_index::Axis;
use datafusion_bitemporal_table::PeriodColumns;

use super::TableOptions;
use super::derive::{EventKind, operations};
use super::layout::period_columns;

pub(super) struct Validity {
    periods: Vec<(Axis, PeriodColumns)>,
    /// A change log's column of operations. A delete needs no application period.
    operation: Option<usize>,
    skips: bool,
    rows_seen: u64,
    skipped: usize,
    first_fault: Option<DataFusionError>,
}

impl Validity {
    pub fn new(schema: &Schema, options: &TableOptions, operation: Option<usize>) -> Result<Self> {
        let periods = options
            .all_periods()
            .map(|period| Ok((period.axis, period_columns(schema, &period, options)?)))
            .collect::<Result<_>>()?;
        Ok(Self {
            periods,
            operation,
            skips: options.skip_invalid,
            rows_seen: 0,
            skipped: 0,
            first_fault: None,
        })
    }

    pub fn check(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        let mut is_valid = vec![true; batch.num_rows()];
        let operations = self.operation.map(|it| operations(batch.column(it))).transpose()?;
        let is_write =
            |row: usize| operations.as_ref().is_none_or(|it| it[row] == Some(EventKind::Write));
        for (axis, period) in &self.periods {
            period.read(&batch, |invalid| {
                if *axis == Axis::Application && !is_write(invalid.row) {
                    return Ok(());
                }
                let error = || period.error(&batch, self.rows_seen, invalid);
                if !self.skips {
                    return Err(error());
                }
                self.first_fault.get_or_insert_with(error);
                is_valid[invalid.row] = false;
                Ok(())
            })?;
        }
        self.rows_seen += batch.num_rows() as u64;
        let kept = filter_record_batch(&batch, &BooleanArray::from(is_valid))?;
        self.skipped += batch.num_rows() - kept.num_rows();
        Ok(kept)
    }

    pub fn warn_of_skipped_rows(&self) {
        if let Some(fault) = &self.first_fault {
            let fault = fault.message();
            let cause = fault.rsplit_once(". ").map_or(&*fault, |(cause, _fix)| cause);
            log::warn!(
                "skipped {} rows with no valid period, as on_invalid is 'skip'. For example, {cause}",
                self.skipped
            );
        }
    }
}
