//! What rows must satisfy to be committed.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Int64Array, RecordBatch, new_null_array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion_bitemporal_table::{Layout, Snapshot, UniqueViolation, compact};

/// Where the columns that a write gives are: all but the system period's and `row_id`.
pub(crate) fn user_columns(layout: &Layout) -> Vec<usize> {
    let is_ours = |column: &usize| layout.periods.system.iter().any(|p| p.columns.contains(column));
    (0..layout.stored.fields().len()).filter(|column| !is_ours(column)).collect()
}

/// `batch`, which has the user's columns in any order, in the table's stored schema. Its system
/// start is yet to be set.
pub(crate) fn conform(table: &Arc<Snapshot>, batch: &RecordBatch) -> Result<RecordBatch> {
    let (layout, rows) = (table.layout(), batch.num_rows());
    let (system, wanted) = (layout.periods.system.as_ref(), user_columns(layout));
    let mismatch = || {
        let wanted = layout.stored.project(&wanted).unwrap_or_else(|_| (*layout.stored).clone());
        let list = |fields: &arrow::datatypes::Fields| {
            fields
                .iter()
                .map(|field| format!("\"{}\"", field.name()))
                .collect::<Vec<_>>()
                .join(", ")
        };
        exec_datafusion_err!(
            "the rows have the columns {}, but the table takes {}: give just those",
            list(batch.schema_ref().fields()),
            list(wanted.fields())
        )
    };
    if batch.num_columns() != wanted.len() {
        return Err(mismatch());
    }
    let column = |(place, field): (usize, &Arc<Field>)| {
        let Some(system) = system.filter(|it| it.columns.contains(&place)) else {
            return fitted(field, batch.column_by_name(field.name()).ok_or_else(mismatch)?);
        };
        let nulls = new_null_array(field.data_type(), rows);
        match place == system.columns[0] {
            true => system.with_starts(nulls, &Int64Array::from_value(0, rows)),
            false => Ok(nulls),
        }
    };
    let columns = layout.stored.fields().iter().enumerate().map(column).collect::<Result<_>>()?;
    let batch = RecordBatch::try_new(Arc::clone(&layout.stored), columns)?;
    for period in table.periods().filter_map(|it| it.layout().periods.application.as_ref()) {
        period.read(&batch, |invalid| {
            exec_err!("the period of a new row {}", period.complaint(&batch, invalid))
        })?;
    }
    compact(&batch)
}

fn fitted(field: &Field, values: &ArrayRef) -> Result<ArrayRef> {
    let (name, wanted, given) = (field.name(), field.data_type(), values.data_type());
    let is_lossless = |given: &DataType| {
        given.is_null() || given.equals_datatype(wanted) || given.is_string() && wanted.is_string()
    };
    if !is_lossless(given) {
        return exec_err!("column \"{name}\" holds {wanted}, but the rows give {given}: cast it");
    }
    if !field.is_nullable() && values.logical_null_count() > 0 {
        return exec_err!("column \"{name}\" cannot be NULL: give it a value in every row");
    }
    Ok(cast(values, wanted)?)
}

/// Fails if a row with an ID of `first_new` or more breaks a key.
pub(crate) fn check_unique(table: &Snapshot, first_new: u64) -> Result<()> {
    let Some(UniqueViolation { unique, rows }) = table.unique_violation(first_new)? else {
        return Ok(());
    };
    let (schema, options) = (rows.schema(), FormatOptions::new().with_null("NULL"));
    let shown = |row: usize| -> Result<String> {
        let values = user_columns(table.layout()).into_iter().map(|column| {
            let value =
                ArrayFormatter::try_new(rows.column(column), &options)?.value(row).to_string();
            Ok(format!("{} = {value}", schema.field(column).name()))
        });
        Ok(values.collect::<Result<Vec<_>>>()?.join(", "))
    };
    let key: Vec<_> = unique.columns.iter().map(|&at| schema.field(at).name().as_str()).collect();
    let (fault, fix) = match unique.period {
        Some(_) => (
            "overlap, which WITHOUT OVERLAPS forbids",
            "Shorten one, or use UPDATE .. FOR PORTION OF",
        ),
        None => ("break its uniqueness", "Keep one, or use UPDATE"),
    };
    exec_err!(
        "two rows with the same key ({}) {fault}: ({}) and ({}). {fix}",
        key.join(", "),
        shown(0)?,
        shown(1)?
    )
}
