//! Takes rows out of a stored table by copy-on-write: only the files that hold them are written again.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion_bitemporal_table::{Rows, Snapshot};
use futures::TryStreamExt;

use super::entry::{DataFile, StoredRowFile};
use super::writing::IndexSaving;
use super::{Log, Manifest};

impl Log {
    /// The files of rows of `table`, which `before` lists, without those that have the `removed` IDs.
    pub(super) async fn row_files_without(
        &self,
        before: &Manifest,
        table: &Arc<Snapshot>,
        removed: &[u64],
    ) -> Result<Vec<StoredRowFile>> {
        let mut files = Vec::new();
        for (listed, file) in before.rows.iter().zip(before.row_files()) {
            let [first, end] = file.ids;
            if removed.get(removed.partition_point(|&id| id < first)).is_none_or(|&id| id >= end) {
                files.push(listed.clone());
                continue;
            }
            let (mut pieces, mut kept) = (table.read_rows(first..end), Vec::new());
            while let Some(rows) = pieces.try_next().await? {
                kept.extend(Some(rows.without(removed)?).filter(|rows| !rows.is_empty()));
            }
            if !kept.is_empty() {
                files.extend(
                    self.write_pieces(
                        before.sequence + 1,
                        table,
                        Rows::join(kept),
                        IndexSaving::EveryFile,
                    )
                    .await?,
                );
            }
        }
        Ok(files)
    }

    /// The files of ends that `before` lists, without the ends of the rows with the `removed` IDs.
    pub(super) async fn end_files_without(
        &self,
        before: &Manifest,
        table: &Snapshot,
        removed: &[u64],
    ) -> Result<Vec<DataFile>> {
        let mut files = Vec::new();
        for file in &before.ends {
            let mut ends = self.folder.read_ends(table.layout(), file).await?;
            ends.retain(|end| removed.binary_search(&end.row_id).is_err());
            if ends.len() == file.rows {
                files.push(file.clone());
            } else if !ends.is_empty() {
                files.push(
                    self.folder.write_ends(before.sequence + 1, table.layout(), &ends).await?,
                );
            }
        }
        Ok(files)
    }
}
