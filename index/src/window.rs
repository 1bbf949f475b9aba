//! A window on one axis, and the ways that a period can match it.

use crate::{Bounds, Tick};

/// A window's edges on one axis, as results show them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    /// The earlier edge, unless it has overtaken the other.
    pub start: Tick,
    /// The later edge. It is less than [`OPEN`](crate::OPEN).
    pub end: Tick,
}

impl Window {
    /// The first and last instants inside.
    pub fn instants(self, closed: Closed) -> Bounds {
        match closed {
            Closed::Both => Bounds { min: self.start, max: self.end },
            Closed::Left => Bounds { min: self.start, max: self.end.saturating_sub(1) },
            Closed::Right => Bounds { min: self.start.saturating_add(1), max: self.end },
        }
    }
}

/// Which of its edges belong to a window.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Closed {
    /// The start and the end.
    #[default]
    Both,
    /// The start alone, so that tumbling windows never share an instant.
    Left,
    /// The end alone.
    Right,
}

impl Closed {
    /// Every way to close a window.
    pub const ALL: [Self; 3] = [Self::Both, Self::Left, Self::Right];
}

/// A test of a row's period against a window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Match {
    /// The period holds the window's last instant.
    AtEnd,
    /// The period and the window share an instant.
    Overlaps,
    /// The period starts in the window.
    Starts,
    /// The period ends in the window.
    Ends,
    /// The period holds the whole window.
    Covers,
}

impl Match {
    /// Every kind of match.
    pub const ALL: [Self; 5] =
        [Self::AtEnd, Self::Overlaps, Self::Starts, Self::Ends, Self::Covers];

    /// What the match asks of a period's start and of its end.
    pub(crate) fn limits(self, window: Bounds) -> [Bounds; 2] {
        let Bounds { min: first, max: last } = window;
        match self {
            Self::AtEnd => [Bounds::at_most(last), Bounds::at_least(last + 1)],
            Self::Overlaps => [Bounds::at_most(last), Bounds::at_least(first + 1)],
            Self::Starts => [window, Bounds::ALL],
            Self::Ends => [Bounds::ALL, window],
            Self::Covers => [Bounds::at_most(first), Bounds::at_least(last + 1)],
        }
    }
}
