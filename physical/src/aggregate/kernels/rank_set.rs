//! A set of ranks in which to find the nth, where that moves little from one search to the next.

/// A bitmap with levels above it that mark its words that are not zero, and a cursor.
pub(super) struct RankSet {
    levels: Vec<Vec<u64>>,
    cursor: usize,
    /// How many members are less than `cursor`.
    below: usize,
}

impl RankSet {
    /// An empty set, for ranks less than `limit`.
    pub fn new(limit: usize) -> Self {
        let mut levels = vec![vec![0; limit / 64 + 1]];
        while let words @ 2.. = levels[levels.len() - 1].len() {
            levels.push(vec![0; words / 64 + 1]);
        }
        Self { levels, cursor: 0, below: 0 }
    }

    /// Adds `rank`, or removes it if it is there.
    #[inline]
    pub fn toggle(&mut self, rank: usize) {
        let was_member = self.levels[0][rank / 64] >> (rank % 64) & 1 == 1;
        let change = isize::from(rank < self.cursor) * (1 - 2 * isize::from(was_member));
        self.below = self.below.wrapping_add_signed(change);
        let mut bit = rank;
        for level in &mut self.levels {
            let (word, mask) = (&mut level[bit / 64], 1 << (bit % 64));
            *word ^= mask;
            if *word & !mask != 0 {
                break;
            }
            bit /= 64;
        }
    }

    /// The least set bit of a level from `bit` on, which there is.
    fn next(&self, level: usize, bit: usize) -> usize {
        let words = &self.levels[level];
        match words[bit / 64] >> (bit % 64) {
            0 => {
                let word = self.next(level + 1, bit / 64 + 1);
                word * 64 + words[word].trailing_zeros() as usize
            }
            later => bit + later.trailing_zeros() as usize,
        }
    }

    /// The greatest set bit of a level before `bit`, which there is.
    fn previous(&self, level: usize, bit: usize) -> usize {
        let words = &self.levels[level];
        match words[bit / 64] & ((1 << (bit % 64)) - 1) {
            0 => {
                let word = self.previous(level + 1, bit / 64);
                word * 64 + words[word].ilog2() as usize
            }
            earlier => bit / 64 * 64 + earlier.ilog2() as usize,
        }
    }

    /// The member that has `place` members below it, which there is.
    pub fn nth(&mut self, place: usize) -> usize {
        while self.below > place {
            (self.cursor, self.below) = (self.previous(0, self.cursor), self.below - 1);
        }
        while self.below < place {
            (self.cursor, self.below) = (self.next(0, self.cursor) + 1, self.below + 1);
        }
        self.next(0, self.cursor)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn finds_what_a_sorted_set_does() {
        let rng = &mut fastrand::Rng::with_seed(1);
        for limit in [1, 63, 64, 65, 4095, 4096, 4097, 300_000] {
            let (mut set, mut sorted) = (RankSet::new(limit), BTreeSet::new());
            let ranks: Vec<_> = (0..40).map(|_| rng.usize(..limit)).chain([0, limit - 1]).collect();
            for _ in 0..2000 {
                let rank = *rng.choice(&ranks).unwrap();
                set.toggle(rank);
                _ = sorted.insert(rank) || sorted.remove(&rank);
                if let Some(place) = rng.choice(0..sorted.len()) {
                    assert_eq!(Some(&set.nth(place)), sorted.iter().nth(place));
                }
            }
        }
    }
}
