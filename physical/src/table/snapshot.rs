//! All of a table's partitions, as one query sees them.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, UInt32Array, UInt64Array, new_empty_array};
use arrow::compute::interleave;
use arrow::datatypes::SchemaRef;
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, Result, ScalarValue, Statistics};
use datafusion_bitemporal_index::{Axis, Bounds, Region};

use super::{Layout, Partition, Spread};

/// An immutable table.
#[derive(Debug)]
pub struct Snapshot {
    layout: Arc<Layout>,
    schema: SchemaRef,
    partitions: Vec<Arc<Partition>>,
    /// The same rows, indexed by each further application period.
    further: Vec<Arc<Snapshot>>,
}

/// Where a row is in a snapshot. Keys sort as row IDs do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RowKey(u64);

impl RowKey {
    pub fn new(partition: usize, row: u32) -> Self {
        Self((partition as u64) << u32::BITS | u64::from(row))
    }

    fn partition(self) -> usize {
        (self.0 >> u32::BITS) as usize
    }

    fn row(self) -> u32 {
        self.0 as u32
    }
}

impl Snapshot {
    /// A table of `partitions`, which are in order of row ID.
    pub fn new(layout: Arc<Layout>, partitions: Vec<Arc<Partition>>) -> Self {
        Self { schema: layout.schema(), layout, partitions, further: Vec::new() }
    }

    /// Adds the same rows as indexed by other application periods.
    pub fn with_further_periods(self, further: impl Iterator<Item = Self>) -> Self {
        Self { further: further.map(Arc::new).collect(), ..self }
    }

    /// The table as indexed by each of its application periods, the first one first.
    pub fn periods(self: &Arc<Self>) -> impl Iterator<Item = &Arc<Self>> {
        [self].into_iter().chain(&self.further)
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
        self.partitions.iter().map(|partition| partition.rows()).sum()
    }

    /// The first and last finite times on `axis`, among rows with no empty period.
    pub fn times(&self, axis: Axis) -> Bounds {
        self.spread(axis).all()
    }

    /// The same, with the latest end apart.
    pub fn spread(&self, axis: Axis) -> Spread {
        self.partitions
            .iter()
            .fold(Spread::EMPTY, |all, partition| all.merge(partition.times[axis]))
    }

    /// Whether an open end on `axis` is ever written as a time, rather than as NULL.
    pub fn has_sentinels(&self, axis: Axis) -> bool {
        self.partitions.iter().any(|partition| partition.has_sentinels[axis])
    }

    /// How many values of a column are NULL.
    pub fn null_count(&self, column: usize) -> usize {
        let columns = self.partitions.iter().filter_map(|partition| partition.stored(column));
        columns.map(|values| values.logical_null_count()).sum()
    }

    /// About how many indexed rows are in `region`.
    pub(crate) fn estimate(&self, region: &Region) -> usize {
        self.partitions.iter().map(|partition| partition.index.estimate(region)).sum()
    }

    /// The row count, size and NULL counts.
    pub fn statistics(&self) -> Statistics {
        let mut columns: Vec<_> = (0..self.schema.fields().len())
            .map(|column| {
                ColumnStatistics::new_unknown()
                    .with_null_count(Precision::Exact(self.null_count(column)))
            })
            .collect();
        if let (Some(first), Some(last)) = (self.partitions.first(), self.partitions.last()) {
            let row_id = &mut columns[self.layout.row_id_column()];
            row_id.min_value = Precision::Exact(ScalarValue::from(first.row_id(0)));
            row_id.max_value =
                Precision::Exact(ScalarValue::from(last.row_id(last.rows() as u32 - 1)));
            row_id.distinct_count = Precision::Exact(self.rows());
        }
        let bytes = self.partitions.iter().map(|partition| partition.data_bytes()).sum();
        Statistics {
            num_rows: Precision::Exact(self.rows()),
            total_byte_size: Precision::Inexact(bytes),
            column_statistics: columns,
        }
    }

    /// A function that fetches any column's values at `keys`.
    pub(crate) fn gather(&self, keys: &[RowKey]) -> impl Fn(usize) -> Result<ArrayRef> {
        let first = keys.first().map(|key| key.partition());
        let only = first.filter(|&first| keys.iter().all(|key| key.partition() == first));
        let rows = only
            .map(|_| keys.iter().map(|key| key.row()).collect::<Vec<_>>())
            .map(UInt32Array::from);
        move |column| {
            if let (Some(partition), Some(rows)) = (only, &rows) {
                return self.partitions[partition].take_column(column, rows);
            }
            if keys.is_empty() {
                return Ok(new_empty_array(self.schema.field(column).data_type()));
            }
            let stored =
                self.partitions.iter().map(|partition| partition.stored(column).map(AsRef::as_ref));
            Ok(match stored.collect::<Option<Vec<&dyn Array>>>() {
                Some(sources) => {
                    let places: Vec<_> =
                        keys.iter().map(|key| (key.partition(), key.row() as usize)).collect();
                    interleave(&sources, &places)?
                }
                None => {
                    let row_ids =
                        keys.iter().map(|key| self.partitions[key.partition()].row_id(key.row()));
                    Arc::new(UInt64Array::from_iter_values(row_ids))
                }
            })
        }
    }
}
