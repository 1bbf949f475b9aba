//! Turns the rows of a write's query into inserts and closes.

use std::sync::Arc;

use arrow::array::{Array, BooleanArray, RecordBatch};
use arrow::compute::{and, filter_record_batch, is_not_null, is_null};
use datafusion::common::cast::{as_boolean_array, as_uint64_array};
use datafusion::common::{Result, exec_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion_bitemporal_table::Snapshot;
use futures::TryStreamExt;

use super::overwrite::CurrentRows;
use super::portion::Portion;
use super::replace::make_room;
use crate::live::{WriteSet, user_columns};

/// What a write does with the rows of its query.
#[derive(Debug)]
pub(super) enum Action {
    /// They are new rows.
    Insert,
    /// They are to be the current rows.
    Overwrite,
    /// They are new rows, which replace what their keys had.
    Replace,
    /// They are new versions, with the IDs of the old.
    Update(Option<Portion>),
    /// They are the IDs of rows to close.
    Delete(Option<Portion>),
    /// They are as [`expand_merge`](super::expand_merge) makes them.
    Merge(Option<Portion>),
    /// They are the IDs of versions to remove.
    Erase,
}

impl Action {
    /// Adds the changes to `writes`, and counts the rows that were inserted, updated or deleted.
    pub async fn stage(
        &self,
        mut rows: SendableRecordBatchStream,
        writes: &mut WriteSet,
        runtime: &RuntimeEnv,
    ) -> Result<u64> {
        if matches!(self, Self::Merge(Some(portion)) if portion.is_empty()) {
            return Ok(0);
        }
        let (table, mut count, mut erased) = (Arc::clone(writes.base()), 0, Vec::new());
        let mut unmatched = match self {
            Self::Overwrite => Some(CurrentRows::new(&table, runtime).await?),
            _ => None,
        };
        while let Some(mut batch) = rows.try_next().await? {
            match self {
                Self::Insert | Self::Overwrite | Self::Replace => {
                    batch = inserted(batch, &table)?;
                    if let Some(unmatched) = &mut unmatched {
                        batch = unmatched.keep_new(&table, &batch)?;
                    }
                    writes.insert(&batch)?;
                }
                Self::Update(portion) => {
                    close(last_ids(&batch)?, portion.as_ref(), writes).await?;
                    insert_versions(&batch, portion.as_ref(), writes)?;
                }
                Self::Delete(portion) => close(last_ids(&batch)?, portion.as_ref(), writes).await?,
                Self::Merge(portion) => merge(&batch, portion.as_ref(), writes).await?,
                Self::Erase => erased.extend(last_ids(&batch)?),
            }
            count += batch.num_rows() as u64;
        }
        match self {
            Self::Replace => make_room(writes).await?,
            Self::Erase => writes.erase(erased),
            _ => {}
        }
        let gone: Vec<_> = unmatched.map(CurrentRows::into_ids).unwrap_or_default();
        count += gone.len() as u64;
        writes.close(gone)?;
        Ok(count)
    }
}

/// Has `writes` make `rows` the current ones, and counts those that it inserts and closes.
pub(crate) async fn overwrite(
    rows: SendableRecordBatchStream,
    writes: &mut WriteSet,
    runtime: &RuntimeEnv,
) -> Result<u64> {
    Action::Overwrite.stage(rows, writes, runtime).await
}

/// The row IDs in the last column.
fn last_ids(batch: &RecordBatch) -> Result<&[u64]> {
    let ids = as_uint64_array(batch.column(batch.num_columns() - 1))?;
    if ids.null_count() > 0 {
        return exec_err!(
            "an outer join gives rows that the table does not have: choose rows with a subquery in WHERE"
        );
    }
    Ok(ids.values())
}

/// Closes rows, and inserts their parts outside `portion`.
async fn close(ids: &[u64], portion: Option<&Portion>, writes: &mut WriteSet) -> Result<()> {
    writes.close(ids.iter().copied())?;
    let Some(portion) = portion else { return Ok(()) };
    let old = writes.base().with_rows(ids).await?.current_rows(ids)?;
    portion.leftovers(&old)?.iter().try_for_each(|rows| insert_versions(rows, None, writes))
}

/// Inserts the parts inside `portion` of `rows`, whose first columns are the table's.
fn insert_versions(
    rows: &RecordBatch,
    portion: Option<&Portion>,
    writes: &mut WriteSet,
) -> Result<()> {
    let clipped = portion.map(|portion| portion.clip(rows)).transpose()?;
    let given = user_columns(writes.base().layout());
    writes.insert(&clipped.as_ref().unwrap_or(rows).project(&given)?).map(drop)
}

async fn merge(
    batch: &RecordBatch,
    portion: Option<&Portion>,
    writes: &mut WriteSet,
) -> Result<()> {
    let row_id = writes.base().layout().row_id_column();
    let (ids, keeps_row) = (batch.column(row_id), as_boolean_array(batch.column(row_id + 1))?);
    let mut targets: Vec<_> = as_uint64_array(ids)?.iter().flatten().collect();
    targets.sort_unstable();
    if let Some(id) = writes.closed_twice(&targets) {
        return exec_err!(
            "MERGE would change the row with row_id {id} twice, since two source rows match it: give the source one row \
             for each target, or narrow ON"
        );
    }
    close(&targets, portion, writes).await?;
    let those = |mask: BooleanArray| filter_record_batch(batch, &and(&mask, keeps_row)?);
    insert_versions(&those(is_not_null(ids)?)?, portion, writes)?;
    let new = those(is_null(ids)?)?;
    insert_versions(
        &portion.map(|portion| portion.fill(&new)).transpose()?.unwrap_or(new),
        None,
        writes,
    )
}

/// The user's columns of an `INSERT`'s rows. SQL fills the others with NULL, and a `DataFrame` lacks them.
fn inserted(batch: RecordBatch, table: &Snapshot) -> Result<RecordBatch> {
    if batch.num_columns() != table.schema().fields().len() {
        return Ok(batch);
    }
    let given = user_columns(table.layout());
    let is_set = |column: &usize| batch.column(*column).logical_null_count() < batch.num_rows();
    match (0..batch.num_columns()).filter(|column| !given.contains(column)).find(is_set) {
        Some(column) => exec_err!(
            "\"{}\" is set by the commit: insert only your own columns, and use SET bitemporal.commit_time for a backfill",
            table.schema().field(column).name()
        ),
        None => Ok(batch.project(&given)?),
    }
}
