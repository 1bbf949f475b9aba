//! Finds the step at which a moving edge passes a time, without dividing or searching.

use crate::Tick;

/// Maps a time to the first step at which an edge is on the other side of it.
///
/// An edge at `p` lies between the ticks `p - 1` and `p`. A time that it had passed before its
/// first step maps to that step, and one that it never passes maps to the step after its last.
#[derive(Debug)]
pub(crate) struct Staircase {
    /// Times are clamped to `floor..=ceiling`, and then taken relative to `floor`.
    floor: Tick,
    ceiling: Tick,
    /// The greatest relative time on each stair.
    tops: Vec<u64>,
    /// The answer on each stair.
    steps: Vec<u32>,
    /// Stairs to a tick, in units of 2^-63.
    slope: u64,
    /// Added before scaling, since the bottom stair is one tick high and the rest are a slide high.
    lift: u64,
}

impl Staircase {
    /// `positions` rises or falls, is not constant, and stays above the least tick.
    pub fn new(first_step: u32, mut positions: Vec<Tick>) -> Self {
        let count = positions.len() as u32;
        let falling = positions.last() < positions.first();
        if falling {
            positions.reverse();
        }
        let (floor, ceiling) = (positions[0] - 1, positions[positions.len() - 1]);
        let step = |below: u32| first_step + if falling { count - below } else { below };

        let mut tops = Vec::with_capacity(positions.len() + 1);
        let mut steps = Vec::with_capacity(positions.len() + 1);
        for (below, position) in positions.into_iter().enumerate() {
            let top = position.abs_diff(floor) - 1;
            if tops.last() != Some(&top) {
                tops.push(top);
                steps.push(step(below as u32));
            }
        }
        let (gaps, height) = (tops.len() as u64 - 1, ceiling.abs_diff(floor) - 1);
        tops.push(u64::MAX);
        steps.push(step(count));
        let slope = (u128::from(gaps) << 63).div_ceil(u128::from(height)) as u64;
        Self { floor, ceiling, tops, steps, slope, lift: height / gaps - 1 }
    }

    /// Evenly spaced positions make the guess exact. Calendar slides make it nearly so.
    #[inline]
    pub fn step(&self, time: Tick) -> u32 {
        let time = time.max(self.floor).min(self.ceiling).wrapping_sub(self.floor) as u64;
        let guess = (u128::from(time.wrapping_add(self.lift)) * u128::from(self.slope)) >> 63;
        let guess = (guess as usize).min(self.tops.len() - 1);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_counting_the_positions_passed() {
        let extremes = vec![Tick::MIN + 1, -1, Tick::MAX];
        for rising in [vec![3, 4, 5], vec![-7, 0, 7, 14], vec![1, 1, 2, 2, 90, 91], extremes] {
            let falling: Vec<_> = rising.iter().rev().copied().collect();
            let (up, down) = (Staircase::new(2, rising.clone()), Staircase::new(2, falling));
            for time in (-20..100).chain([Tick::MIN, Tick::MAX - 1, Tick::MAX]) {
                let not_above = rising.iter().filter(|&&position| position <= time).count() as u32;
                assert_eq!(up.step(time), 2 + not_above);
                assert_eq!(down.step(time), 2 + rising.len() as u32 - not_above);
            }
        }
    }
}
