//! Stores a new table, and each commit.

use std::sync::Arc;

use datafusion::common::{Result, exec_err};
use datafusion_bitemporal_table::{Changes, NewColumns, Rows, Snapshot, save_indexes};
use futures::{StreamExt, TryStreamExt};

use super::entry::{ALTERED_FORMAT, LogEntry, Manifest, StoredRowFile, TableHeader, format_for};
use super::files::{is_full_size, meant_for, new_id};
use super::parquet::check_storable;
use super::{Definition, Log, ViewProgress, WriteConflict};

/// Which new files of rows are indexed before their entry is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IndexSaving {
    EveryFile,
    /// A commit does not wait for the index of a file that later ones will merge again.
    FullSizeFiles,
}

impl Log {
    pub async fn create(
        &self,
        definition: Definition,
        table: &Arc<Snapshot>,
        view: Option<ViewProgress>,
    ) -> Result<Manifest> {
        table.schema().fields().iter().try_for_each(check_storable)?;
        let location = &self.folder.location;
        let taken = || {
            exec_err!(
                "'{location}' already holds a table: open it with CREATE EXTERNAL TABLE .. STORED AS BITEMPORAL, or choose an empty folder"
            )
        };
        if self.last_sequence().await?.is_some() {
            return taken();
        }
        let is_harmless = |name: &str| name.starts_with('.') || meant_for(name) == Some(0);
        if let Some(name) = self.folder.stray_file(is_harmless).await? {
            return exec_err!(
                "'{location}' has other files in it, such as {name}: choose an empty folder"
            );
        }
        let prepare = async {
            let schema = self.folder.write_schema(0, Arc::clone(table.schema())).await?;
            self.folder.sync_root().await?;
            Ok(LogEntry {
                format: format_for(table),
                sequence: 0,
                id: new_id(),
                table: Some(TableHeader { schema, definition, columns: Default::default() }),
                rows: self.write_rows_from(0, 0, table).await?,
                ends: Vec::new(),
                commit_state: table.commit_state(),
                view,
            })
        };
        match self.append(None, prepare).await {
            Err(error) if WriteConflict::caused(&error) => taken(),
            outcome => outcome,
        }
    }

    /// Stores the `changes` that made `table` of `base`.
    pub async fn commit(
        &self,
        before: &Manifest,
        base: &Arc<Snapshot>,
        table: &Arc<Snapshot>,
        changes: &Changes,
        view: Option<ViewProgress>,
    ) -> Result<Manifest> {
        self.check_is_same_table(before).await?;
        let (sequence, Changes { ends, removed, .. }) = (before.sequence + 1, changes);
        let prepare = async {
            let write_ends = async {
                match ends.as_slice() {
                    [] => Ok(Vec::new()),
                    _ => Ok(vec![self.folder.write_ends(sequence, table.layout(), ends).await?]),
                }
            };
            let write_rows = self.write_rows_from(sequence, before.commit_state.next_row_id, table);
            let (mut rows, mut ends) = futures::try_join!(write_rows, write_ends)?;
            if !removed.is_empty() {
                rows = [self.row_files_without(before, base, removed).await?, rows].concat();
                ends = [self.end_files_without(before, base, removed).await?, ends].concat();
            }
            Ok(LogEntry {
                format: format_for(table),
                sequence,
                id: new_id(),
                table: (!removed.is_empty()).then(|| before.table.as_ref().clone()),
                rows,
                ends,
                commit_state: table.commit_state(),
                view,
            })
        };
        self.append(Some(before), prepare).await
    }

    /// Adds an entry that changes nothing but the definition.
    pub async fn redefine(&self, before: &Manifest, definition: Definition) -> Result<Manifest> {
        self.check_is_same_table(before).await?;
        let header = TableHeader { definition, ..before.table.as_ref().clone() };
        self.append(Some(before), std::future::ready(Ok(with_header(before, header)))).await
    }

    /// Adds an entry that gives `old` these `columns`, which make it `new`. It writes no rows.
    pub async fn alter(
        &self,
        before: &Manifest,
        [old, new]: [&Snapshot; 2],
        columns: &NewColumns,
        definition: Definition,
    ) -> Result<Manifest> {
        new.schema().fields().iter().try_for_each(check_storable)?;
        self.check_is_same_table(before).await?;
        let sequence = before.sequence + 1;
        let columns =
            before.table.columns.after(old.layout().row_id_column(), columns, sequence)?;
        let prepare = async {
            let schema = self.folder.write_schema(sequence, Arc::clone(new.schema())).await?;
            Ok(LogEntry {
                format: ALTERED_FORMAT,
                ..with_header(before, TableHeader { schema, definition, columns })
            })
        };
        self.append(Some(before), prepare).await
    }

    /// Writes the rows from an ID on, with a file for each partition.
    async fn write_rows_from(
        &self,
        sequence: u64,
        first_id: u64,
        table: &Arc<Snapshot>,
    ) -> Result<Vec<StoredRowFile>> {
        let pieces = table.contents(first_id..u64::MAX).collect::<Result<_>>()?;
        self.write_pieces(sequence, table, pieces, IndexSaving::EveryFile).await
    }

    /// Writes a file for each of `pieces`, and saves their indexes.
    pub(super) async fn write_pieces(
        &self,
        sequence: u64,
        table: &Arc<Snapshot>,
        pieces: Vec<Rows>,
        saving: IndexSaving,
    ) -> Result<Vec<StoredRowFile>> {
        let layouts = &table.layouts();
        let write = |rows: Rows| async move {
            let stored = self.folder.write_rows(sequence, &layouts[0], &rows).await?;
            if saving == IndexSaving::EveryFile
                || is_full_size(rows.len(), layouts[0].partition_rows)
            {
                save_indexes(layouts, &rows, |period| self.folder.index_of(&stored.file, period))
                    .await;
            }
            Ok(stored)
        };
        let writes: Vec<_> = pieces.into_iter().map(write).collect();
        futures::stream::iter(writes).buffered(rayon::current_num_threads()).try_collect().await
    }
}

/// The entry after `before` that lists the same files under another `header`.
fn with_header(before: &Manifest, header: TableHeader) -> LogEntry {
    let Manifest { format, sequence, rows, ends, commit_state, .. } = before.clone();
    LogEntry {
        format,
        sequence: sequence + 1,
        id: new_id(),
        table: Some(header),
        rows,
        ends,
        commit_state,
        view: None,
    }
}
