//! What changes a table's files or indexes, and is no commit: deleting history, compacting and indexing.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion_bitemporal_index::{OPEN, Tick};
use datafusion_bitemporal_table::{RangeIndex, Snapshot, SnapshotSource};
use futures::TryStreamExt;

use super::LiveTable;
use crate::memory::blocking;
use crate::storage::{CompactionScope, retry_conflicts};

impl LiveTable {
    pub async fn delete_history(&self, time: Tick) -> Result<u64> {
        let thin = move |table: Arc<Snapshot>| blocking(move || table.without_history(time));
        let _turn = self.write_lock.lock().await;
        let Some(stored) = &self.stored else {
            let (last, room) = (self.snapshot(), self.memory.new_empty());
            let next = thin(Arc::clone(&last)).await?;
            let deleted = last.rows() - next.rows();
            self.publish(Arc::new(next), room);
            return Ok(deleted as u64);
        };
        let attempt = || async {
            let mut manifest = stored.manifest.lock().await;
            let last = self.catch_up(stored, &mut manifest).await?;
            let (next, scope) = match has_history_through(&last, time).await? {
                false => (Arc::clone(&last), CompactionScope::Recent),
                true if last.is_on_demand() => {
                    (Arc::clone(&last), CompactionScope::WithoutHistory(time))
                }
                true => (Arc::new(thin(Arc::clone(&last)).await?), CompactionScope::Whole),
            };
            let compact = stored.log.compact(&manifest, &next, scope).await?;
            let next =
                self.advance(stored, &mut manifest, compact, next, self.memory.new_empty())?;
            let deleted = last.rows() - next.rows();
            stored.log.delete_unlisted(&manifest).await.map_err(|error| {
                error.context("the history has left the table, but not all its files are gone: run DELETE HISTORY again")
            })?;
            Ok(deleted as u64)
        };
        retry_conflicts(attempt).await
    }

    /// Lets go of what an `ERASE` has left in indexes and in files, also those of killed writers.
    pub async fn finish_erasure(&self, has_committed: bool) -> Result<()> {
        if has_committed {
            self.indexes.all().iter().for_each(|index| index.forget());
        }
        let Some(stored) = &self.stored else { return Ok(()) };
        let deleted = match has_committed {
            true => stored.log.delete_unlisted(&*stored.manifest.lock().await).await,
            false => self.compact(CompactionScope::Nothing).await,
        };
        deleted.map_err(|error| {
            error.context(
                "the rows have left the table, but not all their files are gone: run ERASE again",
            )
        })
    }

    pub async fn compact(&self, scope: CompactionScope) -> Result<()> {
        let Some(stored) = &self.stored else { return Ok(()) };
        let _turn = self.write_lock.lock().await;
        let attempt = || async {
            let mut manifest = stored.manifest.lock().await;
            let table = self.catch_up(stored, &mut manifest).await?;
            let compact = stored.log.compact(&manifest, &table, scope).await?;
            self.advance(stored, &mut manifest, compact, table, self.memory.new_empty())?;
            stored.log.delete_unlisted(&manifest).await
        };
        retry_conflicts(attempt).await
    }

    pub async fn change_range_indexes(
        &self,
        change: &(impl Fn(&mut Vec<Arc<RangeIndex>>) -> Result<()> + Sync),
    ) -> Result<()> {
        let Some(stored) = &self.stored else { return self.indexes.change(change) };
        let _turn = self.write_lock.lock().await;
        let attempt = || async {
            let mut manifest = stored.manifest.lock().await;
            let (table, mut indexes) =
                (self.catch_up(stored, &mut manifest).await?, self.indexes.all());
            change(&mut indexes)?;
            let definition =
                manifest.definition().clone().with_range_indexes(&indexes, table.layout());
            let written = stored.log.redefine(&manifest, definition).await?;
            self.indexes.set(indexes);
            stored.advance(&mut manifest, written);
            Ok(())
        };
        retry_conflicts(attempt).await
    }
}

/// Whether a row of `table` was closed at `time` or earlier.
async fn has_history_through(table: &Snapshot, time: Tick) -> Result<bool> {
    let system = table.layout().system_period()?;
    let mut pieces = table.read_columns(0..u64::MAX, system.columns.to_vec());
    while let Some(rows) = pieces.try_next().await? {
        if system.read(&rows.batch, |_| Ok(()))?.iter().any(|it| it.to != OPEN && it.to <= time) {
            return Ok(true);
        }
    }
    Ok(false)
}
