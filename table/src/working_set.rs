//! The few rows of a table on demand that a write has to see, as a resident table.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray};
use arrow::compute::concat;
use datafusion::common::Result;
use futures::TryStreamExt;

use crate::key_filter::KeyFilter;
use crate::key_hashes::hashes;
use crate::{Changes, FetchRequest, RowKey, Rows, Snapshot, blocking};

impl Snapshot {
    /// The places of the partitions that may have one of `ids`, which are in order.
    fn holding(&self, ids: &[u64]) -> Vec<usize> {
        let holds = |[first, last]: [u64; 2]| {
            ids.get(ids.partition_point(|&id| id < first)).is_some_and(|&id| id <= last)
        };
        self.partition_stats()
            .enumerate()
            .filter(|(_, it)| holds(it.ids))
            .map(|(at, _)| at)
            .collect()
    }

    /// Those of `ids`, which are in order, that rows have.
    async fn rows_with_ids(&self, ids: &[u64]) -> Result<Vec<Rows>> {
        let (mut partitions, mut found) =
            (self.fetch(self.holding(ids), self.whole_rows(), 1), Vec::new());
        while let Some(partition) = partitions.try_next().await? {
            let Some(rows) = partition.as_ref().map(|it| it.stored()) else { continue };
            let mut is_wanted = vec![false; rows.len()];
            rows.places_of(ids).for_each(|row| is_wanted[row] = true);
            found.extend(
                Some(rows.filter(&BooleanArray::from(is_wanted))?).filter(|it| !it.is_empty()),
            );
        }
        Ok(found)
    }

    /// A resident table with the layouts of this, and just `rows`.
    async fn of_just(self: &Arc<Self>, rows: Vec<Rows>, changes: &Changes) -> Result<Arc<Self>> {
        let empty = Arc::new(Self::new(&self.layouts(), &[], self.commit_state()));
        let changes = Changes { rows, commit_state: changes.commit_state, ..Changes::default() };
        blocking(move || empty.after(&changes).map(Arc::new)).await
    }

    /// A resident table that has the rows with `ids`, and perhaps no others.
    pub async fn with_rows(self: &Arc<Self>, ids: &[u64]) -> Result<Arc<Self>> {
        if !self.is_on_demand() {
            return Ok(Arc::clone(self));
        }
        let mut ids = ids.to_vec();
        ids.sort_unstable();
        self.of_just(self.rows_with_ids(&ids).await?, &Changes::default()).await
    }

    /// For a table on demand: a resident one with the rows that `changes` add, and every row that stays
    /// current and may share a key with one of those. Fails if they close a row that is not current,
    /// or remove one that is not there.
    pub async fn working_set(self: &Arc<Self>, changes: &Changes) -> Result<Arc<Self>> {
        let mut gone: Vec<_> = changes.ends.iter().map(|end| end.row_id).collect();
        self.check_fetched(&gone, self.layout().system_end()).await?;
        self.check_fetched(&changes.removed, None).await?;
        gone.extend(&changes.removed);
        gone.sort_unstable();

        let mut sharing = self.ids_sharing_a_key(&changes.rows).await?;
        sharing.retain(|id| gone.binary_search(id).is_err());
        let rows = [self.rows_with_ids(&sharing).await?, changes.rows.clone()].concat();
        self.of_just(rows, changes).await
    }

    /// Fails unless a row has each of `ids`, which are in order. With `system_end`, it must be current.
    async fn check_fetched(self: &Arc<Self>, ids: &[u64], system_end: Option<usize>) -> Result<()> {
        let request =
            FetchRequest { columns: Vec::from_iter(system_end), ..FetchRequest::default() };
        let (mut partitions, mut found) = (self.fetch(self.holding(ids), request, 2), 0);
        while let Some(partition) = partitions.try_next().await? {
            let Some(partition) = partition else { continue };
            let counts = |&row: &usize| system_end.is_none() || partition.is_current(row as u32);
            found += partition.stored().places_of(ids).filter(counts).count();
        }
        if found < ids.len() { self.with_rows(ids).await?.check_current(ids) } else { Ok(()) }
    }

    /// In order, the IDs of the current rows whose hash of some unique key is that of one of `new`.
    pub async fn ids_sharing_a_key(&self, new: &[Rows]) -> Result<Vec<u64>> {
        let system_end = self.layout().system_end();
        let mut sharing = Vec::new();
        for (number, unique) in self.layout().unique.iter().enumerate().filter(|_| !new.is_empty())
        {
            let mut wanted = new
                .iter()
                .map(|it| hashes(unique, &it.batch))
                .collect::<Result<Vec<_>>>()?
                .concat();
            if !self.is_on_demand() {
                let id = |key: RowKey| {
                    self.partitions()[key.partition()].stored().id(key.row() as usize)
                };
                sharing.extend(
                    self.current_with_hashes(number, wanted).into_iter().map(|(_, key)| id(key)),
                );
                continue;
            }
            wanted.sort_unstable();
            let filter = KeyFilter::new(wanted.iter().copied());
            let values_in = |column: usize| -> Option<(usize, ArrayRef)> {
                let each: Vec<_> = new.iter().map(|it| it.batch.column(column).as_ref()).collect();
                Some((column, concat(&each).ok()?))
            };
            let key = self.layout().ordered_keys().find(|column| unique.columns.contains(column));
            let request = FetchRequest {
                columns: unique.columns.iter().copied().chain(system_end).collect(),
                key_values: key.and_then(values_in),
                ..FetchRequest::default()
            };
            let mut partitions =
                self.fetch(0..self.partition_count(), request, rayon::current_num_threads());
            while let Some(partition) = partitions.try_next().await? {
                let Some(partition) = partition else { continue };
                let rows = partition.stored();
                let shares = |&(row, hash): &(usize, u32)| {
                    filter.may_hold(hash)
                        && (system_end.is_none() || partition.is_current(row as u32))
                        && wanted.binary_search(&hash).is_ok()
                };
                sharing.extend(
                    hashes(unique, &rows.batch)?
                        .into_iter()
                        .enumerate()
                        .filter(shares)
                        .map(|(row, _)| rows.id(row)),
                );
            }
        }
        sharing.sort_unstable();
        sharing.dedup();
        Ok(sharing)
    }
}
