//! Merges small files, and deletes those that the table no longer needs.

use std::collections::HashSet;

use datafusion::common::Result;
use datafusion_bitemporal_table::{Rows, Snapshot};

use super::Log;
use super::entry::{DataFile, LogEntry, Manifest, format_for};
use super::files::{ENDS, ROWS, SCHEMA, STAGED, meant_for, new_id};

/// Which files a compaction writes again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CompactionScope {
    /// The small files of recent commits.
    Recent,
    /// Every file.
    Whole,
}

/// How many of the first files stay, under size-tiered merging. A file is merged once those after it
/// have as many rows, so a row is written again a logarithmic number of times.
fn kept<'a>(files: impl Iterator<Item = &'a DataFile>, limit: usize) -> usize {
    let sizes: Vec<_> = files.map(|file| file.rows).collect();
    let (mut kept, mut later) = (sizes.len(), 0);
    for (place, &rows) in sizes.iter().enumerate().rev() {
        if rows <= later && rows < limit / 2 {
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
        table: &Snapshot,
        scope: CompactionScope,
    ) -> Result<Manifest> {
        self.check_is_same_table(before).await?;
        let (sequence, layout) = (before.sequence + 1, table.layout());
        let prepare = async {
            let (mut rows, mut ends) = (before.rows.clone(), before.ends.clone());
            let (kept_rows, kept_ends) = match scope {
                CompactionScope::Recent => (
                    kept(rows.iter().map(|rows| &rows.file), layout.partition_rows),
                    kept(ends.iter(), layout.partition_rows),
                ),
                CompactionScope::Whole => (0, 0),
            };
            let first_id =
                rows.split_off(kept_rows).first().map_or(u64::MAX, |rows| rows.first_row_id);
            let pieces = table.contents(first_id..u64::MAX).collect::<Result<Vec<_>>>()?;
            let pieces =
                Rows::regroup(&pieces, layout.partition_rows).into_iter().flat_map(Rows::join);
            rows.extend(self.write_pieces(sequence, table, pieces.collect()).await?);

            let recent = ends.split_off(kept_ends);
            let recent = recent.iter().filter(|_| scope == CompactionScope::Recent);
            let mut merged = self.folder.read_all_ends(layout, recent.collect()).await?;
            // The rows that were just written have their ends in them.
            merged.retain(|end| end.row_id < first_id);
            merged.sort_unstable();
            if !merged.is_empty() {
                ends.push(self.folder.write_ends(sequence, layout, &merged).await?);
            }
            let whole = Some(before.table.as_ref().clone());
            Ok(LogEntry {
                format: format_for(table.schema()),
                sequence,
                id: new_id(),
                table: whole,
                rows,
                ends,
                commit_state: table.commit_state(),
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
            meant_for(name).is_some_and(|sequence| sequence <= manifest.sequence)
                && !listed.contains(format!("{folder}/{name}").as_str())
        };
        self.folder.delete_in(&[ROWS, ENDS, SCHEMA, STAGED], is_unwanted).await
    }
}
