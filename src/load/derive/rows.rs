//! A whole history, with its rows numbered across batches.

use std::sync::Arc;

use arrow::array::{Array, RecordBatch};
use arrow::util::display::array_value_to_string;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use datafusion::physical_plan::aggregates::group_values::new_group_values;
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use datafusion_bitemporal_index::{Period, Tick};
use datafusion_bitemporal_table::{PeriodColumns, TimeType};

pub(super) struct HistoryRows {
    batches: Vec<RecordBatch>,
    /// A number for each row's key. NULLs are equal, and with no key all rows are one entity.
    pub entities: Vec<u32>,
    pub has_key: bool,
}

impl HistoryRows {
    pub fn new(batches: Vec<RecordBatch>, key: &[usize]) -> Result<Self> {
        let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
        if rows > u32::MAX as usize {
            return exec_err!(
                "ends can be derived for at most {} rows: give both columns of each period",
                u32::MAX
            );
        }
        let mut entities = Vec::with_capacity(rows);
        if let Some(first) = batches.first().filter(|_| !key.is_empty()) {
            let (mut keys, mut numbers) = (
                new_group_values(Arc::new(first.schema().project(key)?), &GroupOrdering::None)?,
                Vec::new(),
            );
            for batch in &batches {
                numbers.clear();
                keys.intern(batch.project(key)?.columns(), &mut numbers)?;
                entities.extend(numbers.iter().map(|&number| number as u32));
            }
        }
        entities.resize(rows, 0);
        Ok(Self { batches, entities, has_key: !key.is_empty() })
    }

    pub fn len(&self) -> usize {
        self.entities.len()
    }

    pub fn into_batches(self) -> Vec<RecordBatch> {
        self.batches
    }

    /// The ticks of a column that has no NULLs.
    pub fn ticks(&self, column: usize, time: &TimeType) -> Result<Vec<Tick>> {
        let mut ticks = Vec::with_capacity(self.len());
        for batch in &self.batches {
            ticks.extend_from_slice(time.ticks(batch.column(column))?.values());
        }
        Ok(ticks)
    }

    /// Each row's period. They have been checked already.
    pub fn periods(&self, columns: &PeriodColumns) -> Result<Vec<Period>> {
        let mut periods = Vec::with_capacity(self.len());
        for batch in &self.batches {
            periods.extend(columns.read(batch, |_| Ok(()))?);
        }
        Ok(periods)
    }

    /// A row's number and values, for a message.
    pub fn describe(&self, row: u32) -> String {
        let mut offset = row as usize;
        for batch in &self.batches {
            if offset >= batch.num_rows() {
                offset -= batch.num_rows();
                continue;
            }
            let values =
                batch.schema_ref().fields().iter().zip(batch.columns()).map(|(field, values)| {
                    let value = if values.is_null(offset) {
                        "NULL".to_owned()
                    } else {
                        array_value_to_string(values, offset).unwrap_or_default()
                    };
                    format!("{} = {}", field.name(), value.chars().take(40).collect::<String>())
                });
            return format!("row {} ({})", row + 1, values.collect::<Vec<_>>().join(", "));
        }
        format!("row {}", row + 1)
    }

    pub fn unique_violation(&self, a: u32, b: u32) -> DataFusionError {
        let fix = if self.has_key {
            "add the column that tells them apart to"
        } else {
            "name the columns that tell them apart in"
        };
        exec_datafusion_err!(
            "two rows claim the same key and times: {} and {}. Remove one, or {fix} 'bitemporal.key'",
            self.describe(a.min(b)),
            self.describe(a.max(b))
        )
    }
}
