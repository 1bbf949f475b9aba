//! All of a table's partitions, as one query sees them.

use std::any::Any;
use std::cell::LazyCell;
use std::sync::{Arc, Mutex, OnceLock};

use arrow::array::{Array, ArrayRef, UInt32Array, UInt64Array, new_empty_array};
use arrow::datatypes::SchemaRef;
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, Result, ScalarValue, Statistics, exec_err};
use datafusion_bitemporal_index::{Axis, Bounds, Region, Tick};

use crate::dictionary::interleave;
use crate::{
    Allocations, AxisMinMax, FilePartition, Layout, Partition, PartitionStats, RemotePartitions,
    lock,
};

/// The name of a first application period that was given none. It stands for the first in any table.
pub const FIRST_PERIOD: &str = "application";

/// One partition, as indexed by each application period.
pub type PartitionIndexes = Vec<Arc<Partition>>;

/// An immutable table.
#[derive(Debug)]
pub struct Snapshot {
    layout: Arc<Layout>,
    schema: SchemaRef,
    partitions: Vec<Arc<Partition>>,
    /// The partitions' statistics, if workers hold the rows. Nothing else of them is here.
    remote: Option<RemotePartitions>,
    /// The partitions, if their rows are fetched on demand.
    pub(crate) files: Option<FilePartitions>,
    /// The table as indexed by each further application period.
    further: Vec<Arc<Snapshot>>,
    commit_state: CommitState,
    bytes: OnceLock<usize>,
    /// Planning one query asks for these many times.
    null_counts: OnceLock<Vec<usize>>,
    attachments: Mutex<Vec<Arc<dyn Any + Send + Sync>>>,
}

#[derive(Debug)]
pub(crate) struct FilePartitions {
    pub all: Arc<[Arc<FilePartition>]>,
    /// Which of the table's application periods they are read by.
    pub period: usize,
}

/// The counters and times that a table carries from one commit to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CommitState {
    /// The ID that the next row will get.
    pub next_row_id: u64,
    /// The latest system time that a row of a versioned table has ever had.
    pub last_commit: Option<Tick>,
    /// How many rows have left the table for good.
    pub deleted_rows: u64,
    /// The latest system end among the rows that were deleted as history.
    pub deleted_through: Option<Tick>,
    /// The system time of the first `ERASE` that removed a row.
    pub first_erasure: Option<Tick>,
    /// The system time of the last one.
    pub last_erasure: Option<Tick>,
}

/// Where a row is in a snapshot. Keys sort as row IDs do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct RowKey(u64);

impl RowKey {
    /// The key of `row` in the partition at that place.
    pub fn new(partition: usize, row: u32) -> Self {
        Self((partition as u64) << u32::BITS | u64::from(row))
    }

    /// The place of its partition.
    pub fn partition(self) -> usize {
        (self.0 >> u32::BITS) as usize
    }

    /// Its place in that partition.
    pub fn row(self) -> u32 {
        self.0 as u32
    }
}

impl Snapshot {
    /// A table of `indexed` rows, in order of row ID. The layouts differ in their application
    /// period, and there is one at least.
    pub fn new(
        layouts: &[Arc<Layout>],
        indexed: &[PartitionIndexes],
        commit_state: CommitState,
    ) -> Self {
        let schema = layouts[0].schema();
        let by_period = |place: usize, further| Self {
            layout: Arc::clone(&layouts[place]),
            schema: Arc::clone(&schema),
            partitions: indexed.iter().map(|each| Arc::clone(&each[place])).collect(),
            remote: None,
            files: None,
            further,
            commit_state,
            bytes: OnceLock::new(),
            null_counts: OnceLock::new(),
            attachments: Mutex::default(),
        };
        by_period(0, (1..layouts.len()).map(|at| Arc::new(by_period(at, Vec::new()))).collect())
    }

    /// A table that can be planned over, and that only a cluster can read. `remotes` has an
    /// entry for each layout.
    pub fn of_remote(
        layouts: &[Arc<Layout>],
        remotes: Vec<RemotePartitions>,
        commit_state: CommitState,
    ) -> Self {
        let mut all = layouts.chunks(1).zip(remotes).map(|(layout, remote)| Self {
            remote: Some(remote),
            ..Self::new(layout, &[], commit_state)
        });
        let first = all.next().unwrap_or_else(|| Self::new(layouts, &[], commit_state));
        Self { further: all.map(Arc::new).collect(), ..first }
    }

    /// A table whose rows are fetched as queries need them. `partitions` are in order of row ID.
    pub fn on_demand(
        layouts: &[Arc<Layout>],
        partitions: Vec<Arc<FilePartition>>,
        commit_state: CommitState,
    ) -> Self {
        let all: Arc<[_]> = partitions.into();
        let by_period = |period: usize| Self {
            files: Some(FilePartitions { all: Arc::clone(&all), period }),
            ..Self::new(&layouts[period..=period], &[], commit_state)
        };
        Self { further: (1..layouts.len()).map(by_period).map(Arc::new).collect(), ..by_period(0) }
    }

    /// Whether its rows are fetched as queries need them. It then has no [`Self::partitions`].
    pub fn is_on_demand(&self) -> bool {
        self.files.is_some()
    }

    /// Whether all its rows are in this process's memory.
    pub fn is_resident(&self) -> bool {
        self.files.is_none() && self.remote.is_none()
    }

    /// What stands in for the rows, if workers hold them.
    pub fn remote(&self) -> Option<&RemotePartitions> {
        self.remote.as_ref()
    }

    /// Fails if workers hold the rows, which would otherwise seem to be none.
    pub fn check_is_here(&self) -> Result<()> {
        match self.remote {
            Some(_) => {
                exec_err!("this table is on a cluster: query it from the context that made it")
            }
            None => Ok(()),
        }
    }

    /// The size and bounds of each partition, wherever it is.
    pub fn partition_stats(&self) -> impl Iterator<Item = PartitionStats> {
        let elsewhere = self.remote.iter().flat_map(|remote| &remote.partitions).copied();
        let in_files =
            self.files.iter().flat_map(|files| files.all.iter().map(|it| it.stats(files.period)));
        self.partitions.iter().map(|partition| partition.stats()).chain(elsewhere).chain(in_files)
    }

    /// The layout for each application period.
    pub fn layouts(self: &Arc<Self>) -> Vec<Arc<Layout>> {
        self.periods().map(|period| Arc::clone(&period.layout)).collect()
    }

    pub(crate) fn indexed(self: &Arc<Self>) -> Vec<PartitionIndexes> {
        let at = |place: usize| self.periods().map(|p| Arc::clone(&p.partitions[place])).collect();
        (0..self.partitions.len()).map(at).collect()
    }

    /// This snapshot's one `T`, in which a plan can keep what it has worked out for later queries.
    pub fn attachment<T: Any + Default + Send + Sync>(&self) -> Arc<T> {
        let mut all = lock(&self.attachments);
        all.iter().find_map(|it| Arc::clone(it).downcast().ok()).unwrap_or_else(|| {
            let new = Arc::new(T::default());
            all.push(Arc::clone(&new) as _);
            new
        })
    }

    /// The table's commit state.
    pub fn commit_state(&self) -> CommitState {
        self.commit_state
    }

    /// The memory that the cache holds of a table on demand.
    pub fn cached_bytes(&self) -> usize {
        self.files.as_ref().and_then(|files| files.all.first()).map_or(0, |it| it.cache.bytes())
    }

    /// The memory that the rows and all indexes of a resident table hold.
    pub fn bytes(&self) -> usize {
        *self.bytes.get_or_init(|| {
            let further = self.further.iter().flat_map(|period| &period.partitions);
            let (all, mut counted) =
                (self.partitions.iter().chain(further), Allocations::default());
            all.map(|partition| partition.bytes_beyond(&mut counted)).sum()
        })
    }

    /// The table as indexed by each of its application periods, the first one first.
    pub fn periods(self: &Arc<Self>) -> impl Iterator<Item = &Arc<Self>> {
        [self].into_iter().chain(&self.further)
    }

    /// The table as indexed by the application period `name`, in any letter case.
    pub fn period_named(self: &Arc<Self>, name: &str) -> Option<&Arc<Self>> {
        let name = name.to_lowercase();
        let mut periods = self.periods().filter(|it| it.layout.periods.application.is_some());
        periods.find(|it| name == FIRST_PERIOD || it.layout.period_name.to_lowercase() == name)
    }

    /// What the columns mean.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The user's columns, then `row_id`.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// The partitions, in order of row ID.
    pub fn partitions(&self) -> &[Arc<Partition>] {
        &self.partitions
    }

    /// How many rows there are.
    pub fn rows(&self) -> usize {
        self.partition_stats().map(|partition| partition.rows).sum()
    }

    /// How many rows are current. If they are not resident, it is the most that there can be.
    pub fn current_row_count(&self) -> usize {
        match self.is_resident() {
            true => self.partitions.iter().map(|partition| partition.current_rows()).sum(),
            false => self.rows(),
        }
    }

    /// The first and last finite times on `axis`, among rows with no empty period. A table on
    /// demand has none here: see [`Self::read_times`].
    pub fn times(&self, axis: Axis) -> Bounds {
        self.min_max(axis).all()
    }

    /// The bounds of the finite times on `axis`, with the latest end kept apart.
    pub fn min_max(&self, axis: Axis) -> AxisMinMax {
        self.partition_stats()
            .fold(AxisMinMax::EMPTY, |all, partition| all.merge(partition.times[axis]))
    }

    /// Whether an open end on `axis` is ever written as a time, rather than as NULL.
    pub fn has_sentinels(&self, axis: Axis) -> bool {
        self.partition_stats().any(|partition| partition.has_sentinels[axis])
    }

    /// How many values of a column are NULL. For a system end that commits have set, it may be fewer.
    /// For a table on demand, it is the most that there can be.
    pub fn null_count(&self, column: usize) -> usize {
        let count_all = || (0..self.schema.fields().len()).map(|at| self.count_nulls(at)).collect();
        self.null_counts.get_or_init(count_all)[column]
    }

    fn count_nulls(&self, column: usize) -> usize {
        if self.is_on_demand() {
            return self.rows();
        }
        let columns = self.stored(column).into_iter().flatten();
        let elsewhere = self.remote.iter().filter_map(|it| it.null_counts.get(column).copied());
        columns.map(|values| values.logical_null_count()).chain(elsewhere).sum()
    }

    /// Each partition's values of a column, or `None` for `row_id`.
    fn stored(&self, column: usize) -> Option<Vec<&dyn Array>> {
        let values = self.partitions.iter().map(|p| p.stored().batch.columns().get(column));
        values.map(|values| values.map(AsRef::as_ref)).collect()
    }

    /// A region that holds every indexed row.
    pub fn extent(&self) -> Region {
        self.partition_stats().fold(Region::EMPTY, |all, partition| all.hull(&partition.extent))
    }

    /// Whether any row has an empty period.
    pub fn has_timeless_rows(&self) -> bool {
        self.partition_stats().any(|partition| partition.has_timeless_rows)
    }

    /// About how many indexed rows are in `region`.
    pub fn estimate(&self, region: &Region) -> usize {
        let elsewhere = self.remote.iter().flat_map(|remote| &remote.partitions);
        let elsewhere = elsewhere.filter(|it| it.extent.meets(region)).map(|it| it.rows);
        let in_files = self
            .files
            .iter()
            .flat_map(|files| files.all.iter().map(|it| it.estimate(files.period, region)));
        self.partitions
            .iter()
            .map(|it| it.index.estimate(region))
            .chain(elsewhere)
            .chain(in_files)
            .sum()
    }

    /// The row count, size and NULL counts.
    pub fn statistics(&self) -> Statistics {
        let mut columns: Vec<_> = (0..self.schema.fields().len())
            .map(|column| {
                ColumnStatistics::new_unknown()
                    .with_null_count(Precision::Exact(self.null_count(column)))
            })
            .collect();
        if let (Some(first), Some(last)) =
            (self.partition_stats().next(), self.partition_stats().last())
        {
            let row_id = &mut columns[self.layout.row_id_column()];
            row_id.min_value = Precision::Exact(ScalarValue::from(first.ids[0]));
            row_id.max_value = Precision::Exact(ScalarValue::from(last.ids[1]));
            row_id.distinct_count = Precision::Exact(self.rows());
        }
        if self.is_on_demand() {
            columns.fill(ColumnStatistics::new_unknown());
        }
        let bytes = self.partition_stats().map(|partition| partition.data_bytes).sum();
        Statistics {
            num_rows: Precision::Exact(self.rows()),
            total_byte_size: Precision::Inexact(bytes),
            column_statistics: columns,
        }
    }

    /// The IDs of the rows at `keys`.
    pub fn row_ids(&self, keys: &[RowKey]) -> UInt64Array {
        // Mostly the keys are in one partition with no gaps, and then this one pass is all.
        if let Some(&first) = keys.first()
            && let Some(first_id) = self.partitions[first.partition()].stored().consecutive_from()
        {
            let (shift, mut differences) =
                (first_id.wrapping_sub(first.0 - u64::from(first.row())), 0);
            let ids = keys.iter().map(|key| {
                differences |= key.0 ^ first.0;
                key.0.wrapping_add(shift)
            });
            let ids: Vec<_> = ids.collect();
            if RowKey(differences).partition() == 0 {
                return ids.into();
            }
        }
        let id = |key: &RowKey| self.partitions[key.partition()].stored().id(key.row() as usize);
        UInt64Array::from_iter_values(keys.iter().map(id))
    }

    /// A function that fetches any column's values at `keys`.
    pub fn gather(&self, keys: &[RowKey]) -> impl Fn(usize) -> Result<ArrayRef> {
        // The rows, if they are all in one partition.
        let rows = LazyCell::new(|| {
            let first = keys.first()?.0;
            let differences = keys.iter().fold(0, |bits, key| bits | key.0 ^ first);
            let rows = || keys.iter().map(|key| key.row()).collect::<Vec<_>>();
            (RowKey(differences).partition() == 0).then(|| UInt32Array::from(rows()))
        });
        move |column| {
            if column == self.layout.row_id_column() {
                return Ok(Arc::new(self.row_ids(keys)));
            } else if let Some(rows) = &*rows {
                return self.partitions[keys[0].partition()].take_column(column, rows);
            }
            if keys.is_empty() {
                return Ok(new_empty_array(self.schema.field(column).data_type()));
            }
            let sources = self.stored(column).unwrap_or_default();
            let places: Vec<_> =
                keys.iter().map(|key| (key.partition(), key.row() as usize)).collect();
            let values = interleave(self.schema.field(column), &sources, &places)?;
            let has_new_ends =
                self.partitions.iter().any(|partition| partition.has_new_ends(column));
            match self.layout.periods.system.as_ref().filter(|_| has_new_ends) {
                Some(period) => {
                    let end =
                        |key: &RowKey| self.partitions[key.partition()].index.closed_at(key.row());
                    period.with_ends(values, &keys.iter().map(end).collect())
                }
                None => Ok(values),
            }
        }
    }
}
