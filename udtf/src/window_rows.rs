//! `window_rows`: the rows in the window at each step.

use arrow::datatypes::{FieldRef, Schema};
use datafusion::common::Result;
use datafusion_bitemporal_physical::StepContents;
use datafusion_bitemporal_table::Projection;

/// The columns that follow the metadata ones.
pub(crate) fn fields(table: &Schema) -> Vec<FieldRef> {
    table.fields().to_vec()
}

/// A reader of the `wanted` ones.
pub(crate) fn reader(table: &Schema, wanted: Vec<usize>) -> Result<StepContents> {
    Projection::new(table, wanted).map(StepContents::Rows)
}
