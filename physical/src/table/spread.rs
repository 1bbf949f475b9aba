//! Where the finite times on an axis lie.

use datafusion_bitemporal_index::{Bounds, OPEN, Period, Tick};

/// The latest end is kept apart, because it may be a sentinel that nobody has declared.
#[derive(Clone, Copy, Debug)]
pub struct Spread {
    /// The latest finite end.
    pub last_end: Tick,
    /// How many rows have it.
    pub last_end_rows: usize,
    /// Every other finite time.
    pub others: Bounds,
}

impl Spread {
    pub(super) const EMPTY: Self =
        Self { last_end: Tick::MIN, last_end_rows: 0, others: Bounds::EMPTY };

    /// A start before `earliest` stands for "always".
    #[inline]
    pub(super) fn add(&mut self, Period { from, to }: Period, earliest: Tick) {
        if from >= earliest {
            self.others = self.others.hull(Bounds::exactly(from));
        }
        if to != OPEN {
            self.add_end(to, 1);
        }
    }

    #[inline]
    pub(super) fn add_end(&mut self, end: Tick, rows: usize) {
        if end < self.last_end {
            self.others = self.others.hull(Bounds::exactly(end));
        } else if end == self.last_end {
            self.last_end_rows += rows;
        } else {
            *self = Self { last_end: end, last_end_rows: rows, others: self.all() };
        }
    }

    pub(super) fn merge(mut self, other: Self) -> Self {
        self.others = self.others.hull(other.others);
        if other.last_end_rows > 0 {
            self.add_end(other.last_end, other.last_end_rows);
        }
        self
    }

    /// The first and last finite times.
    pub fn all(self) -> Bounds {
        if self.last_end_rows == 0 {
            self.others
        } else {
            self.others.hull(Bounds::exactly(self.last_end))
        }
    }
}
