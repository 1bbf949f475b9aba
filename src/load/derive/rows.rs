//! A whole history, with its rows numbered across batches.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, BooleanArray, BooleanBufferBuilder, RecordBatch, make_comparator,
};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{SortOptions, filter_record_batch};
use arrow::util::display::array_value_to_string;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use datafusion::physical_plan::aggregates::group_values::new_group_values;
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use datafusion_bitemporal_index::{Period, Tick};
use datafusion_bitemporal_table::{PeriodColumns, ScatteredRows, TimeType, chosen};

pub(super) struct HistoryRows {
    batches: Vec<RecordBatch>,
    /// The number of each batch's first row.
    firsts: Vec<usize>,
    /// A number for each row's key. NULLs are equal, and with no key all rows are one entity.
    pub entities: Vec<u32>,
    pub has_key: bool,
}

fn firsts(batches: &[RecordBatch]) -> Vec<usize> {
    batches
        .iter()
        .scan(0, |next, batch| Some(std::mem::replace(next, *next + batch.num_rows())))
        .collect()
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
        Ok(Self { firsts: firsts(&batches), batches, entities, has_key: !key.is_empty() })
    }

    pub fn len(&self) -> usize {
        self.entities.len()
    }

    /// How many columns there are.
    pub fn width(&self) -> usize {
        self.batches.first().map_or(0, RecordBatch::num_columns)
    }

    pub fn batches(&self) -> &[RecordBatch] {
        &self.batches
    }

    /// The rows of `batches`, which stand for these, that are kept.
    pub fn filtered(self, batches: Vec<RecordBatch>, is_kept: &[bool]) -> Result<Self> {
        let is_kept = BooleanArray::from(is_kept.to_vec());
        let kept = |(batch, &first): (RecordBatch, &usize)| {
            filter_record_batch(&batch, &is_kept.slice(first, batch.num_rows()))
        };
        let batches =
            batches.into_iter().zip(&self.firsts).map(kept).collect::<Result<Vec<_>, _>>()?;
        Ok(Self {
            firsts: firsts(&batches),
            batches,
            entities: chosen(&self.entities, &is_kept),
            ..self
        })
    }

    /// The batch that has `row`, and its place there.
    pub fn locate(&self, row: u32) -> (usize, usize) {
        let batch = self.firsts.partition_point(|&first| first <= row as usize) - 1;
        (batch, row as usize - self.firsts[batch])
    }

    /// The values of `column` in `wanted` rows, with NULL for `None`. There is one batch at least.
    pub fn gather(
        &self,
        column: usize,
        wanted: impl Iterator<Item = Option<u32>>,
    ) -> Result<ArrayRef> {
        let field = self.batches[0].schema_ref().field(column);
        let rows = wanted.map(|row| row.map(|row| self.locate(row)));
        ScatteredRows::new(&self.batches, rows).column(column, field)
    }

    /// One of `pairs` whose rows differ in some of `columns`. NULLs are equal.
    pub fn unequal(&self, pairs: &[[u32; 2]], columns: &[usize]) -> Result<Option<[u32; 2]>> {
        for (pairs, &column) in
            pairs.chunks(1 << 13).flat_map(|some| columns.iter().map(move |it| (some, it)))
        {
            let [a, b] =
                [0, 1].map(|side| self.gather(column, pairs.iter().map(|it| Some(it[side]))));
            let compare = make_comparator(&a?, &b?, SortOptions::default())?;
            if let Some(at) = (0..pairs.len()).find(|&at| compare(at, at).is_ne()) {
                return Ok(Some(pairs[at]));
            }
        }
        Ok(None)
    }

    /// Which rows have a value in `column`.
    pub fn validity(&self, column: usize) -> BooleanBuffer {
        let mut valid = BooleanBufferBuilder::new(self.len());
        for values in self.batches.iter().map(|batch| batch.column(column)) {
            match values.logical_nulls() {
                Some(nulls) => valid.append_buffer(nulls.inner()),
                None => valid.append_n(values.len(), true),
            }
        }
        valid.finish()
    }

    pub fn into_batches(self) -> Vec<RecordBatch> {
        self.batches
    }

    /// The ticks of a column. A NULL gives any tick.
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

    /// One value, for a message.
    pub fn describe_value(&self, row: u32, column: usize) -> String {
        let (batch, offset) = self.locate(row);
        let values = self.batches[batch].column(column);
        if values.is_null(offset) {
            return "NULL".to_owned();
        }
        array_value_to_string(values, offset).unwrap_or_default().chars().take(40).collect()
    }

    /// A row's number and values, for a message.
    pub fn describe(&self, row: u32) -> String {
        let fields = self.batches[0].schema_ref().fields().iter().enumerate();
        let values = fields
            .map(|(at, field)| format!("{} = {}", field.name(), self.describe_value(row, at)));
        format!("row {} ({})", row + 1, values.collect::<Vec<_>>().join(", "))
    }

    pub fn unique_violation(&self, a: u32, b: u32) -> DataFusionError {
        let fix = if self.has_key {
            "add the column that tells them apart to"
        } else {
            "name the columns that tell them apart in"
        };
        exec_datafusion_err!(
            "two rows claim the same key and times: {} and {}. Remove one, or {fix} 'bitemporal.key'. \
             In a change log, name the column that marks deletes and before-images in 'bitemporal.operation', \
             and those that order events at one time in 'bitemporal.sequence'",
            self.describe(a.min(b)),
            self.describe(a.max(b))
        )
    }
}
