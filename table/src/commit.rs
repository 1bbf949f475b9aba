//! Makes the snapshot that follows a commit, or the deletion of history.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use datafusion::common::{Result, exec_err};
use datafusion_bitemporal_index::{OPEN, RowClose, Tick, merge_from};
use rayon::iter::{IntoParallelIterator, ParallelIterator};

use crate::partition::is_small;
use crate::period_stats::PeriodStats;
use crate::{
    CommitState, Layout, Partition, PartitionIndexes, PeriodColumns, RowEnd, RowKey, Rows, Snapshot,
};

/// A partition's closed rows are folded into its index once they are one row in this many, since
/// every query finds them twice.
const CLOSED_SHARE: usize = 6;

/// What one or more commits did.
#[derive(Clone, Debug, Default)]
pub struct Changes {
    /// The closings, in order of row ID.
    pub ends: Vec<RowEnd>,
    /// The IDs of the rows that leave the table for good, in order.
    pub removed: Vec<u64>,
    /// The new rows, in order of ID.
    pub rows: Vec<Rows>,
    /// The table's commit state afterwards.
    pub commit_state: CommitState,
}

impl Changes {
    /// Whether they remove versions from a table that keeps its history.
    pub fn is_erasure(&self) -> bool {
        !self.removed.is_empty() && self.commit_state.last_commit.is_some()
    }

    fn removes_from(&self, partition: &Partition) -> bool {
        partition.stored().places_of(&self.removed).next().is_some()
    }

    fn added_rows(&self) -> usize {
        self.rows.iter().map(Rows::len).sum()
    }
}

/// Indexes `rows` for each of `layouts`. A slice of a larger array is copied, so that the rest can be freed.
pub fn index(layouts: &[Arc<Layout>], rows: &Rows) -> Result<PartitionIndexes> {
    index_in_place(layouts, &rows.compact()?)
}

/// Indexes `rows` for each of `layouts`, and copies none of their columns.
pub fn index_in_place(layouts: &[Arc<Layout>], rows: &Rows) -> Result<PartitionIndexes> {
    layouts.iter().map(|layout| Partition::new(layout, rows.clone()).map(Arc::new)).collect()
}

/// Makes a partition of `rows`, the first of which are those of `earlier`, and indexes it later.
fn deferred(
    layouts: &[Arc<Layout>],
    earlier: &[PartitionIndexes],
    rows: &Rows,
) -> Result<PartitionIndexes> {
    let rows = rows.compact()?;
    let new = rows.slice(earlier.iter().map(|indexed| indexed[0].rows()).sum()..rows.len());
    let partition = |(period, layout): (usize, &Arc<Layout>)| {
        let mut period_stats: Vec<_> =
            earlier.iter().map(|indexed| indexed[period].period_stats()).collect();
        period_stats.push(PeriodStats::read(layout, &new)?);
        Partition::deferred(layout, rows.clone(), PeriodStats::joined(&period_stats)).map(Arc::new)
    };
    layouts.iter().enumerate().map(partition).collect()
}

/// The partitions for the rows of `earlier`, and then the new ones of `changes`.
fn merge(
    layouts: &[Arc<Layout>],
    earlier: &[PartitionIndexes],
    changes: &Changes,
) -> Result<Vec<PartitionIndexes>> {
    let pieces = earlier.iter().map(|indexed| indexed[0].contents(&ALL_IDS));
    let pieces = [pieces.collect::<Result<_>>()?, changes.rows.clone()].concat();
    // A small commit does not wait for the index of a large merge that it sets off.
    if is_small(changes.added_rows(), &layouts[0])
        && let [group] = Rows::regroup(&pieces, layouts[0].partition_rows).as_slice()
        && let [rows] = Rows::join(group.clone()).as_slice()
    {
        return Ok(vec![deferred(layouts, earlier, rows)?]);
    }
    index_all(layouts, &pieces)
}

/// Joins and cuts `pieces` into partitions.
fn index_all(layouts: &[Arc<Layout>], pieces: &[Rows]) -> Result<Vec<PartitionIndexes>> {
    let groups = Rows::regroup(pieces, layouts[0].partition_rows);
    let index = |rows: &Rows| match is_small(rows.len(), &layouts[0]) {
        true => deferred(layouts, &[], rows),
        false => index(layouts, rows),
    };
    let index_group =
        |group| -> Result<Vec<PartitionIndexes>> { Rows::join(group).iter().map(index).collect() };
    let indexed: Result<Vec<_>> = match groups.len() {
        0 | 1 => groups.into_iter().map(index_group).collect(),
        _ => groups.into_par_iter().map(index_group).collect(),
    };
    Ok(indexed?.concat())
}

/// `table`, with the rows that `thin` gives in place of each partition for which it gives any.
fn thinned(
    layouts: &[Arc<Layout>],
    table: Vec<PartitionIndexes>,
    mut thin: impl FnMut(&Partition) -> Result<Option<Rows>>,
) -> Result<Vec<PartitionIndexes>> {
    let (mut next, mut pieces) = (Vec::new(), Vec::new());
    for indexed in table {
        match thin(&indexed[0])? {
            Some(kept) => pieces.push(kept),
            None => {
                next.extend(index_all(layouts, &std::mem::take(&mut pieces))?);
                next.push(indexed);
            }
        }
    }
    next.extend(index_all(layouts, &pieces)?);
    Ok(next)
}

/// The first of the partitions with these `sizes` that size-tiered merging joins with `added` new rows.
fn first_to_merge(sizes: impl Iterator<Item = usize>, added: usize, layout: &Layout) -> usize {
    let limit = layout.partition_rows;
    merge_from(&sizes.chain([added.min(limit / 2)]).collect::<Vec<_>>(), limit)
}

const ALL_IDS: Range<u64> = 0..u64::MAX;

impl CommitState {
    /// The time of the last erasure, if any erasure may lie after `since` and at `until` or earlier.
    pub fn erasure_within(&self, since: Tick, until: Tick) -> Option<Tick> {
        self.last_erasure.filter(|&last| since < last && self.first_erasure <= Some(until))
    }

    /// Counts as deleted those of `rows` that were closed at `time` or earlier. If there are any,
    /// it gives the others.
    pub fn delete_history(
        &mut self,
        rows: &Rows,
        system: &PeriodColumns,
        time: Tick,
    ) -> Result<Option<Rows>> {
        let ends = system.read(&rows.batch, |_| Ok(()))?.into_iter().map(|period| period.to);
        let goes = |end: &Tick| *end != OPEN && *end <= time;
        let Some(last) = ends.clone().filter(goes).max() else { return Ok(None) };
        let kept =
            rows.filter(&BooleanArray::from(ends.map(|end| !goes(&end)).collect::<Vec<_>>()))?;
        self.deleted_through = self.deleted_through.max(Some(last));
        self.deleted_rows += (rows.len() - kept.len()) as u64;
        Ok(Some(kept))
    }
}

impl Snapshot {
    /// The snapshot after `changes`. It costs about their size, and now and then a merge. A partition
    /// that loses rows is indexed again.
    pub fn after(self: &Arc<Self>, changes: &Changes) -> Result<Self> {
        let (layouts, mut table) = (self.layouts(), self.indexed());
        let ids: Vec<_> = changes.ends.iter().map(|end| end.row_id).collect();
        let (keys, mut done) = (self.find_current(&ids)?, 0);
        let mut has_refreshed = false;
        for keys in keys.chunk_by(|a, b| a.partition() == b.partition()) {
            let close = |(key, end): (&RowKey, &RowEnd)| RowClose { row: key.row(), end: end.time };
            let closes: Vec<_> = keys.iter().zip(&changes.ends[done..]).map(close).collect();
            done += keys.len();
            let indexed = &mut table[keys[0].partition()];
            for partition in indexed.iter_mut() {
                *partition = Arc::new(partition.with_closed(closes.clone()));
            }
            // Partitions tend to fill up together, and one commit should not pay for them all.
            let share = if has_refreshed { 2 } else { CLOSED_SHARE };
            if indexed[0].index.closed_rows() > self.closed_rows_allowed(&indexed[0], share) {
                let rows = indexed[0].contents(&ALL_IDS)?;
                for partition in indexed.iter_mut() {
                    *partition = Arc::new(partition.folded(rows.clone())?);
                }
                has_refreshed = true;
            }
        }

        if !changes.removed.is_empty() {
            table = thinned(&layouts, table, |partition| {
                let kept = || partition.contents(&ALL_IDS)?.without(&changes.removed);
                changes.removes_from(partition).then(kept).transpose()
            })?;
        }
        let added = changes.added_rows();
        if added > 0 {
            let sizes = table.iter().map(|indexed| indexed[0].rows());
            let earlier = table.split_off(first_to_merge(sizes, added, self.layout()));
            table.extend(merge(&layouts, &earlier, changes)?);
        }
        Ok(Self::new(&layouts, &table, changes.commit_state))
    }

    /// About how many rows [`Self::after`] will close, add or copy.
    pub fn rows_touched_by(&self, changes: &Changes) -> usize {
        let (added, mut ends) = (changes.added_rows(), changes.ends.as_slice());
        let sizes = self.partitions().iter().map(|partition| partition.rows());
        let first_merged =
            if added > 0 { first_to_merge(sizes, added, self.layout()) } else { usize::MAX };
        let mut rows = added + ends.len();
        for (place, partition) in self.partitions().iter().enumerate().rev() {
            let (earlier, own) =
                ends.split_at(ends.partition_point(|end| end.row_id < partition.stored().id(0)));
            let closed = partition.index.closed_rows() + own.len();
            let folds =
                !own.is_empty() && closed > self.closed_rows_allowed(partition, CLOSED_SHARE);
            let is_copied = folds || place >= first_merged || changes.removes_from(partition);
            rows += if is_copied { partition.rows() } else { 0 };
            ends = earlier;
        }
        rows
    }

    fn closed_rows_allowed(&self, partition: &Partition, share: usize) -> usize {
        (partition.rows() / share).max(self.layout().tuning.bucket_rows)
    }

    /// The snapshot with no row that was closed at `time` or earlier.
    pub fn without_history(self: &Arc<Self>, time: Tick) -> Result<Self> {
        let (layouts, mut commit_state) = (self.layouts(), self.commit_state());
        let Some(system) = &layouts[0].periods.system else {
            return exec_err!("a table with no system time has no history to delete");
        };
        let table = thinned(&layouts, self.indexed(), |partition| {
            commit_state.delete_history(&partition.contents(&ALL_IDS)?, system, time)
        })?;
        Ok(Self::new(&layouts, &table, commit_state))
    }

    /// The rows with the IDs in `ids`, a partition at a time.
    pub fn contents(&self, ids: Range<u64>) -> impl Iterator<Item = Result<Rows>> {
        let pieces = self.partitions().iter().map(move |partition| partition.contents(&ids));
        pieces.filter(|rows| !rows.as_ref().is_ok_and(Rows::is_empty))
    }

    /// The stored columns of current rows.
    pub fn current_rows(&self, ids: &[u64]) -> Result<RecordBatch> {
        let (keys, stored) = (self.find_current(ids)?, &self.layout().stored);
        let columns = (0..stored.fields().len()).map(self.gather(&keys));
        Ok(RecordBatch::try_new(Arc::clone(stored), columns.collect::<Result<_>>()?)?)
    }

    /// Fails unless each of `ids` is a current row's.
    pub fn check_current(&self, ids: &[u64]) -> Result<()> {
        self.find_current(ids).map(drop)
    }

    /// Where the rows with `ids` are.
    pub fn keys_of(&self, ids: &[u64]) -> Result<Vec<RowKey>> {
        let partitions = self.partitions();
        let (mut keys, mut at) = (Vec::with_capacity(ids.len()), 0);
        for &id in ids {
            let find_in = |at: usize| partitions.get(at)?.stored().find(id);
            // IDs mostly come in order, and so many to a partition.
            let row = find_in(at).or_else(|| {
                at = partitions.partition_point(|it| it.stored().id(0) <= id).checked_sub(1)?;
                find_in(at)
            });
            let Some(row) = row else {
                return exec_err!("the table has no row with row_id {id}: close a current row");
            };
            keys.push(RowKey::new(at, row as u32));
        }
        Ok(keys)
    }

    fn find_current(&self, ids: &[u64]) -> Result<Vec<RowKey>> {
        let (partitions, keys) = (self.partitions(), self.keys_of(ids)?);
        let closed = keys.iter().position(|key| !partitions[key.partition()].is_current(key.row()));
        if let (Some(at), Some(system)) = (closed, &self.layout().periods.system) {
            let period = system.read_valid(self.gather(&keys[at..=at]))?[0];
            return exec_err!(
                "the row with row_id {} was closed at {}, and history cannot be changed: choose a current row",
                ids[at],
                system.time.show(period.to)
            );
        }
        Ok(keys)
    }
}
