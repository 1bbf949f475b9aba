//! A bucket's column of ticks, in four bytes each where that loses nothing.

use crate::{Bounds, OPEN, Tick};

/// A row's place in its bucket.
pub(crate) type Position = u16;

const OPEN_CODE: u32 = u32::MAX;

#[derive(Debug)]
pub(crate) enum Packed {
    Constant(Tick),
    Narrow { scale: Scale, codes: Box<[u32]> },
    Wide(Box<[Tick]>),
}

/// A code stands for `base + code * unit`. The unit lets nanosecond columns that hold whole
/// seconds or days stay narrow.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scale {
    base: Tick,
    unit: u64,
}

impl Scale {
    #[inline]
    fn decode(self, code: u32) -> Tick {
        let finite = self.base.wrapping_add_unsigned(u64::from(code).wrapping_mul(self.unit));
        std::hint::select_unpredictable(code == OPEN_CODE, OPEN, finite)
    }

    /// The least code that stands for `tick` or later, or one that no finite tick here has.
    fn first_code_from(self, tick: Tick) -> u32 {
        let offset = tick.max(self.base).abs_diff(self.base);
        u32::try_from(offset.div_ceil(self.unit)).unwrap_or(OPEN_CODE)
    }
}

impl Packed {
    /// Packs `ticks`, which are not empty and lie within `extent`.
    pub fn new(ticks: &[Tick], extent: Bounds) -> Self {
        if extent.min == extent.max {
            return Self::Constant(extent.min);
        }
        let finite = || ticks.iter().filter(|&&tick| tick != OPEN);
        let height = finite().max().map_or(0, |max| max.abs_diff(extent.min));
        let fits = |unit: u64| height / unit < u64::from(OPEN_CODE);
        let mut unit = 1;
        if !fits(unit) {
            unit = height;
            for tick in finite() {
                unit = greatest_common_divisor(tick.abs_diff(extent.min), unit);
                if !fits(unit) {
                    return Self::Wide(ticks.into());
                }
            }
        }
        let encode = |&tick: &Tick| match tick {
            OPEN => OPEN_CODE,
            _ if unit == 1 => tick.abs_diff(extent.min) as u32,
            _ => (tick.abs_diff(extent.min) / unit) as u32,
        };
        let codes = ticks.iter().map(encode).collect();
        Self::Narrow { scale: Scale { base: extent.min, unit }, codes }
    }

    pub fn get(&self, position: usize) -> Tick {
        match self {
            Self::Constant(tick) => *tick,
            Self::Narrow { scale, codes } => scale.decode(codes[position]),
            Self::Wide(ticks) => ticks[position],
        }
    }

    /// Calls `update` with each target and the tick at its position.
    #[inline]
    pub fn zip<T>(&self, positions: &[Position], targets: &mut [T], update: impl Fn(&mut T, Tick)) {
        let pairs = targets.iter_mut().zip(positions.iter().map(|&at| usize::from(at)));
        match self {
            Self::Constant(tick) => pairs.for_each(|(target, _)| update(target, *tick)),
            Self::Narrow { scale, codes } => {
                pairs.for_each(|(target, at)| update(target, scale.decode(codes[at])));
            }
            Self::Wide(ticks) => pairs.for_each(|(target, at)| update(target, ticks[at])),
        }
    }

    /// Keeps the positions whose ticks are within `bounds`.
    pub fn retain(&self, positions: &mut Vec<Position>, bounds: Bounds) {
        match self {
            Self::Constant(tick) if bounds.contains(*tick) => {}
            Self::Constant(_) => positions.clear(),
            Self::Narrow { scale, codes } => {
                let least = scale.first_code_from(bounds.min);
                let beyond = match bounds.max {
                    OPEN => u64::from(OPEN_CODE) + 1,
                    max => scale.first_code_from(max + 1).into(),
                };
                let count = beyond.saturating_sub(least.into());
                keep(positions, |at| u64::from(codes[usize::from(at)].wrapping_sub(least)) < count);
            }
            Self::Wide(ticks) => keep(positions, |at| bounds.contains(ticks[usize::from(at)])),
        }
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Constant(_) => 0,
            Self::Narrow { codes, .. } => size_of_val(&**codes),
            Self::Wide(ticks) => size_of_val(&**ticks),
        }
    }
}

/// `Vec::retain` without a branch on the outcome, which is as good as random here.
#[inline]
pub(crate) fn keep(positions: &mut Vec<Position>, test: impl Fn(Position) -> bool) {
    let slots = positions.as_mut_slice();
    let mut kept = 0;
    for next in 0..slots.len() {
        let position = slots[next];
        slots[kept] = position;
        kept += usize::from(test(position));
    }
    positions.truncate(kept);
}

fn greatest_common_divisor(mut a: u64, mut b: u64) -> u64 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}
