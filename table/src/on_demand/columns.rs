//! Gets a partition's columns, from the cache or else from its file.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::cast::as_uint64_array;
use datafusion::common::{DataFusionError, Result, exec_err, human_readable_size};

use super::FilePartition;
use crate::key_index::KeyIndex;
use crate::partition::SCAN_ROWS;
use crate::{Allocations, KeyRange, Rows, blocking, compact, with_only};

/// Some of a partition's columns, as they were written.
pub(super) struct FetchedColumns {
    /// With a placeholder for each of the others.
    pub rows: Rows,
    /// Those that the cache did not have.
    pub read: Vec<usize>,
}

impl FilePartition {
    fn has_gaps(&self) -> bool {
        self.metadata.ids.end - self.metadata.ids.start != self.metadata.rows as u64
    }

    pub(super) async fn columns(
        &self,
        wanted: impl IntoIterator<Item = usize>,
    ) -> Result<FetchedColumns> {
        let (layout, count) = (&self.layouts[0], self.metadata.rows);
        let row_id = layout.row_id_column();
        let mut wanted: BTreeSet<_> = wanted.into_iter().filter(|&it| it != row_id).collect();
        wanted.extend(self.has_gaps().then_some(row_id));
        let cached =
            |&column: &usize| Some((column, self.cache.get(&self.parts.columns[column].values)?));
        let mut found: BTreeMap<usize, ArrayRef> = wanted.iter().filter_map(cached).collect();
        let read: Vec<_> = wanted.into_iter().filter(|it| !found.contains_key(it)).collect();
        if !read.is_empty() {
            let mut total = 0;
            for (&column, values) in read.iter().zip(self.reader.columns(&read).await?) {
                let alone = compact(&RecordBatch::try_from_iter([("", values)])?)?;
                let (values, bytes) =
                    (Arc::clone(alone.column(0)), Allocations::of(&alone).bytes());
                self.cache.put(&self.parts.columns[column].values, Arc::clone(&values), bytes);
                found.insert(column, values);
                total += bytes;
            }
            if total > self.cache.limit() {
                return Err(DataFusionError::ResourcesExhausted(format!(
                    "one partition's columns take {}, and do not fit in the memory limit: raise it, read fewer \
                     columns, or make the table with a lower partition_rows and smaller row groups",
                    human_readable_size(total)
                )));
            }
        }
        let batch = with_only(&layout.stored, count, |column| found.get(&column).cloned())?;
        let rows = match found.get(&row_id) {
            Some(ids) => Rows::with_ids(batch, as_uint64_array(ids)?.values().clone()),
            None => Rows::new(batch, self.metadata.ids.start),
        };
        Ok(FetchedColumns { rows, read })
    }

    /// Fails if a row lacks one of the periods whose columns are both `present` in `rows`.
    pub(super) fn check_periods(&self, rows: &Rows, present: &[usize]) -> Result<()> {
        for period in self.layouts.iter().flat_map(|layout| layout.all_periods()) {
            let is_checked = &self.parts.columns[period.columns[1]].is_checked;
            if is_checked.load(Relaxed) || !period.columns.iter().all(|it| present.contains(it)) {
                continue;
            }
            for first in (0..rows.len()).step_by(SCAN_ROWS) {
                let batch = rows.batch.slice(first, SCAN_ROWS.min(rows.len() - first));
                period.read(&batch, |invalid| {
                    let row = period.invalid_row(&batch, rows.id(first + invalid.row), invalid);
                    exec_err!("{row}. Only an eager table can skip such rows, with 'bitemporal.on_invalid'")
                })?;
            }
            is_checked.store(true, Relaxed);
        }
        Ok(())
    }

    /// The indexes for `ranges`. One is built for the second search of a column that has stayed cached.
    pub(super) async fn key_indexes(
        &self,
        ranges: &[KeyRange],
        columns: &FetchedColumns,
    ) -> Result<Vec<KeyIndex>> {
        let mut indexes = Vec::new();
        let is_indexed =
            |range: &&KeyRange| self.layouts[0].ordered_keys().any(|it| it == range.column);
        for &KeyRange { column, .. } in ranges.iter().filter(is_indexed) {
            let parts = &self.parts.columns[column];
            if let Some(index) = self.cache.get(&parts.key_index) {
                indexes.push(index);
            } else if parts.was_searched.swap(true, Relaxed) && !columns.read.contains(&column) {
                let values = Arc::clone(columns.rows.batch.column(column));
                let index = blocking(move || KeyIndex::new(column, &values)).await?;
                self.cache.put(&parts.key_index, index.clone(), index.heap_bytes());
                indexes.push(index);
            }
        }
        Ok(indexes)
    }
}
