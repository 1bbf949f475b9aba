//! The rows that a temporal join has matched, before their columns are taken.

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::Period;

pub(super) fn common(a: Period, b: Period) -> Period {
    Period { from: a.from.max(b.from), to: a.to.min(b.to) }
}

/// Rows of the result. A side that has no row in any of them has an empty list.
pub(super) struct JoinedRows {
    pub rows: [Vec<u32>; 2],
    pub periods: Vec<Vec<Period>>,
}

impl JoinedRows {
    pub fn new(axes: usize) -> Self {
        Self { rows: Default::default(), periods: vec![Vec::new(); axes] }
    }

    pub fn len(&self) -> usize {
        self.rows[0].len().max(self.rows[1].len())
    }

    pub fn push_alone(&mut self, side: usize, row: u32, periods: &[Period]) {
        self.rows[side].push(row);
        self.periods.iter_mut().zip(periods).for_each(|(all, &period)| all.push(period));
    }

    /// Keeps the pairs that overlap on a second axis too, and adds their common periods there.
    /// `sides` has the period on that axis of each row of each side.
    pub fn keep_overlapping(&mut self, sides: [&[Period]; 2]) {
        let ([lefts, rights], firsts) = (&mut self.rows, &mut self.periods[0]);
        let pairs = lefts.iter().zip(&*rights);
        let mut seconds: Vec<_> = pairs
            .map(|(&left, &right)| common(sides[0][left as usize], sides[1][right as usize]))
            .collect();
        let mut kept = 0;
        // Pairs overlap in no pattern, so this has no branch on that.
        for at in 0..seconds.len() {
            let second = seconds[at];
            (lefts[kept], rights[kept], seconds[kept]) = (lefts[at], rights[at], second);
            if let Some(&first) = firsts.get(at) {
                firsts[kept] = first;
            }
            kept += usize::from(!second.is_empty());
        }
        self.periods.push(seconds);
        self.rows.iter_mut().for_each(|rows| rows.truncate(kept));
        self.periods.iter_mut().for_each(|periods| periods.truncate(kept));
    }

    /// Now and then, reserves memory for the rows beyond the first `counted`.
    pub fn count_against(&self, memory: &MemoryReservation, counted: &mut usize) -> Result<()> {
        const STRIDE: usize = 1 << 12;
        if self.len() >= *counted + STRIDE {
            memory.try_grow(
                (self.len() - *counted) * (4 + self.periods.len() * size_of::<Period>()),
            )?;
            *counted = self.len();
        }
        Ok(())
    }
}
