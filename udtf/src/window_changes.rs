//! `window_changes`: the rows that entered or left the window at each step.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::Result;
use datafusion_bitemporal_physical::StepContents;
use datafusion_bitemporal_table::{Projection, free_name};

/// The columns that follow the metadata ones.
pub(crate) fn fields(table: &Schema) -> Vec<FieldRef> {
    let name = free_name("change", |name| table.index_of(name).is_ok());
    let change = Arc::new(Field::new(name, DataType::Int64, false));
    [change].into_iter().chain(table.fields().iter().cloned()).collect()
}

/// A reader of the `wanted` ones.
pub(crate) fn reader(table: &Schema, wanted: Vec<usize>) -> Result<StepContents> {
    Projection::new(&Schema::new(fields(table)), wanted).map(StepContents::Changes)
}
