//! Fetches rows that lie in a few of many batches.

use arrow::array::{Array, ArrayRef, RecordBatch, new_null_array};
use arrow::datatypes::Field;
use datafusion::common::Result;

use crate::interleave;

/// Some rows of a list of batches. Arrow's `interleave` looks at every array that it is given, so
/// this gives it only those in use.
pub struct ScatteredRows<'a> {
    /// `None` stands for a row of NULLs.
    used: Vec<Option<&'a RecordBatch>>,
    places: Vec<(usize, usize)>,
}

impl<'a> ScatteredRows<'a> {
    /// Each of `rows` is the place of a batch and a row of that, or `None` for NULLs.
    pub fn new(
        batches: &'a [RecordBatch],
        rows: impl Iterator<Item = Option<(usize, usize)>>,
    ) -> Self {
        let (mut used, mut numbers) = (Vec::new(), vec![None; batches.len() + 1]);
        let place = |row: Option<(usize, usize)>| {
            let (batch, row) = row.unwrap_or((batches.len(), 0));
            let number = numbers[batch].get_or_insert_with(|| {
                used.push(batches.get(batch));
                used.len() - 1
            });
            (*number, row)
        };
        let places = rows.map(place).collect();
        Self { used, places }
    }

    /// Their values of the batches' `column`, which is a `field`.
    pub fn column(&self, column: usize, field: &Field) -> Result<ArrayRef> {
        let null = new_null_array(field.data_type(), 1);
        if self.places.is_empty() {
            return Ok(null.slice(0, 0));
        }
        let sources = self.used.iter().map(|batch| batch.map_or(&null, |it| it.column(column)));
        interleave(field, &sources.map(AsRef::as_ref).collect::<Vec<_>>(), &self.places)
    }
}
