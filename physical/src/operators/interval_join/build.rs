//! The left input of an interval join: its rows, and an index of them by key and interval.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::{SortOptions, interleave, take, take_record_batch};
use datafusion::common::{HashMap, NullEquality, Result};
use datafusion::execution::memory_pool::{MemoryPool, MemoryReservation};
use datafusion::physical_plan::joins::utils::JoinKeyComparator;
use datafusion_bitemporal_table::{
    BatchCounter, MAX_BATCH_BYTES, concat_batches, evaluate_all, free_memory,
};

use super::condition::SideCondition;
use super::index::{Candidates, Entry, IntervalIndex};
use crate::by_step::CountingSort;
use crate::operators::hash_partition::{key_hashes, null_keys};

/// With fewer rows than this for each key, a hash join tests their pairs faster than they are sorted.
const ROWS_PER_KEY: usize = 8;
/// Sorting a row costs about as much as testing this many pairs in a nested loop.
pub(super) const PAIRS_PER_SORT: usize = 32;
/// The index takes no more than one part in this many of the free memory, which other operators may need.
const FREE_SHARE: usize = 4;
/// The group of a row with a NULL in its key.
const NO_GROUP: u32 = u32::MAX;

pub(super) struct BuildSide {
    /// The rows, in as few batches as their text allows.
    segments: Vec<RecordBatch>,
    /// The number of each segment's first row.
    firsts: Vec<u32>,
    groups: Groups,
    pub index: IntervalIndex,
    pub is_exact: bool,
    _memory: MemoryReservation,
}

/// The different keys, numbered.
struct Groups {
    by_hash: HashMap<u64, u32>,
    /// One row for each key.
    rows: RecordBatch,
    keys: Vec<ArrayRef>,
}

impl Groups {
    /// Compares the key of a group with that of a row.
    fn comparator(&self, keys: &[ArrayRef]) -> Result<JoinKeyComparator> {
        let order = vec![SortOptions::default(); keys.len()];
        JoinKeyComparator::new(&self.keys, keys, &order, NullEquality::NullEqualsNothing)
    }
}

/// Whether the pool can spare `bytes`, which `memory` then counts.
fn try_spare(bytes: usize, memory: &MemoryReservation, pool: &dyn MemoryPool) -> bool {
    free_memory(pool).is_none_or(|free| bytes <= free / FREE_SHARE)
        && memory.try_grow(bytes).is_ok()
}

impl BuildSide {
    /// Takes `batches`, which `memory` counts, unless DataFusion's join is better for them.
    pub fn new(
        batches: &mut Vec<RecordBatch>,
        condition: &SideCondition,
        memory: MemoryReservation,
        pool: &dyn MemoryPool,
    ) -> Result<Option<Self>> {
        /// A key's place in two hash tables, ours and the one that DataFusion makes a filter of.
        const GROUP_BYTES: usize = 80;
        let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
        let (most_groups, groups_bytes) = match condition.keys.is_empty() {
            true => (usize::from(rows >= PAIRS_PER_SORT), 0),
            false => (rows / ROWS_PER_KEY, (rows * GROUP_BYTES + memory.size()) / ROWS_PER_KEY),
        };
        if most_groups == 0
            || u32::try_from(rows).is_err()
            || !try_spare(rows * size_of::<Entry>() + groups_bytes, &memory, pool)
        {
            return Ok(None);
        }

        let (mut numbers, mut by_hash) = (Vec::with_capacity(rows), HashMap::new());
        let mut examples = Vec::new();
        for batch in batches.iter() {
            let keys = evaluate_all(&condition.keys, batch)?;
            let (nulls, mut new) = (null_keys(&keys), Vec::new());
            for (row, hash) in key_hashes(&keys, batch.num_rows())?.into_iter().enumerate() {
                let (next, is_null) =
                    (by_hash.len() as u32, nulls.as_ref().is_some_and(|it| it.is_null(row)));
                let group = if is_null { NO_GROUP } else { *by_hash.entry(hash).or_insert(next) };
                new.extend((group == next).then_some(row as u32));
                numbers.push(group);
            }
            if by_hash.len() > most_groups {
                return Ok(None);
            } else if !new.is_empty() {
                examples.push(take_record_batch(batch, &UInt32Array::from(new))?);
            }
        }
        let Some(schema) = examples.first().map(RecordBatch::schema) else { return Ok(None) };
        let rows = concat_batches(&schema, &examples)?;
        let groups = Groups { by_hash, keys: evaluate_all(&condition.keys, &rows)?, rows };
        if !condition.keys.is_empty() && has_collision(&groups, &numbers, batches, condition)? {
            return Ok(None);
        }

        let (index, is_exact) = indexed(batches, condition, numbers, groups.by_hash.len());
        let segments = segments(std::mem::take(batches))?;
        let firsts = segments.iter().scan(0, |next, segment| {
            Some(std::mem::replace(next, *next + segment.num_rows() as u32))
        });
        let firsts = firsts.collect();
        Ok(Some(Self { segments, firsts, groups, index, is_exact, _memory: memory }))
    }

    /// One row for each key.
    pub fn distinct_rows(&self) -> &RecordBatch {
        &self.groups.rows
    }

    pub fn width(&self) -> usize {
        self.groups.rows.num_columns()
    }

    /// For each of `rows` rows with these `keys`, the entries that have the same.
    pub fn with_keys(&self, keys: &[ArrayRef], rows: usize) -> Result<Vec<Candidates>> {
        if keys.is_empty() {
            return Ok(vec![self.index.group(0); rows]);
        }
        let comparator = self.groups.comparator(keys)?;
        let find = |(row, hash)| {
            let group = self.groups.by_hash.get(&hash);
            let group = group.filter(|&&group| comparator.is_equal(group as usize, row));
            group.map_or(0..0, |&group| self.index.group(group))
        };
        Ok(key_hashes(keys, rows)?.into_iter().enumerate().map(find).collect())
    }

    pub fn take(&self, column: usize, rows: &UInt32Array) -> Result<ArrayRef> {
        if let [only] = self.segments.as_slice() {
            return Ok(take(only.column(column), rows, None)?);
        }
        let place = |&row: &u32| {
            let segment = self.firsts.partition_point(|&first| first <= row) - 1;
            (segment, (row - self.firsts[segment]) as usize)
        };
        let sources: Vec<&dyn Array> =
            self.segments.iter().map(|it| it.column(column).as_ref()).collect();
        Ok(interleave(&sources, &rows.values().iter().map(place).collect::<Vec<_>>())?)
    }
}

/// Whether two keys have one hash. `numbers` has each row's group.
fn has_collision(
    groups: &Groups,
    mut numbers: &[u32],
    batches: &[RecordBatch],
    condition: &SideCondition,
) -> Result<bool> {
    for batch in batches {
        let comparator = groups.comparator(&evaluate_all(&condition.keys, batch)?)?;
        let (own, later) = numbers.split_at(batch.num_rows());
        let mut keyed = own.iter().enumerate().filter(|&(_, &group)| group != NO_GROUP);
        if !keyed.all(|(row, &group)| comparator.is_equal(group as usize, row)) {
            return Ok(true);
        }
        numbers = later;
    }
    Ok(false)
}

/// The index of `batches`, whose rows are in the groups with these `numbers`, and whether its
/// intervals are exact.
fn indexed(
    batches: &[RecordBatch],
    condition: &SideCondition,
    numbers: Vec<u32>,
    groups: usize,
) -> (IntervalIndex, bool) {
    let in_group = |group: &u32| *group != NO_GROUP;
    let mut sort = CountingSort::new(groups as u32, numbers.iter().copied().filter(in_group));
    let (mut rows, mut is_exact) = ((0..).zip(numbers), true);
    for intervals in batches.iter().map(|batch| condition.intervals(batch)) {
        let all = intervals.lows.into_iter().zip(intervals.highs).zip(&mut rows);
        let entries = all.map(|((low, high), (row, group))| (group, Entry::new(row, low, high)));
        sort.extend(entries.filter(|(group, _)| in_group(group)));
        is_exact &= intervals.is_exact;
    }
    let (entries, starts) = sort.finish().into_parts();
    (IntervalIndex::new(entries, starts.into_iter().map(|start| start as u32).collect()), is_exact)
}

/// Joins `batches` into runs whose text 32-bit offsets can reach.
fn segments(batches: Vec<RecordBatch>) -> Result<Vec<RecordBatch>> {
    let schema = Arc::clone(batches[0].schema_ref());
    let (mut segments, mut run) = (Vec::new(), Vec::new());
    let (mut counter, mut bytes) = (BatchCounter::default(), 0);
    for batch in batches {
        let more = counter.add(&batch);
        if bytes + more > MAX_BATCH_BYTES && !run.is_empty() {
            segments.push(concat_batches(&schema, &std::mem::take(&mut run))?);
            bytes = 0;
        }
        run.push(batch);
        bytes += more;
    }
    segments.push(concat_batches(&schema, &run)?);
    Ok(segments)
}
