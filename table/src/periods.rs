//! Reads a pair of columns as periods.

use std::hint::select_unpredictable;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, BooleanArray, BooleanBufferBuilder, Int64Array, RecordBatch, Scalar,
};
use arrow::buffer::NullBuffer;
use arrow::compute::kernels::zip::zip;
use arrow::compute::{cast, is_not_null};
use arrow::datatypes::DataType;
use arrow::util::display::array_value_to_string;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion_bitemporal_index::{OPEN, Period, Tick};

use crate::TimeType;

/// The two columns that hold a period.
#[derive(Clone, Debug)]
pub struct PeriodColumns {
    /// Where the start and the end are in the schema.
    pub columns: [usize; 2],
    /// The types of the start and end columns.
    pub types: [TimeType; 2],
    /// The axis's type, in whose ticks periods are given: the finer of the two.
    pub time: TimeType,
    /// Whether the stored end is the last day or tick covered.
    pub inclusive_end: bool,
}

/// Why a row has no period.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The start is NULL.
    NoStart,
    /// The end is before the start.
    Reversed,
    /// A time does not fit the axis's type.
    OutOfRange,
}

/// A row that has no period.
#[derive(Clone, Copy, Debug)]
pub struct InvalidRow {
    /// Its place in the batch.
    pub row: usize,
    /// What is wrong.
    pub fault: Fault,
}

impl PeriodColumns {
    /// The least stored end that gives an open period. No tick is left to follow an inclusive `OPEN - 1`.
    pub fn open_from(&self) -> Tick {
        self.types[1].open_from().min(OPEN - Tick::from(self.inclusive_end))
    }

    /// Each row's period. An invalid row goes to `invalid`, and unless that fails it gets an empty one.
    pub fn read(
        &self,
        batch: &RecordBatch,
        invalid: impl FnMut(InvalidRow) -> Result<()>,
    ) -> Result<Vec<Period>> {
        self.read_values(self.columns.map(|column| Arc::clone(batch.column(column))), invalid)
    }

    /// The periods of rows that are known to have one, from the values that `fetch` gives.
    pub fn read_valid(&self, fetch: impl Fn(usize) -> Result<ArrayRef>) -> Result<Vec<Period>> {
        self.read_values([fetch(self.columns[0])?, fetch(self.columns[1])?], |_| Ok(()))
    }

    /// The start column's `values`, with those replaced for which `starts` has a time.
    pub fn with_starts(&self, values: ArrayRef, starts: &Int64Array) -> Result<ArrayRef> {
        replace(&self.types[0], values, starts)
    }

    /// The end column's `values`, with those replaced for which `ends` has an exclusive end.
    pub fn with_ends(&self, values: ArrayRef, ends: &Int64Array) -> Result<ArrayRef> {
        match self.inclusive_end {
            true => replace(&self.types[1], values, &ends.unary(|end| end.saturating_sub(1))),
            false => replace(&self.types[1], values, ends),
        }
    }

    /// The end column's `values`, with those replaced that `ends` lists by place.
    pub fn with_ends_at(
        &self,
        values: ArrayRef,
        ends: impl Iterator<Item = (usize, Tick)>,
    ) -> Result<ArrayRef> {
        let mut ends = ends.peekable();
        if ends.peek().is_none() {
            return Ok(values);
        }
        // Other types, and sentinels in them, may not come back from ticks as they were.
        let keeps_ticks = matches!(
            values.data_type(),
            DataType::Int64 | DataType::Timestamp(..) | DataType::Date32
        );
        let (mut ticks, mut valid) = (vec![], BooleanBufferBuilder::new(values.len()));
        if keeps_ticks {
            ticks.extend_from_slice(self.types[1].ticks(&values)?.values());
            match values.nulls() {
                Some(nulls) => valid.append_buffer(nulls.inner()),
                None => valid.append_n(values.len(), true),
            }
        } else {
            ticks.resize(values.len(), 0);
            valid.append_n(values.len(), false);
        }
        for (place, end) in ends {
            ticks[place] = end.saturating_sub(self.inclusive_end.into());
            valid.set_bit(place, true);
        }
        let ticks = Int64Array::new(ticks.into(), Some(valid.finish().into()));
        match keeps_ticks {
            true => Ok(cast(&self.types[1].array(ticks)?, values.data_type())?),
            false => replace(&self.types[1], values, &ticks),
        }
    }

    /// The end column of `batch`, with its type's greatest time wherever a period is open.
    pub fn with_greatest_ends(&self, batch: &RecordBatch) -> Result<ArrayRef> {
        let (ends, greatest) = (batch.column(self.columns[1]), self.types[1].greatest()?);
        let greatest_tick = self.types[1].ticks(&greatest)?.value(0);
        // A period that starts at the greatest time would become empty.
        let is_replaced = |period: &Period| period.to == OPEN && period.from != greatest_tick;
        let mask: Vec<_> = self.read(batch, |_| Ok(()))?.iter().map(is_replaced).collect();
        let plain = cast(ends, greatest.data_type())?;
        Ok(cast(
            &zip(&BooleanArray::from(mask), &Scalar::new(greatest), &plain)?,
            ends.data_type(),
        )?)
    }

    /// Like [`Self::read`], from the start and end columns alone.
    pub fn read_values(
        &self,
        [starts, ends]: [ArrayRef; 2],
        mut invalid: impl FnMut(InvalidRow) -> Result<()>,
    ) -> Result<Vec<Period>> {
        let (starts, ends) = (self.types[0].ticks(&starts)?, self.types[1].ticks(&ends)?);
        if let Some(periods) = self.plain_periods(&starts, &ends) {
            return Ok(periods);
        }
        let mut periods = Vec::with_capacity(starts.len());
        for row in 0..starts.len() {
            periods.push(match self.period(&starts, &ends, row) {
                Ok(period) => period,
                Err(fault) => {
                    invalid(InvalidRow { row, fault })?;
                    Period { from: 0, to: 0 }
                }
            });
        }
        Ok(periods)
    }

    /// The periods, if no time needs converting and no row is out of the ordinary.
    fn plain_periods(&self, starts: &Int64Array, ends: &Int64Array) -> Option<Vec<Period>> {
        let is_plain = self.types.iter().all(|time| time.same_ticks(&self.time));
        if !is_plain || self.inclusive_end || starts.null_count() > 0 {
            return None;
        }
        let (open_from, mut is_ordinary) = (self.types[1].open_from(), true);
        let valid = ends.nulls().map_or_else(|| NullBuffer::new_valid(ends.len()), Clone::clone);
        let (starts, ends) = (starts.values().chunks(64), ends.values().chunks(64));
        let mut periods = Vec::with_capacity(valid.len());
        for ((starts, ends), valid) in
            starts.zip(ends).zip(valid.inner().bit_chunks().iter_padded())
        {
            let first = periods.len();
            periods.extend(starts.iter().zip(ends).enumerate().map(move |(bit, (&from, &end))| {
                let is_finite = (valid >> bit & 1 == 1) & (end < open_from);
                Period { from, to: select_unpredictable(is_finite, end, OPEN) }
            }));
            is_ordinary &=
                periods[first..].iter().all(|it| it.from <= it.to.min(open_from.saturating_sub(1)));
        }
        is_ordinary.then_some(periods)
    }

    #[inline]
    fn period(&self, starts: &Int64Array, ends: &Int64Array, row: usize) -> Result<Period, Fault> {
        if starts.is_null(row) {
            return Err(Fault::NoStart);
        }
        let from = self.on_axis(0, starts.values()[row])?;
        let stored_end = if ends.is_null(row) { OPEN } else { ends.values()[row] };
        let to = if stored_end < self.open_from() {
            let end =
                if self.inclusive_end { self.types[1].after(stored_end) } else { Some(stored_end) };
            self.on_axis(1, end.ok_or(Fault::OutOfRange)?)?
        } else if stored_end == from && !self.inclusive_end {
            from
        } else {
            OPEN
        };
        if to < from { Err(Fault::Reversed) } else { Ok(Period { from, to }) }
    }

    #[inline]
    fn on_axis(&self, side: usize, tick: Tick) -> Result<Tick, Fault> {
        if self.types[side].same_ticks(&self.time) {
            return Ok(tick);
        }
        if tick < self.types[side].edges().min {
            // Minus infinity, as DuckDB writes it.
            return Ok(Tick::MIN);
        }
        self.time.convert(tick, &self.types[side], self.time.zone()).ok_or(Fault::OutOfRange)
    }

    /// What is wrong with an invalid row of `batch`, its values, and what would put it right.
    pub fn complaint(&self, batch: &RecordBatch, invalid: InvalidRow) -> String {
        let [from, to] = self.columns.map(|column| {
            let values = batch.column(column);
            let value = match values.is_null(invalid.row) {
                true => "NULL".to_owned(),
                false => array_value_to_string(values, invalid.row).unwrap_or_default(),
            };
            format!("\"{}\" is {value}", batch.schema_ref().field(column).name())
        });
        let (cause, fix) = match invalid.fault {
            Fault::NoStart if from == to => ("has no time", "Give it one"),
            Fault::NoStart => ("has no start", "Give it one"),
            Fault::Reversed => {
                ("ends before it starts", "Correct it, or name the start column first")
            }
            Fault::OutOfRange => {
                ("does not fit the finest type on its axis", "Cast that type to a coarser one")
            }
        };
        let values = if from == to { from } else { format!("{from} and {to}") };
        format!("{cause}: {values}. {fix}")
    }

    /// The error for an invalid row of a batch that begins at `first_row` of its table, which is eager.
    pub fn error(
        &self,
        batch: &RecordBatch,
        first_row: u64,
        invalid: InvalidRow,
    ) -> DataFusionError {
        let row = self.invalid_row(batch, first_row + invalid.row as u64, invalid);
        exec_datafusion_err!("{row}, or set 'bitemporal.on_invalid' to 'skip'")
    }

    /// The [`Self::complaint`] about the row of a table that has `row_id`.
    pub(crate) fn invalid_row(
        &self,
        batch: &RecordBatch,
        row_id: u64,
        invalid: InvalidRow,
    ) -> String {
        format!(
            "the period of row {} (row_id {row_id}) {}",
            row_id + 1,
            self.complaint(batch, invalid)
        )
    }
}

fn replace(time: &TimeType, values: ArrayRef, ticks: &Int64Array) -> Result<ArrayRef> {
    if ticks.null_count() == ticks.len() {
        return Ok(values);
    }
    let new = cast(&time.array(ticks.clone())?, values.data_type())?;
    Ok(if ticks.null_count() == 0 { new } else { zip(&is_not_null(ticks)?, &new, &values)? })
}
