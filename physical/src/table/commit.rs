//! Makes the snapshot that follows a commit, or the deletion of history.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion_bitemporal_index::{Closure, OPEN, Tick, merge_from};
use rayon::iter::{IntoParallelIterator, ParallelIterator};

use super::partition::Indexing;
use super::{Layout, Partition, Progress, RowKey, Rows, Snapshot};

/// A partition's closed rows are folded into its index once they are one row in this many, since
/// every query finds them twice.
const CLOSED_SHARE: usize = 8;

/// A commit leaves a partition of up to this many rows for its first reader to index. That takes a
/// few milliseconds, and is saved whenever a merge comes first.
const DEFERRED_ROWS: usize = 1 << 16;

/// The closing of a current row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct End {
    /// The row.
    pub row_id: u64,
    /// Its system end.
    pub time: Tick,
}

/// What one or more commits did.
#[derive(Clone, Debug, Default)]
pub struct Changes {
    /// The closings, in order of row ID.
    pub ends: Vec<End>,
    /// The new rows, in order of ID.
    pub rows: Vec<Rows>,
    /// Where the table stands afterwards.
    pub progress: Progress,
}

/// The same rows as indexed by each application period.
pub type Indexed = Vec<Arc<Partition>>;

/// Indexes `rows` for each of `layouts`.
pub fn index(layouts: &[Arc<Layout>], rows: &Rows) -> Result<Indexed> {
    partitions(layouts, rows, Indexing::Now)
}

fn partitions(layouts: &[Arc<Layout>], rows: &Rows, indexing: Indexing) -> Result<Indexed> {
    let partition = |layout| Partition::new(layout, rows.clone(), indexing).map(Arc::new);
    layouts.iter().map(partition).collect()
}

/// Joins and cuts `pieces` into partitions.
fn index_all(layouts: &[Arc<Layout>], pieces: &[Rows]) -> Result<Vec<Indexed>> {
    let groups = Rows::regroup(pieces, layouts[0].partition_rows);
    let index = |rows: &Rows| {
        let is_small = rows.len() <= DEFERRED_ROWS.min(layouts[0].partition_rows / 4);
        partitions(layouts, rows, if is_small { Indexing::OnFirstUse } else { Indexing::Now })
    };
    let index_group =
        |group| -> Result<Vec<Indexed>> { Rows::join(group).iter().map(index).collect() };
    let indexed: Result<Vec<_>> = match groups.len() {
        0 | 1 => groups.into_iter().map(index_group).collect(),
        _ => groups.into_par_iter().map(index_group).collect(),
    };
    Ok(indexed?.concat())
}

const ALL_IDS: Range<u64> = 0..u64::MAX;

impl Snapshot {
    /// The snapshot after `changes`. It costs about their size, and now and then a merge.
    pub fn after(self: &Arc<Self>, changes: &Changes) -> Result<Self> {
        let (layouts, mut table) = (self.layouts(), self.indexed());
        let ids: Vec<_> = changes.ends.iter().map(|end| end.row_id).collect();
        let (keys, mut done) = (self.find_current(&ids)?, 0);
        let mut has_refreshed = false;
        for keys in keys.chunk_by(|a, b| a.partition() == b.partition()) {
            let closure = |(key, end): (&RowKey, &End)| Closure { row: key.row(), end: end.time };
            let closures: Vec<_> = keys.iter().zip(&changes.ends[done..]).map(closure).collect();
            done += keys.len();
            let indexed = &mut table[keys[0].partition()];
            for partition in indexed.iter_mut() {
                *partition = Arc::new(partition.with_closed(closures.clone()));
            }
            // Partitions tend to fill up together, and one commit should not pay for them all.
            let share = if has_refreshed { 2 } else { CLOSED_SHARE };
            let allowed = (indexed[0].rows() / share).max(layouts[0].tuning.bucket_rows);
            if indexed[0].index.closed_rows() > allowed {
                let rows = indexed[0].contents(&ALL_IDS)?;
                for partition in indexed.iter_mut() {
                    *partition = Arc::new(partition.folded(rows.clone())?);
                }
                has_refreshed = true;
            }
        }

        let (limit, added) = (layouts[0].partition_rows, changes.rows.iter().map(Rows::len).sum());
        if added > 0 {
            let sizes = table.iter().map(|indexed| indexed[0].rows());
            let sizes: Vec<_> = sizes.chain([usize::min(added, limit / 2)]).collect();
            let merged = table.drain(merge_from(&sizes, limit)..);
            let mut pieces: Vec<_> =
                merged.map(|indexed| indexed[0].contents(&ALL_IDS)).collect::<Result<_>>()?;
            pieces.extend_from_slice(&changes.rows);
            table.extend(index_all(&layouts, &pieces)?);
        }
        Ok(Self::new(&layouts, &table, changes.progress))
    }

    /// The snapshot with no row that was closed at `time` or earlier.
    pub fn without_history(self: &Arc<Self>, time: Tick) -> Result<Self> {
        let (layouts, mut progress) = (self.layouts(), self.progress());
        let Some(system) = &layouts[0].periods.system else {
            return exec_err!("a table with no system time has no history to delete");
        };
        let (mut table, mut thinned) = (Vec::new(), Vec::new());
        for indexed in self.indexed() {
            let rows = indexed[0].contents(&ALL_IDS)?;
            let ends = system.read(&rows.batch, |_| Ok(()))?.into_iter().map(|period| period.to);
            let goes = |end: &Tick| *end != OPEN && *end <= time;
            match ends.clone().filter(goes).max() {
                Some(last) => {
                    progress.deleted_through = progress.deleted_through.max(Some(last));
                    let stays: Vec<bool> = ends.map(|end| !goes(&end)).collect();
                    thinned.push(rows.filter(&BooleanArray::from(stays))?);
                }
                None => {
                    table.extend(index_all(&layouts, &std::mem::take(&mut thinned))?);
                    table.push(indexed);
                }
            }
        }
        table.extend(index_all(&layouts, &thinned)?);
        let kept: usize = table.iter().map(|indexed| indexed[0].rows()).sum();
        progress.deleted_rows += (self.rows() - kept) as u64;
        Ok(Self::new(&layouts, &table, progress))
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

    fn find_current(&self, ids: &[u64]) -> Result<Vec<RowKey>> {
        let partitions = self.partitions();
        let find = |&id: &u64| {
            let after = partitions.partition_point(|partition| partition.stored().id(0) <= id);
            let number = after.checked_sub(1);
            let key = number.and_then(|at| Some((at, partitions[at].stored().find(id)?)));
            key.map(|(at, row)| RowKey::new(at, row as u32)).ok_or_else(|| {
                exec_datafusion_err!("the table has no row with row_id {id}: close a current row")
            })
        };
        let keys = ids.iter().map(find).collect::<Result<Vec<_>>>()?;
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
