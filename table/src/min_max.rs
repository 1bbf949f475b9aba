//! Where the finite times on an axis lie.

use std::hint::select_unpredictable;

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
            min_max = min_max.merge(Self::of_all(&periods[first..end], earliest));
            first = end + 1;
        }
        min_max
    }

    /// The bounds of all `periods`. Open and finite ends come in no pattern, so this has no branch on
    /// them.
    fn of_all(periods: &[Period], earliest: Tick) -> Self {
        let finite =
            |period: &Period| select_unpredictable(period.to == OPEN, Tick::MIN, period.to);
        let last_end = periods.iter().map(finite).fold(Tick::MIN, Tick::max);
        let (mut last_end_rows, mut others) = (0, Bounds::EMPTY);
        for &Period { from, to } in periods {
            last_end_rows += usize::from(to == last_end);
            let start =
                select_unpredictable(from >= earliest, Bounds::exactly(from), Bounds::EMPTY);
            let end = select_unpredictable(to < last_end, Bounds::exactly(to), Bounds::EMPTY);
            others = others.hull(start.hull(end));
        }
        Self { last_end, last_end_rows, others }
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
