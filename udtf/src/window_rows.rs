//! `window_rows`: the rows in the window at each step.

use arrow::datatypes::{FieldRef, Schema};
use datafusion::common::Result;
use datafusion_bitemporal_physical::{Projection, Reader};

/// The columns that follow the leading ones.
pub(crate) fn fields(table: &Schema) -> Vec<FieldRef> {
    table.fields().to_vec()
}

/// A reader of the `wanted` ones.
pub(crate) fn reader(table: &Schema, wanted: Vec<usize>) -> Result<Reader> {
    Projection::new(table, wanted).map(Reader::Rows)
}
