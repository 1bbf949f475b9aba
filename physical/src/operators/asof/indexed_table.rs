//! Builds the version index of a resident table, and keeps it for later joins.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, UInt32Array};
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{CastExpr, Column};
use datafusion_bitemporal_index::{Axis, Bounds, OPEN, PerAxis, Period, Region, Tick};
use datafusion_bitemporal_table::{
    Cached, Partition, PartitionCache, RowKey, evaluate_all, lock, with_only,
};
use rayon::iter::{IntoParallelRefIterator, ParallelIterator};

use super::inputs::AsofInputs;
use super::join::{RightRows, taken};
use super::key_numbers::{KeyBatch, KeyNumbers};
use super::search::{NO_ROW, Version};
use super::time_codes::{NarrowTicks, TimeCoding, WholeTicks};
use super::version_index::{CodedVersion, VersionIndex, VersionSearch};
use super::{AsofJoin, AsofMatches};
use crate::by_step::CountingSort;
use crate::{OperatorInput, ScanExec};

/// Periods are read this many at a time, which stay in the processor's cache.
const BLOCK_ROWS: usize = 1 << 13;

/// A join's right input, which is all or the current rows of a resident table. Its versions are
/// numbered by their place in the whole table.
#[derive(Clone)]
pub(super) struct IndexedTable {
    scan: ScanExec,
    /// The number of each partition's first row.
    firsts: Vec<u32>,
    place: Arc<IndexPlace>,
}

pub(super) struct KeyedVersions {
    pub keys: KeyNumbers,
    pub versions: Box<dyn VersionSearch>,
}

/// What two joins must have in common to share an index.
#[derive(PartialEq)]
struct VersionIndexDefinition {
    /// The table's columns, each with the type that it is compared in.
    keys: Vec<(usize, DataType)>,
    periods: Vec<(Axis, [usize; 2])>,
    within: Option<Region>,
    is_current: bool,
    has_system_start_alone: bool,
    ends_matter: bool,
}

struct IndexPlace {
    definition: VersionIndexDefinition,
    index: Cached<Arc<KeyedVersions>>,
    is_wanted: AtomicBool,
}

/// Those of one snapshot.
#[derive(Default)]
struct IndexPlaces(Mutex<Vec<Arc<IndexPlace>>>);

/// The rows of a partition that the scan gives.
struct ScannedRows {
    rows: UInt32Array,
    keys: KeyBatch,
    /// Their finite times on each of the join's axes.
    times: Vec<Bounds>,
}

/// A join's right rows, with the number of each one's key.
struct NumberedRows<'a> {
    join: &'a AsofJoin,
    side: &'a OperatorInput,
    /// For each partition.
    scanned: &'a [ScannedRows],
    numbers: Vec<Vec<u32>>,
    keys: u32,
}

/// The column that `key` is, or is a cast of.
fn column_of(key: &Arc<dyn PhysicalExpr>) -> Option<usize> {
    let inner = key.downcast_ref::<CastExpr>().map_or(key, CastExpr::expr);
    inner.downcast_ref::<Column>().map(Column::index)
}

fn blocks(rows: &UInt32Array) -> impl Iterator<Item = UInt32Array> {
    (0..rows.len()).step_by(BLOCK_ROWS).map(|at| rows.slice(at, BLOCK_ROWS.min(rows.len() - at)))
}

impl IndexedTable {
    /// The right one of `inputs`, if a version index can stand for it.
    pub fn of(inputs: &AsofInputs) -> Option<Self> {
        let (scan, join, side) =
            (inputs.plans[1].downcast_ref::<ScanExec>()?, &inputs.join, &inputs.sides[1]);
        let (table, lookup, columns) = (scan.snapshot(), scan.lookup(), scan.columns().columns());
        let suits = table.is_resident()
            && (1..1 << 30).contains(&table.rows())
            && scan.limit().is_none()
            && lookup.is_none_or(|it| it.is_implicit)
            && !matches!(join.matches, AsofMatches::Aggregated(_));
        if !suits {
            return None;
        }
        let key = |key: &Arc<dyn PhysicalExpr>| {
            let data_type = key.data_type(side.columns.schema()).ok()?;
            // Grouping and hashing may disagree on which floats are equal.
            let is_plain = !data_type.is_floating() && !data_type.is_nested();
            is_plain.then_some((columns[side.columns.columns()[column_of(key)?]], data_type))
        };
        let periods = join.axes.iter().zip(&side.times);
        let definition = VersionIndexDefinition {
            keys: side.keys.iter().map(key).collect::<Option<_>>()?,
            periods: periods
                .map(|(axis, it)| (axis.axis, it.columns.map(|at| columns[at])))
                .collect(),
            within: lookup.and_then(|it| it.within),
            is_current: lookup.is_some_and(|it| it.is_current),
            has_system_start_alone: join.has_system_start_alone,
            ends_matter: matches!(join.matches, AsofMatches::Covering { .. }),
        };
        let places = table.attachment::<IndexPlaces>();
        let mut places = lock(&places.0);
        let place =
            places.iter().find(|it| it.definition == definition).cloned().unwrap_or_else(|| {
                let (index, is_wanted) = Default::default();
                let new = Arc::new(IndexPlace { definition, index, is_wanted });
                places.push(Arc::clone(&new));
                new
            });
        let sizes = table.partitions().iter().map(|partition| partition.rows() as u32);
        let firsts = sizes.scan(0, |next, rows| Some(std::mem::replace(next, *next + rows)));
        Some(Self { scan: scan.clone(), firsts: firsts.collect(), place })
    }

    pub fn rows(&self) -> usize {
        self.scan.snapshot().rows()
    }

    /// The index that an earlier join has left.
    pub fn kept(&self, cache: &PartitionCache) -> Option<Arc<KeyedVersions>> {
        cache.get(&self.place.index)
    }

    /// Notes that a join would gain from the index, and tells whether an earlier one would have.
    pub fn want(&self) -> bool {
        self.place.is_wanted.swap(true, Relaxed)
    }

    /// Builds the index and keeps it, if `cache` has room to spare.
    pub fn build(
        &self,
        join: &AsofJoin,
        side: &OperatorInput,
        cache: &PartitionCache,
        memory: MemoryReservation,
    ) -> Result<Option<Arc<KeyedVersions>>> {
        let bytes = self.rows() * (size_of::<CodedVersion<Tick>>() + size_of::<usize>());
        if !cache.has_spare_room(bytes) || memory.try_grow(bytes + bytes / 2).is_err() {
            return Ok(None);
        }
        let partitions = self.scan.snapshot().partitions();
        let scanned = partitions.par_iter().map(|partition| self.scanned(partition, side));
        let scanned = scanned.collect::<Result<Vec<_>>>()?;
        let (keys, numbers) =
            KeyNumbers::new(&scanned.iter().map(|it| &it.keys).collect::<Vec<_>>())?;
        let narrow = |axis: Axis| {
            let times = join
                .place_of(axis)
                .into_iter()
                .flat_map(|at| scanned.iter().map(move |it| it.times[at]));
            NarrowTicks::new(times.fold(Bounds::EMPTY, Bounds::hull)).ok_or(())
        };
        let numbered = NumberedRows { join, side, scanned: &scanned, numbers, keys: keys.count };
        let versions = match PerAxis::try_from_fn(narrow) {
            Ok(codings) => self.versions(numbered, codings)?,
            Err(()) => self.versions(numbered, PerAxis::from_fn(|_| WholeTicks))?,
        };
        let index = Arc::new(KeyedVersions { keys, versions });
        drop(memory);
        cache.put(
            &self.place.index,
            Arc::clone(&index),
            index.keys.bytes() + index.versions.bytes(),
        );
        Ok(Some(index))
    }

    fn versions<C: TimeCoding>(
        &self,
        NumberedRows { join, side, scanned, numbers, keys }: NumberedRows,
        codings: PerAxis<C>,
    ) -> Result<Box<dyn VersionSearch>> {
        // The number of no key must have no versions, so its right rows move one further.
        let moved = |number: u32| number + u32::from(number == keys);
        let mut sort = CountingSort::new(keys + 2, numbers.iter().flatten().map(|&it| moved(it)));
        for (at, partition) in self.scan.snapshot().partitions().iter().enumerate() {
            for (rows, numbers) in blocks(&scanned[at].rows).zip(numbers[at].chunks(BLOCK_ROWS)) {
                let periods = self.periods(partition, side, &rows)?;
                let version = join.versions(&periods);
                sort.extend((0..).zip(numbers).zip(rows.values()).map(
                    |((place, &number), row)| {
                        let version = Version { row: self.firsts[at] + row, ..version(place) };
                        (moved(number), CodedVersion::new(version, codings))
                    },
                ));
            }
        }
        Ok(Box::new(VersionIndex::new(sort.finish(), codings)))
    }

    /// The periods of some `rows` of a partition, on each of the join's axes.
    fn periods(
        &self,
        partition: &Partition,
        side: &OperatorInput,
        rows: &UInt32Array,
    ) -> Result<Vec<Vec<Period>>> {
        side.times
            .iter()
            .map(|times| times.read_valid(|at| self.column(partition, at, rows)))
            .collect()
    }

    /// The scan's `column` at some `rows` of a partition, which are in order.
    fn column(&self, partition: &Partition, column: usize, rows: &UInt32Array) -> Result<ArrayRef> {
        let column = self.scan.columns().columns()[column];
        match **rows.values() {
            [first, .., last] if (last - first) as usize + 1 == rows.len() => {
                partition.slice(column, first as usize..last as usize + 1)
            }
            _ => partition.take_column(column, rows),
        }
    }

    fn scanned(&self, partition: &Partition, side: &OperatorInput) -> Result<ScannedRows> {
        let rows = self.scan.rows_of(partition)?;
        let read = side
            .keys
            .iter()
            .filter_map(column_of)
            .map(|at| Ok((at, self.column(partition, side.columns.columns()[at], &rows)?)));
        let read = read.collect::<Result<Vec<_>>>()?;
        let values = |at| read.iter().find(|it| it.0 == at).map(|it| Arc::clone(&it.1));
        let batch = with_only(side.columns.schema(), rows.len(), values);
        let columns = if read.is_empty() { Vec::new() } else { evaluate_all(&side.keys, &batch?)? };
        let mut times = vec![Bounds::EMPTY; side.times.len()];
        for block in blocks(&rows) {
            for (bounds, periods) in times.iter_mut().zip(self.periods(partition, side, &block)?) {
                let ticks = periods.iter().flat_map(|period| [period.from, period.to]);
                *bounds =
                    bounds.hull(ticks.filter(|&tick| tick != OPEN && tick != Tick::MIN).collect());
            }
        }
        Ok(ScannedRows { keys: KeyBatch { columns, rows: rows.len() }, rows, times })
    }
}

impl RightRows for IndexedTable {
    fn take(&self, column: usize, rows: &[u32]) -> Result<ArrayRef> {
        let (mut keys, mut places) = (vec![RowKey::default(); rows.len()], vec![0; rows.len()]);
        let mut count = 0;
        for (place, &row) in places.iter_mut().zip(rows) {
            let partition = self.firsts.partition_point(|&first| first <= row) - 1;
            keys[count] = RowKey::new(partition, row - self.firsts[partition]);
            *place = if row == NO_ROW { NO_ROW } else { count as u32 };
            count += usize::from(row != NO_ROW);
        }
        let values =
            self.scan.snapshot().gather(&keys[..count])(self.scan.columns().columns()[column])?;
        if count == rows.len() { Ok(values) } else { taken(&values, &places) }
    }
}
