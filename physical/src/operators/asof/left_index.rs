//! All the left rows of an as-of join, by key and time, so that each right row can find its own.

use std::sync::OnceLock;

use arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::Result;
use datafusion_bitemporal_index::{Period, Tick};
use datafusion_bitemporal_table::{concat_batches, evaluate_all};

use super::AsofJoin;
use super::key_slots::KeySlots;
use super::search::{Lookup, RowPairs, Version};
use crate::OperatorInput;
use crate::by_step::ByStep;
use crate::operators::hash_partition::HashPartitioner;

/// Up to this many lookups are tested sooner than they are searched.
const FEW: usize = 16;

pub(super) struct LeftIndex {
    pub rows: RecordBatch,
    keys: Vec<ArrayRef>,
    slots: KeySlots,
    /// Each slot's lookups. More than a few are in order of application time.
    by_application: ByStep<Lookup>,
    /// The same in order of system time.
    by_system: OnceLock<Vec<Lookup>>,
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
        let slots = KeySlots::new([&*keys], rows.num_rows())?;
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
        let comparator = self.slots.comparator(&self.keys, keys)?;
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
