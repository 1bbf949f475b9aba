//! A bucket's column of ticks, in four or six bytes each where frame-of-reference encoding fits them.

use std::hint::select_unpredictable;
use std::ops::Range;
use std::sync::Arc;

use crate::code::Code;
use crate::dense::{Codes, Effect};
use crate::select::{Position, keep, scan};
use crate::step_chunk::MovingBound;
use crate::step_lookup::{EvenLookup, StepLookup};
use crate::{Bounds, ByteReader, FixedWidth, OPEN, Tick, write_list};

#[derive(Clone, Debug)]
pub(crate) enum PackedTicks {
    Constant(Tick),
    Narrow(FrameOfReference<u32>),
    /// Six bytes hold nine years of microseconds.
    Medium(FrameOfReference<[u16; 3]>),
    Wide(Arc<[Tick]>),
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

    /// `lookup` for codes, if it is even and stays exact.
    fn for_codes(&self, lookup: &StepLookup) -> Option<EvenLookup> {
        // An open end reads as its code, which must then lie as far beyond the edge as `OPEN` does.
        let open = self.base.saturating_add_unsigned(C::OPEN.saturating_mul(self.unit));
        lookup.even().filter(|it| open >= it.settled)?.rebased(self.base, self.unit)
    }

    fn steps(&self, lookup: &StepLookup, positions: &[Position], steps: &mut [u32]) {
        let Some(even) = self.for_codes(lookup) else {
            return look_up(lookup, self.reader(), positions, steps);
        };
        // Apart from the gather, the arithmetic is vectorised.
        let (codes, mut block) = (&*self.codes, [0; 256]);
        for (positions, steps) in positions.chunks(block.len()).zip(steps.chunks_mut(block.len())) {
            block
                .iter_mut()
                .zip(positions)
                .for_each(|(it, &at)| *it = codes[usize::from(at)].get());
            steps.iter_mut().zip(&block).for_each(|(step, &code)| *step = even.step_after(code));
        }
    }

    /// The codes that stand for the ticks within `bounds`.
    fn codes_in(&self, bounds: Bounds) -> Range<u64> {
        let beyond =
            bounds.max.checked_add(1).map_or(C::OPEN + 1, |next| self.first_code_from(next));
        self.first_code_from(bounds.min)..beyond
    }

    fn retain(&self, positions: &mut Vec<Position>, bounds: Bounds) {
        let (Range { start, end }, codes) = (self.codes_in(bounds), &*self.codes);
        let count = end.saturating_sub(start);
        keep(positions, |at| codes[usize::from(at)].get().wrapping_sub(start) < count);
    }

    fn scan(&self, places: Range<usize>, bounds: Bounds, positions: &mut Vec<Position>) {
        let Range { start, end } = self.codes_in(bounds);
        let Some(last) = end.checked_sub(start + 1) else { return positions.clear() };
        scan(&self.codes[places.clone()], places.start, |it| it.is_near(start, last), positions);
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

    #[inline(always)]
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

    /// Sets each of `steps` to the one at which an edge passes the tick at its position.
    pub fn steps(&self, lookup: &StepLookup, positions: &[Position], steps: &mut [u32]) {
        match self {
            Self::Constant(tick) => steps.fill(lookup.step(*tick)),
            Self::Narrow(coded) => coded.steps(lookup, positions, steps),
            Self::Medium(coded) => coded.steps(lookup, positions, steps),
            Self::Wide(ticks) => look_up(lookup, |at| ticks[at], positions, steps),
        }
    }

    pub fn codes(&self) -> Option<Codes<'_>> {
        match self {
            Self::Narrow(coded) => Some(Codes::Narrow(&coded.codes)),
            Self::Medium(coded) => Some(Codes::Medium(&coded.codes)),
            Self::Constant(_) | Self::Wide(_) => None,
        }
    }

    /// What keeps a dense sweep to the ticks within `bounds`, if there are some and they are coded.
    pub fn dense_test(&self, bounds: Bounds) -> Option<Effect> {
        let Range { start, end } = match self {
            Self::Narrow(coded) => coded.codes_in(bounds),
            Self::Medium(coded) => coded.codes_in(bounds),
            Self::Constant(_) | Self::Wide(_) => return None,
        };
        Some(Effect::Test { least: start, distance: end.checked_sub(start + 1)? })
    }

    /// What `bound` does in a dense sweep, if it moves evenly and the ticks are coded.
    pub fn dense_bound(&self, bound: &MovingBound) -> Option<Effect> {
        let lookup = match self {
            Self::Narrow(coded) => coded.for_codes(&bound.passes)?,
            Self::Medium(coded) => coded.for_codes(&bound.passes)?,
            Self::Constant(_) | Self::Wide(_) => return None,
        };
        Some(if bound.admits { Effect::Admit(lookup) } else { Effect::Expel(lookup) })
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

    /// Sets `positions` to those among `places` whose ticks are within `bounds`.
    pub fn scan(&self, places: Range<usize>, bounds: Bounds, positions: &mut Vec<Position>) {
        match self {
            Self::Constant(tick) => {
                positions.clear();
                if bounds.contains(*tick) {
                    positions.extend(places.map(|at| at as Position));
                }
            }
            Self::Narrow(coded) => coded.scan(places, bounds, positions),
            Self::Medium(coded) => coded.scan(places, bounds, positions),
            Self::Wide(ticks) => {
                scan(&ticks[places.clone()], places.start, |it| bounds.contains(it), positions)
            }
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

#[inline]
fn look_up(
    lookup: &StepLookup,
    tick_at: impl Fn(usize) -> Tick,
    positions: &[Position],
    steps: &mut [u32],
) {
    steps.iter_mut().zip(positions).for_each(|(step, &at)| *step = lookup.step(tick_at(at.into())));
}

/// The greatest of `ticks` that is not open, or else the least. `extent` is their least and greatest.
pub(crate) fn last_finite(ticks: &[Tick], extent: Bounds) -> Tick {
    let finite = |&tick: &Tick| select_unpredictable(tick == OPEN, extent.min, tick);
    match extent.max {
        OPEN => ticks.iter().map(finite).fold(extent.min, Tick::max),
        last => last,
    }
}

fn greatest_common_divisor(mut a: u64, mut b: u64) -> u64 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}
