//! What a table's columns mean.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion_bitemporal_index::{PerAxis, Tuning};

use super::PeriodColumns;

/// Everything about a table that does not depend on its rows.
#[derive(Clone, Debug)]
pub struct Layout {
    /// The user's columns.
    pub stored: SchemaRef,
    /// The period on each axis that the table has.
    pub periods: PerAxis<Option<PeriodColumns>>,
    /// The columns that identify an entity.
    pub key: Vec<usize>,
    /// The application period's name.
    pub period_name: String,
    /// Whether rows that are no longer current are indexed.
    pub history: bool,
    /// The index's sizes.
    pub tuning: Tuning,
}

impl Layout {
    /// The user's columns, then `row_id`.
    pub fn schema(&self) -> SchemaRef {
        let name = free_name("row_id", |name| self.stored.index_of(name).is_ok());
        let row_id = Arc::new(Field::new(name, DataType::UInt64, false));
        let fields: Vec<_> = self.stored.fields().iter().cloned().chain([row_id]).collect();
        Arc::new(Schema::new_with_metadata(fields, self.stored.metadata().clone()))
    }

    /// Where `row_id` is in the schema.
    pub fn row_id_column(&self) -> usize {
        self.stored.fields().len()
    }
}

/// The name for a column of ours: `wanted`, with underscores added until no user's column has it.
pub fn free_name(wanted: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let mut name = wanted.to_owned();
    while is_taken(&name) {
        name.push('_');
    }
    name
}
