//! Boxes in the four dimensions of a row's times.

use std::ops::{Index, IndexMut};

use crate::{Axis, OPEN, PerAxis, Period, Tick};

/// The ticks from `min` to `max`, both included. It is empty when `min > max`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    /// The least tick inside.
    pub min: Tick,
    /// The greatest tick inside.
    pub max: Tick,
}

impl Bounds {
    /// Every tick, [`OPEN`] included.
    pub const ALL: Self = Self { min: Tick::MIN, max: OPEN };
    /// No tick.
    pub const EMPTY: Self = Self { min: OPEN, max: Tick::MIN };

    /// One tick.
    pub fn exactly(tick: Tick) -> Self {
        Self { min: tick, max: tick }
    }

    /// `min` and everything later.
    pub fn at_least(min: Tick) -> Self {
        Self { min, ..Self::ALL }
    }

    /// `max` and everything earlier.
    pub fn at_most(max: Tick) -> Self {
        Self { max, ..Self::ALL }
    }

    /// Whether no tick is inside.
    pub fn is_empty(self) -> bool {
        self.min > self.max
    }

    /// Whether `tick` is inside.
    pub fn contains(self, tick: Tick) -> bool {
        (self.min <= tick) & (tick <= self.max)
    }

    /// Whether all of `other` is inside.
    pub fn covers(self, other: Self) -> bool {
        self.min <= other.min && other.max <= self.max
    }

    /// The ticks in both.
    pub fn intersect(self, other: Self) -> Self {
        Self { min: self.min.max(other.min), max: self.max.min(other.max) }
    }

    /// The least bounds that cover both.
    #[inline]
    pub fn hull(self, other: Self) -> Self {
        Self { min: self.min.min(other.min), max: self.max.max(other.max) }
    }
}

impl FromIterator<Tick> for Bounds {
    fn from_iter<I: IntoIterator<Item = Tick>>(ticks: I) -> Self {
        ticks.into_iter().fold(Self::EMPTY, |bounds, tick| bounds.hull(Self::exactly(tick)))
    }
}

/// One of a row's four times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Endpoint {
    /// The start of the system period.
    SystemFrom,
    /// The end of the system period.
    SystemTo,
    /// The start of the application period.
    ApplicationFrom,
    /// The end of the application period.
    ApplicationTo,
}

impl Endpoint {
    /// All four endpoints.
    pub const ALL: [Self; 4] =
        [Self::SystemFrom, Self::SystemTo, Self::ApplicationFrom, Self::ApplicationTo];

    /// The start and the end on `axis`.
    pub fn of(axis: Axis) -> [Self; 2] {
        match axis {
            Axis::System => [Self::SystemFrom, Self::SystemTo],
            Axis::Application => [Self::ApplicationFrom, Self::ApplicationTo],
        }
    }

    pub(crate) fn read(self, row: &PerAxis<Period>) -> Tick {
        match self {
            Self::SystemFrom => row.system.from,
            Self::SystemTo => row.system.to,
            Self::ApplicationFrom => row.application.from,
            Self::ApplicationTo => row.application.to,
        }
    }
}

/// Bounds on each of a row's four times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Region([Bounds; 4]);

impl Region {
    /// Every row.
    pub const ALL: Self = Self([Bounds::ALL; 4]);
    /// No row.
    pub const EMPTY: Self = Self([Bounds::EMPTY; 4]);

    /// The region with these bounds on each endpoint.
    pub fn from_fn(bounds: impl FnMut(Endpoint) -> Bounds) -> Self {
        Self(Endpoint::ALL.map(bounds))
    }

    /// Whether no row can be inside.
    pub fn is_empty(&self) -> bool {
        self.0.iter().any(|bounds| bounds.is_empty())
    }

    /// Whether a window of this region has `row` in it. An empty period is in no window.
    pub fn holds(&self, row: &PerAxis<Period>) -> bool {
        !row.system.is_empty()
            && !row.application.is_empty()
            && Endpoint::ALL.iter().all(|&endpoint| self[endpoint].contains(endpoint.read(row)))
    }

    /// Whether a row could be inside both.
    pub fn meets(&self, other: &Self) -> bool {
        !self.intersect(other).is_empty()
    }

    /// Whether all of `other` is inside.
    pub fn covers(&self, other: &Self) -> bool {
        Endpoint::ALL.iter().all(|&endpoint| self[endpoint].covers(other[endpoint]))
    }

    /// The rows in both.
    pub fn intersect(&self, other: &Self) -> Self {
        Self::from_fn(|endpoint| self[endpoint].intersect(other[endpoint]))
    }

    /// The least region that covers both.
    pub fn hull(&self, other: &Self) -> Self {
        Self::from_fn(|endpoint| self[endpoint].hull(other[endpoint]))
    }
}

impl Index<Endpoint> for Region {
    type Output = Bounds;

    fn index(&self, endpoint: Endpoint) -> &Bounds {
        &self.0[endpoint as usize]
    }
}

impl IndexMut<Endpoint> for Region {
    fn index_mut(&mut self, endpoint: Endpoint) -> &mut Bounds {
        &mut self.0[endpoint as usize]
    }
}
