//! Rules out the right rows that no left row looks at, before they are copied and sorted.

use datafusion_bitemporal_index::{Bounds, Period, Tick};

use crate::operators::hash_partition::{HashPartitioner, RowFilter};

/// A hash table with no keys, like a Bloom filter. Each slot has rough bounds on the times of the
/// lookups that hash to it. A collision only widens those.
pub(super) struct LookupFilter {
    slots: Vec<[Levels; 2]>,
    /// A hash's high bits choose its slot, since its low ones choose its bucket.
    shift: u32,
    scales: Vec<Scale>,
    /// The axis on which a right row holds for ever, whatever its period says.
    open_axis: Option<usize>,
}

#[derive(Clone, Copy)]
struct Levels {
    least: u8,
    greatest: u8,
}

impl Levels {
    const NONE: Self = Self { least: u8::MAX, greatest: 0 };

    #[inline]
    fn hull(self, other: Self) -> Self {
        Self { least: self.least.min(other.least), greatest: self.greatest.max(other.greatest) }
    }
}

/// Rounds the times on one axis to levels from 1 to 254, in order.
#[derive(Clone, Copy)]
struct Scale {
    range: Bounds,
    shift: u32,
}

impl Scale {
    fn new(times: Bounds) -> Self {
        // The times on either side of all lookups need levels of their own.
        let max = times.max.saturating_add(1);
        let min = times.min.saturating_sub(1).min(max);
        let shift = (0..u64::BITS).find(|shift| max.abs_diff(min) >> shift < 254).unwrap_or(63);
        Self { range: Bounds { min, max }, shift }
    }

    #[inline]
    fn level(self, time: Tick) -> u8 {
        let above = time.max(self.range.min).min(self.range.max).wrapping_sub(self.range.min);
        (above as u64 >> self.shift) as u8 + 1
    }

    #[inline]
    fn levels(self, period: Period) -> Levels {
        Levels { least: self.level(period.from), greatest: self.level(period.to.wrapping_sub(1)) }
    }
}

impl LookupFilter {
    /// The filter for all of a join's left rows, which have a period on each of `axes` axes.
    pub fn new(left: &[HashPartitioner], axes: usize, open_axis: Option<usize>) -> Self {
        let rows: usize = left.iter().map(|chunk| chunk.hashes.len()).sum();
        let slots = rows.max(1 << 16).next_power_of_two();
        let scale = |axis: usize| {
            let periods = left.iter().flat_map(|chunk| &chunk.periods[axis]);
            Scale::new(periods.filter(|it| !it.is_empty()).map(|it| it.to - 1).collect())
        };
        let mut filter = Self {
            slots: vec![[Levels::NONE; 2]; slots],
            shift: u64::BITS - slots.ilog2(),
            scales: (0..axes).map(scale).collect(),
            open_axis,
        };
        for chunk in left {
            // With the levels worked out first, the misses of the cache overlap.
            let mut levels = vec![[Levels::NONE; 2]; chunk.hashes.len()];
            for (axis, (periods, scale)) in chunk.periods.iter().zip(&filter.scales).enumerate() {
                let each = levels.iter_mut().zip(periods).filter(|(_, period)| !period.is_empty());
                each.for_each(|(levels, period)| levels[axis % 2] = scale.levels(*period));
            }
            for (hash, own) in chunk.hashes.iter().zip(levels) {
                let slot = &mut filter.slots[(hash >> filter.shift) as usize];
                *slot = [0, 1].map(|axis| slot[axis].hull(own[axis]));
            }
        }
        filter
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.slots.as_slice())
    }
}

impl RowFilter for LookupFilter {
    fn places(&self, hashes: &[u64], periods: &[Vec<Period>]) -> Vec<u32> {
        // In a loop of their own, the misses of the cache overlap.
        let slots: Vec<_> =
            hashes.iter().map(|hash| self.slots[(hash >> self.shift) as usize]).collect();
        let mut places: Vec<_> = (0..hashes.len() as u32).collect();
        for (axis, (periods, scale)) in periods.iter().zip(&self.scales).enumerate() {
            let (is_open, mut count) = (self.open_axis == Some(axis), 0);
            for at in 0..places.len() {
                let row = places[at] as usize;
                let (wanted, own) = (slots[row][axis % 2], scale.levels(periods[row]));
                places[count] = row as u32;
                let reaches = is_open | (own.greatest >= wanted.least);
                count += usize::from((own.least <= wanted.greatest) & reaches);
            }
            places.truncate(count);
        }
        places
    }
}
