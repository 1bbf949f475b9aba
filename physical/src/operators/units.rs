//! Divides an operator's work into units, each of which fits in memory.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_table::PartitionSize;

use super::hash_partition::key_hashes;
use super::hashed_rows::HashedRows;
use super::key_partition::{BUCKETS, KeyPartition, WORKING_BYTES};
use super::spill::SpillDisk;
use super::time_slices::TimeSlices;
use super::{AggregateOverTime, Operation, OperatorInput, PreparedRows};

/// Buckets with fewer rows than this are taken together.
const UNIT_ROWS: usize = 1 << 15;

/// Some rows that are worked on together.
#[derive(Clone)]
pub(super) enum Unit {
    /// All the keys of some buckets.
    Buckets(Range<usize>),
    /// The keys of a large bucket whose hash leaves `part` when it is divided by `parts`.
    Keys { bucket: usize, part: u64, parts: u64 },
    /// A stretch of time of a large bucket, for an aggregate. Each must follow the one before.
    Times { slices: Arc<TimeSlices>, number: usize },
}

/// An operator with its inputs read.
pub(super) struct HashedInputs {
    pub operation: Arc<dyn Operation>,
    pub sides: Arc<[OperatorInput]>,
    pub rows: Vec<Arc<HashedRows>>,
}

/// About the most memory that working on rows takes: the pieces, those joined, and the results.
fn need(size: PartitionSize) -> usize {
    2 * size.bytes + 2 * size.rows * WORKING_BYTES
}

impl HashedInputs {
    fn aggregate(&self) -> Option<&AggregateOverTime> {
        (self.operation.as_ref() as &dyn Any).downcast_ref()
    }

    fn keyed_pieces(
        &self,
        side: usize,
        bucket: usize,
    ) -> impl Iterator<Item = Result<KeyPartition>> {
        self.rows[side]
            .pieces(bucket..bucket + 1)
            .map(move |piece| piece?.with_keys(&self.sides[side].keys))
    }

    /// Lists of units that need about `budget` each at most. Those of one list are to be done in order.
    pub fn units(
        &self,
        budget: usize,
        disk: Option<&SpillDisk>,
        memory: &MemoryReservation,
    ) -> Result<Vec<Vec<Unit>>> {
        let sizes: Vec<_> = self.rows.iter().map(|rows| rows.sizes()).collect();
        let (mut lists, mut first, mut total) = (Vec::new(), 0, PartitionSize::default());
        for bucket in 0..BUCKETS {
            let size = sizes.iter().fold(PartitionSize::default(), |all, of| all + of(bucket));
            if total.rows >= UNIT_ROWS || total.rows > 0 && need(total + size) > budget {
                lists.push(vec![Unit::Buckets(first..bucket)]);
                (first, total) = (bucket, PartitionSize::default());
            }
            let parts = need(size).div_ceil(budget.max(1));
            match self.aggregate().zip(disk) {
                _ if parts <= 1 => total = total + size,
                Some((aggregate, disk)) => {
                    // A row is held in the slices of both its start and its end.
                    let (pieces, sizes) =
                        (|| self.keyed_pieces(0, bucket), [size.rows, 2 * parts, budget / 2]);
                    let slices = Arc::new(TimeSlices::new(
                        aggregate,
                        &self.sides[0],
                        pieces,
                        sizes,
                        disk,
                        memory,
                    )?);
                    lists.push(
                        (0..slices.len())
                            .map(|number| Unit::Times { slices: Arc::clone(&slices), number })
                            .collect(),
                    );
                    first = bucket + 1;
                }
                None if self.sides[0].keys.is_empty() => total = total + size,
                None => {
                    let parts = parts as u64;
                    lists.push((0..parts).map(|part| Unit::Keys { bucket, part, parts }).collect());
                    first = bucket + 1;
                }
            }
        }
        lists.extend((total.rows > 0).then(|| vec![Unit::Buckets(first..BUCKETS)]));
        Ok(lists)
    }

    pub fn prepare(&self, unit: Unit, memory: &MemoryReservation) -> Result<Vec<PreparedRows>> {
        let (buckets, share) = match unit {
            Unit::Buckets(buckets) => (buckets, None),
            Unit::Keys { bucket, part, parts } => (bucket..bucket + 1, Some([part, parts])),
            Unit::Times { slices, number } => return slices.prepare(number, memory),
        };
        let is_wanted = |side: usize| {
            !self.operation.needs_partner(side) && self.rows[side].rows_in(&buckets) > 0
        };
        let sides = 0..self.sides.len();
        if sides.clone().any(|side| self.rows[side].rows_in(&buckets) == 0)
            && !sides.clone().any(is_wanted)
        {
            return Ok(Vec::new());
        }
        let gather = |(side, input): (usize, &OperatorInput)| {
            let own = |piece: Result<KeyPartition>| {
                let Some([part, parts]) = share else { return piece };
                let piece = piece?.with_keys(&input.keys)?;
                let hashes = key_hashes(&piece.keys, piece.batch.num_rows())?.into_iter();
                piece.filter(hashes.map(|hash| hash / BUCKETS as u64 % parts == part))
            };
            let pieces = self.rows[side].pieces(buckets.clone()).map(own);
            let pieces = pieces.collect::<Result<Vec<_>>>()?;
            let axes = pieces.first().map_or(input.times.len(), |piece| piece.periods.len());
            KeyPartition::concat(input.columns.schema(), axes, pieces)?.with_keys(&input.keys)
        };
        let units = self.sides.iter().enumerate().map(gather).collect::<Result<Vec<_>>>()?;
        if units.iter().all(|unit| unit.batch.num_rows() == 0) {
            return Ok(Vec::new());
        }
        memory.try_grow(units.iter().map(KeyPartition::working_bytes).sum())?;
        Arc::clone(&self.operation).prepare(units, memory)
    }
}
