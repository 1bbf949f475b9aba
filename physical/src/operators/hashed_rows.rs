//! Holds an operator's input by bucket, in memory or in temporary files.

use std::ops::Range;

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_table::PartitionSize;

use super::key_partition::{BUCKETS, HashedBatch, KeyPartition};
use super::spill::{SpillDisk, SpilledRun};

pub(super) struct HashedRows {
    pub batches: Vec<HashedBatch>,
    pub runs: Vec<SpilledRun>,
    /// Counts `batches`.
    pub memory: MemoryReservation,
}

impl HashedRows {
    pub fn new(memory: MemoryReservation) -> Self {
        Self { batches: Vec::new(), runs: Vec::new(), memory }
    }

    pub fn merge(&mut self, mut other: Self) {
        self.batches.append(&mut other.batches);
        self.runs.append(&mut other.runs);
        self.memory.grow(other.memory.free());
    }

    /// Moves the rows that are in memory to a file.
    pub fn spill(&mut self, disk: &SpillDisk) -> Result<()> {
        if !self.batches.is_empty() {
            self.runs.push(SpilledRun::write(&std::mem::take(&mut self.batches), disk)?);
        }
        self.memory.free();
        Ok(())
    }

    /// How many rows there are.
    pub fn len(&self) -> usize {
        self.rows_in(&(0..BUCKETS))
    }

    /// How many rows `buckets` have.
    pub fn rows_in(&self, buckets: &Range<usize>) -> usize {
        let spilled = self.runs.iter().flat_map(|run| run.batches_in(buckets)).map(|it| it.rows);
        spilled.chain(self.batches.iter().map(|it| it.rows_in(buckets).len())).sum()
    }

    /// How many rows each bucket has, and about how much memory they take.
    pub fn sizes(&self) -> impl Fn(usize) -> PartitionSize {
        let in_memory: usize = self.batches.iter().map(|it| it.batch.num_rows()).sum();
        move |bucket| {
            let bucket = bucket..bucket + 1;
            let rows: usize = self.batches.iter().map(|it| it.rows_in(&bucket).len()).sum();
            let own =
                PartitionSize { rows, bytes: rows * self.memory.size().div_ceil(in_memory.max(1)) };
            let spilled = self.runs.iter().flat_map(|run| run.batches_in(&bucket));
            spilled.fold(own, |all, it| {
                all + PartitionSize {
                    rows: it.rows,
                    bytes: (it.bytes.end - it.bytes.start) as usize,
                }
            })
        }
    }

    /// The rows in `buckets`, a few at a time. Their keys are left to be worked out.
    pub fn pieces(&self, buckets: Range<usize>) -> impl Iterator<Item = Result<KeyPartition>> {
        let own = buckets.clone();
        let spilled = self
            .runs
            .iter()
            .flat_map(move |run| run.batches_in(&own).iter().map(|it| run.read(it)));
        spilled.chain(self.batches.iter().filter_map(move |it| it.slice(&buckets)).map(Ok))
    }
}
