//! Finds the step at which a moving edge passes a time, by interpolation and without dividing.

use std::hint::select_unpredictable;

use crate::Tick;

/// Maps a time to the first step at which an edge is on the other side of it.
///
/// An edge at `p` lies between the ticks `p - 1` and `p`. A time that it had passed before its
/// first step maps to that step, and one that it never passes maps to the step after its last.
#[derive(Debug)]
pub(crate) enum StepLookup {
    Even(EvenLookup),
    Uneven(UnevenLookup),
}

/// Guesses how many of some rising positions are at or below a time, as if they were evenly spaced.
#[derive(Clone, Copy, Debug)]
struct Interpolation {
    /// The tick below the first position.
    floor: Tick,
    /// The last position.
    ceiling: Tick,
    /// Positions to a tick, in units of 2^-63.
    slope: u64,
    /// Added before scaling, since the first position is one tick above the floor, not a whole gap.
    lift: u64,
}

impl Interpolation {
    fn new(first: Tick, last: Tick, gaps: u64) -> Self {
        let height = last.abs_diff(first);
        let slope = (u128::from(gaps) << 63).div_ceil(u128::from(height)) as u64;
        Self { floor: first - 1, ceiling: last, slope, lift: height / gaps - 1 }
    }

    #[inline]
    fn above_floor(self, time: Tick) -> u64 {
        let time = select_unpredictable(time < self.floor, self.floor, time);
        select_unpredictable(time > self.ceiling, self.ceiling, time).wrapping_sub(self.floor)
            as u64
    }

    #[inline]
    fn guess(self, above_floor: u64) -> u64 {
        ((u128::from(above_floor.wrapping_add(self.lift)) * u128::from(self.slope)) >> 63) as u64
    }
}

/// An edge that moves the same distance at every step, so that the step is a linear function of the
/// time, rounded. Floats do that with no branch, and exactly within [`EXACT_TICKS`] of the origin.
#[derive(Clone, Copy, Debug)]
pub(crate) struct EvenLookup {
    origin: Tick,
    /// Steps to a tick, and the step at the origin.
    slope: f64,
    intercept: f64,
    /// The least and the greatest answer.
    limits: [f64; 2],
    /// The tick from which on the answer stays the same.
    pub settled: Tick,
}

/// No time lies nearer than half a tick to a boundary between answers. Over twice this many ticks, the
/// error of a few operations on floats stays below that.
const EXACT_TICKS: u64 = 1 << 48;

/// Added to a float that is smaller, this leaves the nearest whole number in its low bits.
const WHOLE: f64 = (1_u64 << 52) as f64;

impl EvenLookup {
    #[inline]
    fn step_at(self, distance: f64) -> u32 {
        let (step, [least, greatest]) = (distance * self.slope + self.intercept, self.limits);
        let step = if step > least { step } else { least };
        (if step < greatest { step } else { greatest } + WHOLE).to_bits() as u32
    }

    #[inline]
    pub fn step(self, time: Tick) -> u32 {
        self.step_at(time.saturating_sub(self.origin) as f64)
    }

    /// The step for the time that is `distance`, which is less than 2^52, after the origin.
    #[inline]
    pub fn step_after(self, distance: u64) -> u32 {
        // Unlike a cast, this has a vector form on any processor.
        self.step_at(f64::from_bits(WHOLE.to_bits() | distance) - WHOLE)
    }

    /// The lookup whose distances count `unit` ticks each from `origin`, if that is still exact.
    pub fn rebased(self, origin: Tick, unit: u64) -> Option<Self> {
        let shift = origin.checked_sub(self.origin).filter(|it| it.unsigned_abs() < EXACT_TICKS)?;
        let intercept = self.intercept + shift as f64 * self.slope;
        Some(Self { origin, slope: self.slope * unit as f64, intercept, ..self })
    }
}

/// An edge that moves unevenly, because the axes take turns or it follows the calendar. One probe of
/// interpolation search is mostly right, and a binary search follows when it is not.
#[derive(Debug)]
pub(crate) struct UnevenLookup {
    interpolation: Interpolation,
    /// The greatest time on each interval, above the floor.
    tops: Vec<u64>,
    /// The answer on each interval.
    steps: Vec<u32>,
}

impl UnevenLookup {
    #[inline(always)]
    pub fn step(&self, time: Tick) -> u32 {
        let time = self.interpolation.above_floor(time);
        let guess = (self.interpolation.guess(time) as usize).min(self.tops.len() - 1);
        let above_previous = (guess == 0) | (self.tops[guess.saturating_sub(1)] < time);
        if above_previous & (time <= self.tops[guess]) {
            self.steps[guess]
        } else {
            self.search(time)
        }
    }

    #[cold]
    fn search(&self, time: u64) -> u32 {
        self.steps[self.tops.partition_point(|&top| top < time)]
    }
}

impl StepLookup {
    /// The first step at which the edge has passed `time`.
    // Left to itself the compiler calls this for each row, which adds a tenth to an uneven slide.
    #[inline(always)]
    pub fn step(&self, time: Tick) -> u32 {
        match self {
            Self::Even(lookup) => lookup.step(time),
            Self::Uneven(lookup) => lookup.step(time),
        }
    }

    pub fn even(&self) -> Option<EvenLookup> {
        if let Self::Even(lookup) = self { Some(*lookup) } else { None }
    }

    /// The lookup for an edge that is at `positions` from `first_step` on. They rise or fall, are not
    /// all equal, and stay above the least tick.
    pub fn new(first_step: u32, mut positions: Vec<Tick>) -> Self {
        let count = positions.len() as u32;
        let falling = positions.last() < positions.first();
        if falling {
            positions.reverse();
        }
        let (first, last) = (positions[0], positions[positions.len() - 1]);
        let step = |below: u32| first_step + if falling { count - below } else { below };

        let gap = positions[1].abs_diff(first);
        let is_exact = gap.saturating_mul(u64::from(first_step + count) + 1) < EXACT_TICKS;
        if is_exact && positions.windows(2).all(|pair| pair[1].abs_diff(pair[0]) == gap) {
            let direction = if falling { -1.0 } else { 1.0 };
            let slope = direction / gap as f64;
            return Self::Even(EvenLookup {
                origin: first,
                slope,
                intercept: f64::from(step(0)) + 0.5 * (direction + slope),
                limits: [first_step, first_step + count].map(f64::from),
                settled: last,
            });
        }

        let mut tops = Vec::with_capacity(positions.len() + 1);
        let mut steps = Vec::with_capacity(positions.len() + 1);
        for (below, position) in (0..).zip(positions) {
            let top = position.abs_diff(first);
            if tops.last() != Some(&top) {
                tops.push(top);
                steps.push(step(below));
            }
        }
        let interpolation = Interpolation::new(first, last, tops.len() as u64 - 1);
        tops.push(u64::MAX);
        steps.push(step(count));
        Self::Uneven(UnevenLookup { interpolation, tops, steps })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn is_right_on_both_sides_of_every_position_however_wide_the_gaps() {
        for gap in (1..50).map(|bits| (1 << bits) - 1) {
            let positions: Vec<Tick> = (-500..500).map(|interval| interval * gap).collect();
            let lookup = StepLookup::new(0, positions.clone());
            for (below, position) in (0..).zip(positions) {
                assert_eq!([lookup.step(position - 1), lookup.step(position)], [below, below + 1]);
            }
        }
    }

    #[test]
    fn stays_right_when_it_counts_from_another_origin() {
        for (gap, falling) in (1..38).flat_map(|bits| [false, true].map(|it| ((1 << bits) - 1, it)))
        {
            let mut positions: Vec<Tick> = (0..1000).map(|interval| interval * gap).collect();
            if falling {
                positions.reverse();
            }
            let lookup = StepLookup::new(7, positions).even().unwrap();
            let origin = 1 - EXACT_TICKS as Tick;
            let rebased = lookup.rebased(origin, 1).unwrap();
            for (time, below) in (0..1000).flat_map(|at| [(at * gap - 1, at), (at * gap, at + 1)]) {
                let expected = 7 + if falling { 1000 - below } else { below };
                assert_eq!(i64::from(rebased.step_after(time.abs_diff(origin))), expected);
            }
        }
    }

    #[test]
    fn agrees_with_counting_the_positions_passed() {
        let extremes = vec![Tick::MIN + 1, -1, Tick::MAX];
        for rising in [vec![3, 4, 5], vec![-7, 0, 7, 14], vec![1, 1, 2, 2, 90, 91], extremes] {
            let falling: Vec<_> = rising.iter().rev().copied().collect();
            let (up, down) = (StepLookup::new(2, rising.clone()), StepLookup::new(2, falling));
            for time in (-20..100).chain([Tick::MIN, Tick::MAX - 1, Tick::MAX]) {
                let not_above = rising.iter().filter(|&&position| position <= time).count() as u32;
                assert_eq!(up.step(time), 2 + not_above);
                assert_eq!(down.step(time), 2 + rising.len() as u32 - not_above);
            }
        }
    }
}
