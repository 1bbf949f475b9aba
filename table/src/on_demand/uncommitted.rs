//! A table on demand with changes that are in no file yet.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use async_trait::async_trait;
use datafusion::common::{Result, internal_datafusion_err};
use futures::TryStreamExt;

use super::{
    CachedParts, FilePartition, IndexFile, PartitionCache, PartitionMetadata, PartitionReader,
};
use crate::{Changes, RowEnd, Rows, Snapshot, batch_bytes};

impl Snapshot {
    /// This table on demand after `changes`. It reads no file, and what it caches of a changed partition
    /// is its own.
    pub fn with_uncommitted(
        self: &Arc<Self>,
        changes: &Changes,
        cache: &Arc<PartitionCache>,
    ) -> Self {
        let layouts: Arc<[_]> = self.layouts().into();
        let partition = |metadata, reader: UncommittedRows| {
            let (parts, cache) = (Arc::new(CachedParts::new(&layouts)), Arc::clone(cache));
            let (layouts, reader) = (Arc::clone(&layouts), Box::new(reader));
            Arc::new(FilePartition { metadata, layouts, reader, parts, cache })
        };
        let mut all = Vec::new();
        for stored in self.files.iter().flat_map(|files| files.all.iter()) {
            let PartitionMetadata { rows, bytes, ids, .. } = stored.metadata.clone();
            let ends = within(&changes.ends, &ids, |end| end.row_id);
            let removed = within(&changes.removed, &ids, |&id| id);
            if ends.is_empty() && removed.is_empty() {
                all.push(Arc::clone(stored));
            } else if removed.len() < rows {
                let (rows, table) = (rows - removed.len(), Arc::clone(self));
                let metadata =
                    PartitionMetadata { rows, bytes, ids: ids.clone(), ..Default::default() };
                all.push(partition(
                    metadata,
                    UncommittedRows::Changed { table, ids, ends, removed },
                ));
            }
        }
        let groups = Rows::regroup(&changes.rows, self.layout().partition_rows);
        for rows in groups.into_iter().flat_map(Rows::join) {
            let (ids, bytes) = (rows.id(0)..rows.id(rows.len() - 1) + 1, batch_bytes(&rows.batch));
            let metadata = PartitionMetadata { rows: rows.len(), bytes, ids, ..Default::default() };
            all.push(partition(metadata, UncommittedRows::New(rows)));
        }
        Self::on_demand(&layouts, all, changes.commit_state)
    }
}

/// Those of `items`, which are in order of `id`, that have one of `ids`.
fn within<T: Copy>(items: &[T], ids: &Range<u64>, id: fn(&T) -> u64) -> Vec<T> {
    let [first, end] = [ids.start, ids.end].map(|limit| items.partition_point(|it| id(it) < limit));
    items[first..end].to_vec()
}

#[derive(Debug)]
enum UncommittedRows {
    New(Rows),
    /// One partition of `table`, with some rows closed or removed.
    Changed {
        table: Arc<Snapshot>,
        ids: Range<u64>,
        ends: Vec<RowEnd>,
        removed: Vec<u64>,
    },
}

#[async_trait]
impl PartitionReader for UncommittedRows {
    async fn columns(&self, columns: &[usize]) -> Result<Vec<ArrayRef>> {
        let rows = match self {
            Self::New(rows) => rows.clone(),
            Self::Changed { table, ids, ends, removed } => {
                let rows = table.read_columns(ids.clone(), columns.to_vec()).try_next().await?;
                let rows =
                    rows.ok_or_else(|| internal_datafusion_err!("a partition has no rows"))?;
                match &table.layout().periods.system {
                    Some(system) if columns.contains(&system.columns[1]) => {
                        rows.with_ends(ends, system)?
                    }
                    Some(_) => rows,
                    None => rows.without(removed)?,
                }
            }
        };
        let column = |&at: &usize| {
            rows.batch.columns().get(at).cloned().unwrap_or_else(|| Arc::new(rows.ids()))
        };
        Ok(columns.iter().map(column).collect())
    }

    fn index_file(&self, _: usize) -> Option<IndexFile> {
        None
    }
}
