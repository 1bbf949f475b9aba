//! How a version index stores times: as they are, or in half the space where they lie close together.

use std::hint::select_unpredictable;

use datafusion_bitemporal_index::{Bounds, OPEN, Tick};

/// Turns the ticks of one axis into codes. A stored tick compares with any other as their codes do.
pub(super) trait TimeCoding: Copy + Send + Sync + 'static {
    type Code: Copy + Default + Ord + Into<Tick> + Send + Sync;

    fn code(self, tick: Tick) -> Self::Code;
}

#[derive(Clone, Copy)]
pub(super) struct WholeTicks;

impl TimeCoding for WholeTicks {
    type Code = Tick;

    #[inline]
    fn code(self, tick: Tick) -> Tick {
        tick
    }
}

/// Frame-of-reference encoding. The two lowest codes are for the endless past and for ticks before all
/// that are stored, and the two highest likewise.
#[derive(Clone, Copy)]
pub(super) struct NarrowTicks {
    least: Tick,
}

impl NarrowTicks {
    /// The coding in which the `finite` ticks can be stored, if they are close enough.
    pub fn new(finite: Bounds) -> Option<Self> {
        let fits = finite.is_empty() || finite.max.abs_diff(finite.min) < u64::from(u32::MAX - 3);
        fits.then_some(Self { least: finite.min.min(finite.max) })
    }
}

impl TimeCoding for NarrowTicks {
    type Code = u32;

    #[inline]
    fn code(self, tick: Tick) -> u32 {
        let above = tick.saturating_sub(self.least).clamp(-1, Tick::from(u32::MAX - 3));
        let code = select_unpredictable(tick == OPEN, u32::MAX, (above + 2) as u32);
        select_unpredictable(tick == Tick::MIN, 0, code)
    }
}
