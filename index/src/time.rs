//! Ticks, periods and the two axes.

use std::ops::{Index, IndexMut};

/// A time, in the unit of the column that it came from.
pub type Tick = i64;

/// The end of a period that has not ended.
pub const OPEN: Tick = Tick::MAX;

/// The instants from `from` up to, but not including, `to`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Period {
    /// The first instant.
    pub from: Tick,
    /// The first instant after the period, or [`OPEN`].
    pub to: Tick,
}

impl Period {
    /// What every row has on an axis that its table lacks.
    pub const ALWAYS: Self = Self { from: Tick::MIN, to: OPEN };

    /// Whether the period holds no instant.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.from >= self.to
    }
}

/// One of the two time axes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Axis {
    /// When a fact was recorded.
    System,
    /// When a fact was true.
    Application,
}

impl Axis {
    /// Both axes, in the order that results list them.
    pub const BOTH: [Self; 2] = [Self::System, Self::Application];

    /// The name used in options and messages.
    pub fn name(self) -> &'static str {
        match self {
            Self::System => "system",
            Self::Application => "application",
        }
    }

    /// The prefix of this axis's arguments and result columns.
    pub fn prefix(self) -> &'static str {
        match self {
            Self::System => "sys",
            Self::Application => "app",
        }
    }
}

/// One value for each axis.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PerAxis<T> {
    /// The value for system time.
    pub system: T,
    /// The value for application time.
    pub application: T,
}

impl<T> PerAxis<T> {
    /// Makes each axis's value.
    pub fn from_fn(mut make: impl FnMut(Axis) -> T) -> Self {
        Self { system: make(Axis::System), application: make(Axis::Application) }
    }

    /// Makes each axis's value, stopping at the first error.
    pub fn try_from_fn<E>(mut make: impl FnMut(Axis) -> Result<T, E>) -> Result<Self, E> {
        Ok(Self { system: make(Axis::System)?, application: make(Axis::Application)? })
    }
}

impl<T> Index<Axis> for PerAxis<T> {
    type Output = T;

    fn index(&self, axis: Axis) -> &T {
        match axis {
            Axis::System => &self.system,
            Axis::Application => &self.application,
        }
    }
}

impl<T> IndexMut<Axis> for PerAxis<T> {
    fn index_mut(&mut self, axis: Axis) -> &mut T {
        match axis {
            Axis::System => &mut self.system,
            Axis::Application => &mut self.application,
        }
    }
}
