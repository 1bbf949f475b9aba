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

use super::{Log, Manifest};
use crate::memory::{blocking, reserve};

impl Log {
    pub async fn open(&self, memory: &MemoryReservation) -> Result<(Manifest, Arc<Snapshot>)> {
        let manifest = self.last_manifest().await?;
        let empty = Snapshot::new(&self.layouts(&manifest).await?, &[], CommitState::default());
        self.load(None, Arc::new(empty), manifest, memory).await
    }

    pub async fn layouts(&self, manifest: &Manifest) -> Result<Vec<Arc<Layout>>> {
        let schema = &manifest.table.schema;
        let layouts = manifest.definition().layouts(&self.folder.read_schema(schema).await?);
        layouts.ok_or_else(|| self.folder.damaged(&schema.path, "does not fit the log"))
    }

    /// Brings `table`, whose files `known` lists, up to date.
    pub async fn catch_up(
        &self,
        known: &Manifest,
        table: Arc<Snapshot>,
        memory: &MemoryReservation,
    ) -> Result<(Manifest, Arc<Snapshot>)> {
        let latest = self.manifest_since(known).await?;
        if latest.commit_state == known.commit_state {
            return Ok((latest, table));
        }
        self.load(Some(known), table, latest, memory).await
    }

    async fn load(
        &self,
        known: Option<&Manifest>,
        table: Arc<Snapshot>,
        mut wanted: Manifest,
        memory: &MemoryReservation,
    ) -> Result<(Manifest, Arc<Snapshot>)> {
        loop {
            let error = match self.load_once(known, &table, &wanted, memory.new_empty()).await {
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
        known: Option<&Manifest>,
        table: &Arc<Snapshot>,
        wanted: &Manifest,
        memory: MemoryReservation,
    ) -> Result<Snapshot> {
        let known = known
            .filter(|known| known.commit_state.deleted_rows == wanted.commit_state.deleted_rows);
        let table = match known {
            Some(_) => Arc::clone(table),
            None => Arc::new(Snapshot::new(&table.layouts(), &[], CommitState::default())),
        };
        let seen: HashSet<_> = known.iter().flat_map(|known| known.paths()).collect();
        let (layout, threads) = (table.layout(), rayon::current_num_threads());
        let mut row_reads = Vec::new();
        for file in wanted.rows.iter().map(|rows| &rows.file).filter(|f| !seen.contains(&*f.path)) {
            row_reads.push(async {
                let rows = self.folder.read_rows(layout, file).await?;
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
