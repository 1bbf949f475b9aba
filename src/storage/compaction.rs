//! Merges small files, and deletes those that the table no longer needs.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::{PartitionCutter, Rows, Snapshot};
use futures::TryStreamExt;

use super::Log;
use super::entry::{DataFile, LogEntry, Manifest, format_for};
use super::files::{
    ENDS, INDEX, ROWS, SCHEMA, STAGED, indexed_file, is_full_size, meant_for, new_id,
};
use super::writing::IndexSaving;

/// Which files a compaction writes again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CompactionScope {
    /// No file. Its entry lets the files of writes that were killed be deleted.
    Nothing,
    /// The small files of recent commits.
    Recent,
    /// Every file.
    Whole,
    /// Every file, without the rows that were closed at this time or earlier.
    WithoutHistory(Tick),
}

/// How many of the first files stay, under size-tiered merging. A file is merged once those after it
/// have as many rows, so a row is written again a logarithmic number of times.
fn kept<'a>(files: impl Iterator<Item = &'a DataFile>, partition_rows: usize) -> usize {
    let sizes: Vec<_> = files.map(|file| file.rows).collect();
    let (mut kept, mut later) = (sizes.len(), 0);
    for (place, &rows) in sizes.iter().enumerate().rev() {
        if rows <= later && !is_full_size(rows, partition_rows) {
            kept = place;
        }
        later += rows;
    }
    kept
}

impl Log {
    /// Adds an entry that lists every file of `table`, which has no commit that `before` lacks.
    pub async fn compact(
        &self,
        before: &Manifest,
        table: &Arc<Snapshot>,
        scope: CompactionScope,
    ) -> Result<Manifest> {
        self.check_is_same_table(before).await?;
        let (sequence, layout) = (before.sequence + 1, table.layout());
        let saving = match scope {
            CompactionScope::Recent => IndexSaving::FullSizeFiles,
            _ => IndexSaving::EveryFile,
        };
        let prepare = async {
            let (mut rows, mut ends) = (before.rows.clone(), before.ends.clone());
            let (kept_rows, kept_ends) = match scope {
                CompactionScope::Nothing => (rows.len(), ends.len()),
                CompactionScope::Recent => (
                    kept(rows.iter().map(|rows| &rows.file), layout.partition_rows),
                    kept(ends.iter(), layout.partition_rows),
                ),
                CompactionScope::Whole | CompactionScope::WithoutHistory(_) => (0, 0),
            };
            let first_id =
                rows.split_off(kept_rows).first().map_or(u64::MAX, |rows| rows.first_row_id);
            let (mut source, mut commit_state) =
                (table.read_rows(first_id..u64::MAX), table.commit_state());
            let (mut cutter, mut full) = (PartitionCutter::new(layout.partition_rows), Vec::new());
            while let Some(mut piece) = source.try_next().await? {
                if let CompactionScope::WithoutHistory(time) = scope {
                    piece = commit_state
                        .delete_history(&piece, layout.system_period()?, time)?
                        .unwrap_or(piece);
                }
                let ended = piece
                    .parts(layout.partition_rows)
                    .filter_map(|(part, size)| cutter.push(part, size));
                full.extend(ended.flat_map(|it| Rows::join(it.pieces)));
                if full.len() >= rayon::current_num_threads() {
                    let pieces = std::mem::take(&mut full);
                    rows.extend(self.write_pieces(sequence, table, pieces, saving).await?);
                }
            }
            full.extend(cutter.cut().into_iter().flat_map(|it| Rows::join(it.pieces)));
            rows.extend(self.write_pieces(sequence, table, full, saving).await?);

            let recent = ends.split_off(kept_ends);
            let recent = recent.iter().filter(|_| scope == CompactionScope::Recent);
            let mut merged = self.folder.read_all_ends(layout, recent.collect()).await?;
            // The rows that were just written have their ends in them.
            merged.retain(|end| end.row_id < first_id);
            // Each file is in order, and this sort merges such runs.
            merged.sort();
            if !merged.is_empty() {
                ends.push(self.folder.write_ends(sequence, layout, &merged).await?);
            }
            let whole = Some(before.table.as_ref().clone());
            Ok(LogEntry {
                format: format_for(table),
                sequence,
                id: new_id(),
                table: whole,
                rows,
                ends,
                commit_state,
                view: None,
            })
        };
        self.append(Some(before), prepare).await
    }

    /// Deletes the files that `manifest` does not list, and no later one can: those that were meant
    /// for its entry or an earlier one.
    pub async fn delete_unlisted(&self, manifest: &Manifest) -> Result<()> {
        self.sync(manifest.sequence).await?;
        let listed: HashSet<_> = manifest.paths().collect();
        let is_unwanted = |folder: &str, name: &str| {
            let path =
                if folder == INDEX { indexed_file(name) } else { format!("{folder}/{name}") };
            meant_for(name).is_some_and(|sequence| sequence <= manifest.sequence)
                && !listed.contains(path.as_str())
        };
        // A reader that saves an index then looks for its file of rows, so those go first.
        self.folder.delete_in(&[ROWS, ENDS, SCHEMA, STAGED], is_unwanted).await?;
        self.folder.delete_in(&[INDEX], is_unwanted).await
    }
}
