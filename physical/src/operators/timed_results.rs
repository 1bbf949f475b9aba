//! Joins up the results of an aggregate that is worked out a slice of time at a time.

use std::collections::HashMap;

use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::{concat, take_arrays};
use arrow::row::{RowConverter, SortField};
use datafusion::common::Result;
use datafusion_bitemporal_index::{OPEN, Period};

/// Results with their periods. Those that reach a slice's end wait for the next, in which they may go on.
#[derive(Default)]
pub(super) struct TimedResults {
    pub results: Vec<ArrayRef>,
    pub periods: Vec<Period>,
}

impl TimedResults {
    fn take(&self, rows: impl Iterator<Item = usize>) -> Result<Self> {
        let rows = UInt32Array::from_iter_values(rows.map(|row| row as u32));
        let periods = rows.values().iter().map(|&row| self.periods[row as usize]).collect();
        Ok(Self { results: take_arrays(&self.results, &rows, None)?, periods })
    }

    fn followed_by(self, later: Self) -> Result<Self> {
        if self.periods.is_empty() || later.periods.is_empty() {
            return Ok(if self.periods.is_empty() { later } else { self });
        }
        let results = self.results.iter().zip(&later.results).map(|(a, b)| concat(&[a, b]));
        Ok(Self {
            results: results.collect::<Result<_, _>>()?,
            periods: [self.periods, later.periods].concat(),
        })
    }

    /// Each row's results as bytes, which are equal where those are.
    fn values(&self) -> Result<Vec<Vec<u8>>> {
        if self.results.is_empty() {
            return Ok(vec![Vec::new(); self.periods.len()]);
        }
        let fields = self.results.iter().map(|it| SortField::new(it.data_type().clone()));
        let rows = RowConverter::new(fields.collect())?.convert_columns(&self.results)?;
        Ok(rows.iter().map(|row| row.data().to_vec()).collect())
    }

    /// Adds the runs of the next `slice`, and gives those that are now known to have ended.
    pub fn advance(&mut self, mut next: Self, slice: Period) -> Result<Self> {
        let mut waiting: HashMap<_, usize> = self.values()?.into_iter().zip(0..).collect();
        let first: Vec<_> =
            (0..next.periods.len()).filter(|&row| next.periods[row].from == slice.from).collect();
        for (values, row) in next.take(first.iter().copied())?.values()?.into_iter().zip(first) {
            if let Some(earlier) = waiting.remove(&values) {
                next.periods[row].from = self.periods[earlier].from;
            }
        }
        let mut ended: Vec<_> = waiting.into_values().collect();
        ended.sort_unstable();
        let is_open = |row: &usize| next.periods[*row].to == slice.to && slice.to != OPEN;
        let (open, closed): (Vec<_>, Vec<_>) = (0..next.periods.len()).partition(is_open);
        let ended = self.take(ended.into_iter())?.followed_by(next.take(closed.into_iter())?)?;
        *self = next.take(open.into_iter())?;
        Ok(ended)
    }
}
