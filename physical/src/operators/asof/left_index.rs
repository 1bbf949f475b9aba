//! All the left rows of an as-of join, by key and time, so that each right row can find its own.

use std::sync::OnceLock;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::compute::{SortOptions, cast, max, min};
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{NullEquality, Result};
use datafusion::physical_plan::joins::utils::JoinKeyComparator;
use datafusion_bitemporal_index::{Period, Tick};
use datafusion_bitemporal_table::{concat_batches, evaluate_all};

use super::AsofJoin;
use super::search::{Lookup, RowPairs, Version};
use crate::OperatorInput;
use crate::by_step::ByStep;
use crate::operators::hash_partition::{HashPartitioner, key_hashes};

/// Up to this many lookups are tested sooner than they are searched.
const FEW: usize = 16;

pub(super) struct LeftIndex {
    pub rows: RecordBatch,
    keys: Vec<ArrayRef>,
    slots: Slots,
    /// Each slot's lookups. More than a few are in order of application time.
    by_application: ByStep<Lookup>,
    /// The same in order of system time.
    by_system: OnceLock<Vec<Lookup>>,
}

/// Gives each key a slot. A key that no left row has may get `count`, whose slot is empty.
#[derive(Clone, Copy)]
struct Slots {
    count: u32,
    /// The key of slot 0, if keys are integers that lie close together. If not, slots go by hash,
    /// and keys may share one.
    least: Option<i64>,
}

fn as_integers(keys: &[ArrayRef]) -> Result<Option<Int64Array>> {
    let [key] = keys else { return Ok(None) };
    let fits = key.data_type().is_integer() && *key.data_type() != DataType::UInt64;
    let integers = fits.then(|| cast(key, &DataType::Int64)).transpose()?;
    Ok(integers.map(|it| it.as_primitive::<Int64Type>().clone()))
}

impl Slots {
    fn new(keys: &[ArrayRef], rows: usize) -> Result<Self> {
        let most = if keys.is_empty() { 1 } else { (2 * rows).max(1 << 10).next_power_of_two() };
        let range = as_integers(keys)?.and_then(|keys| min(&keys).zip(max(&keys)));
        Ok(match range.filter(|(least, greatest)| greatest.abs_diff(*least) < most as u64) {
            Some((least, greatest)) => {
                Self { count: (greatest - least + 1) as u32, least: Some(least) }
            }
            None => Self { count: most as u32, least: None },
        })
    }

    fn of(self, keys: &[ArrayRef], rows: usize) -> Result<Vec<u32>> {
        let Some((least, keys)) = self.least.zip(as_integers(keys)?) else {
            let hashes = key_hashes(keys, rows)?.into_iter();
            return Ok(hashes.map(|hash| (hash >> u32::BITS) as u32 & (self.count - 1)).collect());
        };
        let slot = |key: &i64| (key.wrapping_sub(least) as u64).min(self.count.into()) as u32;
        let mut slots: Vec<_> = keys.values().iter().map(slot).collect();
        let nulls = keys.nulls().map(|nulls| !nulls.inner());
        nulls.iter().flat_map(|it| it.set_indices()).for_each(|row| slots[row] = self.count);
        Ok(slots)
    }
}

/// Those of `lookups`, which are in order of `time`, that are within `period`.
fn within(lookups: &[Lookup], period: Period, time: impl Fn(&Lookup) -> Tick) -> &[Lookup] {
    let later = &lookups[lookups.partition_point(|it| time(it) < period.from)..];
    // Mostly few are within, and the nearest are in the cache.
    let near = later.get(FEW).is_none_or(|it| time(it) >= period.to);
    let searched = if near { &later[..later.len().min(FEW)] } else { later };
    &later[..searched.partition_point(|it| time(it) < period.to)]
}

impl LeftIndex {
    /// About the memory that it takes for each row, beside the row's values.
    pub const ROW_BYTES: usize = 2 * size_of::<Lookup>() + 4 * size_of::<usize>();

    pub fn new(join: &AsofJoin, side: &OperatorInput, chunks: &[HashPartitioner]) -> Result<Self> {
        let batches: Vec<_> = chunks.iter().flat_map(|chunk| chunk.batches.clone()).collect();
        let rows = concat_batches(side.columns.schema(), &batches)?;
        let keys = evaluate_all(&side.keys, &rows)?;
        let slots = Slots::new(&keys, rows.num_rows())?;
        let (mut numbers, mut firsts) = (slots.of(&keys, rows.num_rows())?, vec![0]);
        for chunk in chunks {
            let first = firsts[firsts.len() - 1];
            for periods in &chunk.periods {
                let timeless =
                    numbers[first..].iter_mut().zip(periods).filter(|(_, it)| it.is_empty());
                timeless.for_each(|(slot, _)| *slot = slots.count);
            }
            firsts.push(first + chunk.hashes.len());
        }
        let lookups = || {
            let all = chunks.iter().zip(&firsts).flat_map(|(chunk, &first)| {
                let (numbers, lookup) = (&numbers[first..], join.lookups(&chunk.periods));
                (0..chunk.hashes.len()).map(move |at| {
                    (numbers[at], Lookup { row: (first + at) as u32, ..lookup(at as u32) })
                })
            });
            all.filter(|&(slot, _)| slot < slots.count)
        };
        let mut by_application = ByStep::new(slots.count + 1, lookups);
        for slot in 0..slots.count {
            if by_application.at(slot).len() > FEW {
                by_application.at_mut(slot).sort_unstable_by_key(|it| it.application);
            }
        }
        Ok(Self { rows, keys, slots, by_application, by_system: OnceLock::new() })
    }

    fn by_system(&self) -> &[Lookup] {
        self.by_system.get_or_init(|| {
            let mut all = self.by_application.all().to_vec();
            for places in (0..self.slots.count).map(|slot| self.by_application.places(slot)) {
                all[places].sort_unstable_by_key(|it| it.system);
            }
            all
        })
    }

    /// The most lookups that a right row could meet.
    pub fn largest_slot(&self) -> usize {
        (0..self.slots.count).map(|slot| self.by_application.at(slot).len()).max().unwrap_or(0)
    }

    /// The lookups of a slot that may see `version`: those within its period on one axis or the other.
    #[inline]
    fn candidates(&self, slot: u32, version: &Version) -> &[Lookup] {
        let all = self.by_application.at(slot);
        if all.len() <= FEW {
            return all;
        }
        let some = within(all, version.application, |it| it.application);
        if some.len() <= FEW {
            return some;
        }
        let others = &self.by_system()[self.by_application.places(slot)];
        std::cmp::min_by_key(some, within(others, version.system, |it| it.system), |it| it.len())
    }

    /// The pairs of a left row and one of `rows` right ones that it sees, about `at_once` at a time.
    pub fn pairs<'a>(
        &'a self,
        keys: &[ArrayRef],
        rows: usize,
        version: impl Fn(u32) -> Version + 'a,
        at_once: usize,
    ) -> Result<impl Iterator<Item = RowPairs> + 'a> {
        let mut slots = (0..).zip(self.slots.of(keys, rows)?);
        let order = vec![SortOptions::default(); keys.len()];
        let comparator = (self.slots.least.is_none() && !keys.is_empty()).then(|| {
            JoinKeyComparator::new(&self.keys, keys, &order, NullEquality::NullEqualsNothing)
        });
        let comparator = comparator.transpose()?;
        Ok(std::iter::from_fn(move || {
            let mut pairs = RowPairs::default();
            while pairs.lefts.len() < at_once
                && let Some((row, slot)) = slots.next()
            {
                let version = version(row);
                for lookup in self.candidates(slot, &version).iter().filter(|it| it.sees(&version))
                {
                    if comparator
                        .as_ref()
                        .is_none_or(|it| it.is_equal(lookup.row as usize, row as usize))
                    {
                        pairs.push(lookup.row, row);
                    }
                }
            }
            (!pairs.lefts.is_empty()).then_some(pairs)
        }))
    }
}
