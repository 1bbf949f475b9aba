//! A bucket's column of ticks, in four or six bytes each where frame-of-reference encoding fits them.

use std::hint::select_unpredictable;
use std::sync::Arc;

use crate::{Bounds, ByteReader, OPEN, Tick, Word, write_list};

/// A row's place in its bucket.
pub(crate) type Position = u16;

#[derive(Clone, Debug)]
pub(crate) enum PackedTicks {
    Constant(Tick),
    Narrow(FrameOfReference<u32>),
    /// Six bytes hold nine years of microseconds.
    Medium(FrameOfReference<[u16; 3]>),
    Wide(Arc<[Tick]>),
}

/// An unsigned integer, whose greatest value stands for an open end.
pub(crate) trait Code: Word {
    const OPEN: u64 = u64::MAX >> (u64::BITS as usize - 8 * size_of::<Self>());

    fn new(value: u64) -> Self;
    fn get(self) -> u64;
}

impl Code for u32 {
    fn new(value: u64) -> Self {
        value as Self
    }

    #[inline]
    fn get(self) -> u64 {
        self.into()
    }
}

impl Code for [u16; 3] {
    fn new(value: u64) -> Self {
        [0, 16, 32].map(|shift| (value >> shift) as u16)
    }

    #[inline]
    fn get(self) -> u64 {
        u64::from(self[0]) | u64::from(self[1]) << 16 | u64::from(self[2]) << 32
    }
}

/// Frame-of-reference encoding: a code stands for `base + code * unit`. The unit lets nanosecond
/// columns that hold whole seconds or days stay narrow.
#[derive(Clone, Debug)]
pub(crate) struct FrameOfReference<C> {
    base: Tick,
    unit: u64,
    codes: Arc<[C]>,
}

impl<C: Code> FrameOfReference<C> {
    /// `None` if the finite ticks, which lie from `base` to `height` above it, need wider codes.
    fn new(ticks: &[Tick], base: Tick, height: u64) -> Option<Self> {
        let mut unit = 1;
        if height >= C::OPEN {
            unit = height;
            for tick in ticks.iter().filter(|&&tick| tick != OPEN) {
                unit = greatest_common_divisor(tick.abs_diff(base), unit);
                if height / unit >= C::OPEN {
                    return None;
                }
            }
        }
        // Open and finite ends come in no pattern, so this has no branch on them.
        let encode = |tick: Tick, unit: u64| {
            let finite = tick.wrapping_sub(base) as u64 / unit;
            C::new(select_unpredictable(tick == OPEN, C::OPEN, finite))
        };
        let codes = match unit {
            1 => ticks.iter().map(|&tick| encode(tick, 1)).collect(),
            _ => ticks.iter().map(|&tick| encode(tick, unit)).collect(),
        };
        Some(Self { base, unit, codes })
    }

    fn write(&self, out: &mut Vec<u8>) {
        self.base.write(out);
        self.unit.write(out);
        write_list(&self.codes, out);
    }

    fn read(input: &mut ByteReader) -> Option<Self> {
        Some(Self { base: input.word()?, unit: input.word()?, codes: input.list()? })
    }

    #[inline]
    fn reader(&self) -> impl Fn(usize) -> Tick {
        let (base, unit, codes) = (self.base, self.unit, &*self.codes);
        move |position| {
            let code = codes[position].get();
            let finite = base.wrapping_add_unsigned(code.wrapping_mul(unit));
            select_unpredictable(code == C::OPEN, OPEN, finite)
        }
    }

    /// The least code that stands for `tick` or later, or one that no finite tick here has.
    fn first_code_from(&self, tick: Tick) -> u64 {
        tick.max(self.base).abs_diff(self.base).div_ceil(self.unit).min(C::OPEN)
    }

    fn retain(&self, positions: &mut Vec<Position>, bounds: Bounds) {
        let least = self.first_code_from(bounds.min);
        let beyond =
            bounds.max.checked_add(1).map_or(C::OPEN + 1, |next| self.first_code_from(next));
        let (count, codes) = (beyond.saturating_sub(least), &*self.codes);
        keep(positions, |at| codes[usize::from(at)].get().wrapping_sub(least) < count);
    }
}

impl PackedTicks {
    /// Packs `ticks`, which are not empty and lie within `extent`.
    pub fn new(ticks: &[Tick], extent: Bounds) -> Self {
        if extent.min == extent.max {
            return Self::Constant(extent.min);
        }
        let height = last_finite(ticks, extent).abs_diff(extent.min);
        FrameOfReference::new(ticks, extent.min, height)
            .map(Self::Narrow)
            .or_else(|| FrameOfReference::new(ticks, extent.min, height).map(Self::Medium))
            .unwrap_or_else(|| Self::Wide(ticks.into()))
    }

    pub fn get(&self, position: usize) -> Tick {
        match self {
            Self::Constant(tick) => *tick,
            Self::Narrow(coded) => coded.reader()(position),
            Self::Medium(coded) => coded.reader()(position),
            Self::Wide(ticks) => ticks[position],
        }
    }

    /// All `len` ticks.
    pub fn ticks(&self, len: usize) -> Vec<Tick> {
        match self {
            Self::Constant(tick) => vec![*tick; len],
            Self::Narrow(coded) => (0..len).map(coded.reader()).collect(),
            Self::Medium(coded) => (0..len).map(coded.reader()).collect(),
            Self::Wide(ticks) => ticks.to_vec(),
        }
    }

    /// Calls `update` with each target and the tick at its position.
    #[inline]
    pub fn zip<T>(&self, positions: &[Position], targets: &mut [T], update: impl Fn(&mut T, Tick)) {
        macro_rules! update_from {
            ($read:expr) => {{
                let read = $read;
                targets
                    .iter_mut()
                    .zip(positions)
                    .for_each(|(target, &at)| update(target, read(usize::from(at))));
            }};
        }
        match self {
            Self::Constant(tick) => update_from!(|_| *tick),
            Self::Narrow(coded) => update_from!(coded.reader()),
            Self::Medium(coded) => update_from!(coded.reader()),
            Self::Wide(ticks) => update_from!(|at: usize| ticks[at]),
        }
    }

    /// Keeps the positions whose ticks are within `bounds`.
    pub fn retain(&self, positions: &mut Vec<Position>, bounds: Bounds) {
        match self {
            Self::Constant(tick) if bounds.contains(*tick) => {}
            Self::Constant(_) => positions.clear(),
            Self::Narrow(coded) => coded.retain(positions, bounds),
            Self::Medium(coded) => coded.retain(positions, bounds),
            Self::Wide(ticks) => keep(positions, |at| bounds.contains(ticks[usize::from(at)])),
        }
    }

    /// Appends how many bytes a tick takes, and then the ticks.
    pub fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Constant(tick) => {
                out.push(0);
                tick.write(out);
            }
            Self::Narrow(coded) => {
                out.push(4);
                coded.write(out);
            }
            Self::Medium(coded) => {
                out.push(6);
                coded.write(out);
            }
            Self::Wide(ticks) => {
                out.push(8);
                write_list(ticks, out);
            }
        }
    }

    pub fn read(input: &mut ByteReader) -> Option<Self> {
        match input.word::<u8>()? {
            0 => input.word().map(Self::Constant),
            4 => FrameOfReference::read(input).map(Self::Narrow),
            6 => FrameOfReference::read(input).map(Self::Medium),
            8 => input.list().map(Self::Wide),
            _ => None,
        }
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Constant(_) => 0,
            Self::Narrow(coded) => size_of_val(&*coded.codes),
            Self::Medium(coded) => size_of_val(&*coded.codes),
            Self::Wide(ticks) => size_of_val(&**ticks),
        }
    }
}

/// The greatest of `ticks` that is not open, or else the least. `extent` is their least and greatest.
pub(crate) fn last_finite(ticks: &[Tick], extent: Bounds) -> Tick {
    let finite = |&tick: &Tick| select_unpredictable(tick == OPEN, extent.min, tick);
    match extent.max {
        OPEN => ticks.iter().map(finite).fold(extent.min, Tick::max),
        last => last,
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
