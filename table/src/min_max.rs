//! Where the finite times on an axis lie.

use datafusion_bitemporal_index::{Bounds, OPEN, Period, Tick};

/// The least and greatest finite times on an axis. The latest end is kept apart, because it may be a
/// sentinel that nobody has declared.
#[derive(Clone, Copy, Debug)]
pub struct AxisMinMax {
    /// The latest finite end.
    pub last_end: Tick,
    /// How many rows end at `last_end`.
    pub last_end_rows: usize,
    /// Every other finite time.
    pub others: Bounds,
}

impl AxisMinMax {
    pub(crate) const EMPTY: Self =
        Self { last_end: Tick::MIN, last_end_rows: 0, others: Bounds::EMPTY };

    /// The bounds of `periods`, leaving out those at the places `skipped`. A start before `earliest`
    /// stands for "always".
    pub(crate) fn of(periods: &[Period], skipped: &[u32], earliest: Tick) -> Self {
        let (mut min_max, mut first) = (Self::EMPTY, 0);
        for end in skipped.iter().map(|&row| row as usize).chain([periods.len()]) {
            periods[first..end].iter().for_each(|&period| min_max.add(period, earliest));
            first = end + 1;
        }
        min_max
    }

    #[inline]
    fn add(&mut self, Period { from, to }: Period, earliest: Tick) {
        let Bounds { min, max } = self.others;
        // Nearly every period is within the bounds. Open and finite ends come in no pattern, so there
        // is no branch on them.
        let has_known_end =
            (to == OPEN) | (to == self.last_end) | ((to <= max) & (to < self.last_end));
        if (min <= from) & (from <= max) & has_known_end {
            self.last_end_rows += usize::from(to == self.last_end);
            return;
        }
        if from >= earliest {
            self.others = self.others.hull(Bounds::exactly(from));
        }
        if to != OPEN {
            self.add_end(to, 1);
        }
    }

    #[inline]
    pub(crate) fn add_end(&mut self, end: Tick, rows: usize) {
        if end < self.last_end {
            self.others = self.others.hull(Bounds::exactly(end));
        } else if end == self.last_end {
            self.last_end_rows += rows;
        } else {
            *self = Self { last_end: end, last_end_rows: rows, others: self.all() };
        }
    }

    pub(crate) fn merge(mut self, other: Self) -> Self {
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
