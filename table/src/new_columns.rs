//! Gives a table other columns, and copies none of its rows or indexes.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use datafusion::common::{Result, ScalarValue, internal_datafusion_err};

use crate::{Layout, Partition, Snapshot};

/// A table's columns after `ALTER TABLE`. Those that stay keep their order.
#[derive(Debug)]
pub struct NewColumns {
    /// The user's columns.
    pub schema: SchemaRef,
    /// Where the values of each come from.
    pub sources: Vec<ColumnSource>,
}

/// Where a column's values come from.
#[derive(Clone, Debug, PartialEq)]
pub enum ColumnSource {
    /// The column that was at this place.
    Kept(usize),
    /// This value in every row.
    Added(ScalarValue),
}

impl NewColumns {
    /// The new place of a column that must have been kept.
    pub fn place_of(&self, old: usize) -> Result<usize> {
        let place = self.sources.iter().position(|source| *source == ColumnSource::Kept(old));
        place.ok_or_else(|| internal_datafusion_err!("an indexed column was dropped"))
    }

    fn layout(&self, old: &Layout) -> Result<Arc<Layout>> {
        let mut layout = Layout { stored: Arc::clone(&self.schema), ..old.clone() };
        let Layout { periods, key, unique, .. } = &mut layout;
        let own = periods
            .system
            .iter_mut()
            .chain(&mut periods.application)
            .flat_map(|it| &mut it.columns);
        let in_keys = unique.iter_mut().flat_map(|key| {
            key.columns.iter_mut().chain(key.period.iter_mut().flat_map(|it| &mut it.columns))
        });
        for column in own.chain(key).chain(in_keys) {
            *column = self.place_of(*column)?;
        }
        Ok(Arc::new(layout))
    }
}

impl Snapshot {
    /// The table with these `columns`. All partitions share one array for each that is added. Of a table
    /// on demand it has just the layouts.
    pub fn with_columns(self: &Arc<Self>, columns: &NewColumns) -> Result<Self> {
        let layouts =
            self.periods().map(|it| columns.layout(it.layout())).collect::<Result<Vec<_>>>()?;
        let most_rows = self.partitions().iter().map(|it| it.rows()).max().unwrap_or(0);
        let constant = |source: &ColumnSource| match source {
            ColumnSource::Added(value) => value.to_array_of_size(most_rows).map(Some),
            ColumnSource::Kept(_) => Ok(None),
        };
        let constants = columns.sources.iter().map(constant).collect::<Result<Vec<_>>>()?;
        let altered = |partition: &Partition, layout: &Arc<Layout>| {
            let old = partition.stored();
            let values = |(source, constant): (&ColumnSource, &Option<ArrayRef>)| match source {
                ColumnSource::Kept(place) => Some(Arc::clone(old.batch.column(*place))),
                ColumnSource::Added(_) => constant.as_ref().map(|all| all.slice(0, old.len())),
            };
            let values = columns.sources.iter().zip(&constants).filter_map(values).collect();
            let mut rows = old.clone();
            rows.batch = RecordBatch::try_new(Arc::clone(&columns.schema), values)?;
            partition.with_layout(layout, rows, |column| columns.place_of(column)).map(Arc::new)
        };
        let indexed = self.indexed().into_iter().map(|each| {
            each.iter().zip(&layouts).map(|(it, layout)| altered(it, layout)).collect()
        });
        Ok(Self::new(&layouts, &indexed.collect::<Result<Vec<_>>>()?, self.commit_state()))
    }
}
