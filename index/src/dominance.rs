//! Dominance sums: counts and sums the points before a time and below a key, in logarithmic time.

use std::ops::{Add, Range, Sub};

use crate::Tick;

/// The most bits of a rank that one level takes.
const DIGIT_BITS: u32 = 7;
/// A level stores a row of running totals every `SPACING * fanout` points. So the rows take about
/// two bytes a point, and a query reads a bounded run of points after one.
const SPACING: usize = 8;

/// A count of points, and the sum of their values. Sums wrap, so a total that fits is right.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Total {
    /// The number of points.
    pub count: i64,
    /// The sum of their values.
    pub sum: i128,
}

impl Add for Total {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { count: self.count + other.count, sum: self.sum.wrapping_add(other.sum) }
    }
}

impl Sub for Total {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { count: self.count - other.count, sum: self.sum.wrapping_sub(other.sum) }
    }
}

/// A value at a time and a key.
#[derive(Clone, Copy, Debug)]
pub struct WeightedPoint<T> {
    /// Its time.
    pub time: Tick,
    /// Its key's place among the keys.
    pub rank: u32,
    /// Its value.
    pub value: T,
}

/// A wavelet matrix of wide digits, with running totals.
///
/// The first level has the points in order of time, so those before a time are a stretch of it.
/// Running totals give the sum of those whose first digit is below the key's. The next level has
/// the points in order of that digit, so those that share the key's are again one stretch, and so on.
#[derive(Debug)]
pub struct Dominance<T> {
    times: Vec<Tick>,
    digit_bits: u32,
    /// One level for each digit of a rank, the most significant first.
    levels: Vec<WaveletLevel<T>>,
}

#[derive(Debug)]
struct WaveletLevel<T> {
    digits: Vec<u8>,
    values: Vec<T>,
    /// At each spacing, for each digit and one more, the points so far that have a lesser one.
    counts: Vec<u32>,
    sums: Vec<i128>,
    /// Where each digit's points begin in the next level.
    firsts: Vec<usize>,
}

impl<T: Copy + Default + Into<i128>> WaveletLevel<T> {
    fn new(digits: Vec<u8>, values: Vec<T>, fanout: usize) -> Self {
        let (mut counts, mut sums, mut totals) =
            (Vec::new(), Vec::new(), vec![Total::default(); fanout]);
        let below = |totals: &[Total]| -> Vec<Total> {
            let running = totals
                .iter()
                .scan(Total::default(), |all, &more| Some(*all + more).inspect(|&it| *all = it));
            [Total::default()].into_iter().chain(running).collect()
        };
        for first in (0..=digits.len()).step_by(SPACING * fanout) {
            for total in below(&totals) {
                counts.push(total.count as u32);
                sums.push(total.sum);
            }
            for at in first..digits.len().min(first + SPACING * fanout) {
                let total = &mut totals[usize::from(digits[at])];
                *total = *total + Total { count: 1, sum: values[at].into() };
            }
        }
        let firsts = below(&totals).iter().map(|total| total.count as usize).collect();
        Self { digits, values, counts, sums, firsts }
    }

    /// Of the points before `end`, the total of those below `digit`, and how many have it.
    fn before(&self, end: usize, digit: u8) -> (Total, usize) {
        let fanout = self.firsts.len() - 1;
        let row = end / (SPACING * fanout);
        let (at, rest) = (row * (fanout + 1) + usize::from(digit), row * SPACING * fanout..end);
        let mut below = Total { count: self.counts[at].into(), sum: self.sums[at] };
        let mut same = (self.counts[at + 1] - self.counts[at]) as usize;
        for (&other, &value) in self.digits[rest.clone()].iter().zip(&self.values[rest]) {
            let is_below = other < digit;
            below =
                below + Total { count: is_below.into(), sum: value.into() & -i128::from(is_below) };
            same += usize::from(other == digit);
        }
        (below, same)
    }
}

impl<T: Copy + Default + Into<i128>> Dominance<T> {
    /// Indexes fewer than 2³² `points`, whose ranks are less than `keys`.
    pub fn new(mut points: Vec<WeightedPoint<T>>, keys: u32) -> Self {
        points.sort_unstable_by_key(|point| point.time);
        let bits = (u32::BITS - keys.leading_zeros()).max(1);
        let digit_bits = bits.div_ceil(bits.div_ceil(DIGIT_BITS));
        let times = points.iter().map(|point| point.time).collect();
        let (mut ranks, mut values): (Vec<u32>, Vec<T>) =
            points.into_iter().map(|it| (it.rank, it.value)).unzip();
        let mut levels = Vec::new();
        for place in (0..bits.div_ceil(digit_bits)).rev() {
            let digits = ranks.iter().map(|&rank| digit_of(rank, place, digit_bits)).collect();
            let level = WaveletLevel::new(digits, std::mem::take(&mut values), 1 << digit_bits);
            if place > 0 {
                let (mut next, earlier) = (level.firsts.clone(), ranks.clone());
                values.resize(ranks.len(), T::default());
                for ((&digit, &value), rank) in level.digits.iter().zip(&level.values).zip(earlier)
                {
                    let at = &mut next[usize::from(digit)];
                    (ranks[*at], values[*at]) = (rank, value);
                    *at += 1;
                }
            }
            levels.push(level);
        }
        Self { times, digit_bits, levels }
    }

    /// The total of the points at `time` or earlier with a rank in `ranks`, which ends by `keys`.
    pub fn total(&self, time: Tick, ranks: &Range<u32>) -> Total {
        let end = self.times.partition_point(|&other| other <= time);
        self.below(end, ranks.end) - self.below(end, ranks.start)
    }

    fn below(&self, end: usize, rank: u32) -> Total {
        let (mut stretch, mut total) = (0..end, Total::default());
        for (place, level) in (0..self.levels.len() as u32).rev().zip(&self.levels) {
            if stretch.is_empty() {
                break;
            }
            let digit = digit_of(rank, place, self.digit_bits);
            let [(outside, skipped), (all, same)] =
                [stretch.start, stretch.end].map(|at| level.before(at, digit));
            let first = level.firsts[usize::from(digit)];
            (stretch, total) = (first + skipped..first + same, total + all - outside);
        }
        total
    }

    /// The memory that it holds.
    pub fn heap_bytes(&self) -> usize {
        let level = |it: &WaveletLevel<T>| {
            it.digits.len() * (1 + size_of::<T>())
                + it.counts.len() * (size_of::<u32>() + size_of::<i128>())
        };
        size_of_val(self.times.as_slice()) + self.levels.iter().map(level).sum::<usize>()
    }
}

fn digit_of(rank: u32, place: u32, bits: u32) -> u8 {
    (rank >> (place * bits) & ((1 << bits) - 1)) as u8
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn totals_are_those_of_a_scan() {
        let rng = &mut fastrand::Rng::with_seed(1);
        for (points, keys) in
            [(0, 0), (5, 1), (300, 7), (5000, 128), (5000, 3000), (20_000, 1 << 21)]
        {
            let point = |_| WeightedPoint {
                time: rng.i64(-50..50),
                rank: rng.u32(..keys),
                value: rng.i64(..),
            };
            let points: Vec<_> = (0..points).map(point).collect();
            let index = Dominance::new(points.clone(), keys);
            for _ in 0..200 {
                let (time, low) = (rng.i64(-55..55), rng.u32(..=keys));
                let ranks = low..rng.u32(low..=keys);
                let inside =
                    points.iter().filter(|point| point.time <= time && ranks.contains(&point.rank));
                let expected = inside.fold(Total::default(), |all, it| {
                    all + Total { count: 1, sum: it.value.into() }
                });
                assert_eq!(index.total(time, &ranks), expected);
            }
        }
    }
}
