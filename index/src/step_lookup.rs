//! Finds the step at which a moving edge passes a time, by interpolation and without dividing.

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
        time.max(self.floor).min(self.ceiling).wrapping_sub(self.floor) as u64
    }

    #[inline]
    fn guess(self, above_floor: u64) -> u64 {
        ((u128::from(above_floor.wrapping_add(self.lift)) * u128::from(self.slope)) >> 63) as u64
    }
}

/// An edge that moves the same distance at every step, for which the guess is the answer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct EvenLookup {
    interpolation: Interpolation,
    /// The answer below every position, and all ones if answers fall from there.
    bottom: u32,
    falling: u32,
}

impl EvenLookup {
    #[inline]
    pub fn step(self, time: Tick) -> u32 {
        let passed = self.interpolation.guess(self.interpolation.above_floor(time)) as u32;
        self.bottom.wrapping_add(passed ^ self.falling)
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
    #[inline]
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
    #[inline]
    pub fn step(&self, time: Tick) -> u32 {
        match self {
            Self::Even(lookup) => lookup.step(time),
            Self::Uneven(lookup) => lookup.step(time),
        }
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
        // Beyond this, rounding the slope could put a time on the wrong interval.
        let is_exact = gap
            .checked_pow(2)
            .and_then(|square| square.checked_mul(u64::from(count) + 1))
            .is_some_and(|n| n < 1 << 63);
        if is_exact && positions.windows(2).all(|pair| pair[1].abs_diff(pair[0]) == gap) {
            let interpolation = Interpolation::new(first, last, u64::from(count) - 1);
            let (bottom, falling) = if falling { (step(0) + 1, u32::MAX) } else { (step(0), 0) };
            return Self::Even(EvenLookup { interpolation, bottom, falling });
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
