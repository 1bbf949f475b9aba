//! Reads a stored table, or what has changed in it.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::OPEN;
use datafusion_bitemporal_table::{
    Changes, CommitState, Layout, RowEnd, Rows, Snapshot, batch_bytes,
};
use futures::{StreamExt, TryStreamExt};

use super::entry::TableHeader;
use super::files::TableColumns;
use super::{Log, Manifest};
use crate::memory::{blocking, reserve};

impl Log {
    pub async fn open(&self, memory: &MemoryReservation) -> Result<(Manifest, Arc<Snapshot>)> {
        self.load(None, self.last_manifest().await?, memory).await
    }

    async fn layouts(&self, manifest: &Manifest) -> Result<Vec<Arc<Layout>>> {
        let TableHeader { schema: file, definition, columns } = manifest.table.as_ref();
        let schema = self.folder.read_schema(file).await?;
        let layouts = definition.layouts(&schema).filter(|_| columns.fits(schema.fields().len()));
        layouts.ok_or_else(|| self.folder.damaged(&file.path, "does not fit the log"))
    }

    /// `manifest` with its layouts, or a later one if an `ALTER TABLE` has replaced the file of those.
    pub async fn with_layouts(
        &self,
        mut manifest: Manifest,
    ) -> Result<(Manifest, Vec<Arc<Layout>>)> {
        loop {
            let error = match self.layouts(&manifest).await {
                Ok(layouts) => return Ok((manifest, layouts)),
                Err(error) => error,
            };
            let latest = self.manifest_since(&manifest).await?;
            if latest.has_columns_of(&manifest) {
                return Err(error);
            }
            manifest = latest;
        }
    }

    /// The table now and its layouts, from an earlier `known` and its own.
    pub async fn layouts_since(
        &self,
        known: &Manifest,
        layouts: Vec<Arc<Layout>>,
    ) -> Result<(Manifest, Vec<Arc<Layout>>)> {
        let latest = self.manifest_since(known).await?;
        if latest.has_columns_of(known) {
            Ok((latest, layouts))
        } else {
            self.with_layouts(latest).await
        }
    }

    /// Brings `table`, whose files `known` lists, up to date.
    pub async fn catch_up(
        &self,
        known: &Manifest,
        table: Arc<Snapshot>,
        memory: &MemoryReservation,
    ) -> Result<(Manifest, Arc<Snapshot>)> {
        let latest = self.manifest_since(known).await?;
        if latest.commit_state == known.commit_state && latest.has_columns_of(known) {
            return Ok((latest, table));
        }
        self.load(Some((known, &table)), latest, memory).await
    }

    async fn load(
        &self,
        known: Option<(&Manifest, &Arc<Snapshot>)>,
        mut wanted: Manifest,
        memory: &MemoryReservation,
    ) -> Result<(Manifest, Arc<Snapshot>)> {
        loop {
            let error = match self.load_once(known, &wanted, memory.new_empty()).await {
                Ok(next) => return Ok((wanted, Arc::new(next))),
                Err(error) => error,
            };
            // A compaction may have deleted files while they were being read.
            let latest = self.manifest_since(&wanted).await?;
            let listed: HashSet<_> = latest.paths().collect();
            if wanted.paths().all(|path| listed.contains(path)) {
                return Err(error);
            }
            wanted = latest;
        }
    }

    /// Reads just the files that `known` lacks. Whatever has happened since is in those.
    async fn load_once(
        &self,
        known: Option<(&Manifest, &Arc<Snapshot>)>,
        wanted: &Manifest,
        memory: MemoryReservation,
    ) -> Result<Snapshot> {
        let empty = |layouts: Vec<_>| {
            (Arc::new(Snapshot::new(&layouts, &[], CommitState::default())), HashSet::new())
        };
        let (table, seen) = match known.filter(|(known, _)| known.has_columns_of(wanted)) {
            Some((known, table))
                if known.commit_state.deleted_rows == wanted.commit_state.deleted_rows =>
            {
                (Arc::clone(table), known.paths().collect())
            }
            Some((_, table)) => empty(table.layouts()),
            None => empty(self.layouts(wanted).await?),
        };
        let (layout, threads) = (table.layout(), rayon::current_num_threads());
        let columns =
            TableColumns { layout, history: &wanted.table.columns, as_of: wanted.sequence };
        let mut row_reads = Vec::new();
        for file in wanted.rows.iter().map(|rows| &rows.file).filter(|f| !seen.contains(&*f.path)) {
            row_reads.push(async {
                let rows = self.folder.read_rows(columns, file).await?;
                reserve(&memory, batch_bytes(&rows.batch)).map(|()| rows)
            });
        }
        let rows: Vec<Rows> =
            futures::stream::iter(row_reads).buffered(threads).try_collect().await?;
        let ends = wanted.ends.iter().filter(|file| !seen.contains(&*file.path)).collect();
        let ends = self.folder.read_all_ends(layout, ends).await?;

        let commit_state = wanted.commit_state;
        let next =
            blocking(move || table.after(&changes_to(&table, rows, ends, commit_state)?)).await?;
        if next.rows() as u64 + commit_state.deleted_rows != commit_state.next_row_id {
            return Err(self.folder.damaged("the log", "does not account for every row"));
        }
        Ok(next)
    }
}

/// The changes in some files' `rows` and `ends` that `table` does not have yet.
fn changes_to(
    table: &Snapshot,
    rows: Vec<Rows>,
    mut ends: Vec<RowEnd>,
    commit_state: CommitState,
) -> Result<Changes> {
    let known = table.commit_state();
    let Some(system) = &table.layout().periods.system else {
        let new = rows.iter().map(|rows| rows.slice(rows.before(known.next_row_id)..rows.len()));
        let rows = new.filter(|rows| !rows.is_empty()).collect();
        return Ok(Changes { rows, commit_state, ..Changes::default() });
    };
    let mut new_rows = Vec::new();
    for rows in rows {
        let old = rows.slice(0..rows.before(known.next_row_id));
        let periods = system.read(&old.batch, |_| Ok(()))?.into_iter().enumerate();
        ends.extend(periods.map(|(row, period)| RowEnd { row_id: old.id(row), time: period.to }));
        new_rows.extend(Some(rows.slice(old.len()..rows.len())).filter(|new| !new.is_empty()));
    }
    ends.retain(|end| end.time != OPEN && Some(end.time) > known.last_commit);
    ends.sort();
    ends.dedup();
    let later = ends.split_off(ends.partition_point(|end| end.row_id < known.next_row_id));
    let rows = new_rows.iter().map(|rows| rows.with_ends(&later, system)).collect::<Result<_>>()?;
    Ok(Changes { ends, removed: Vec::new(), rows, commit_state })
}
