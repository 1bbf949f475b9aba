//! Picks positions by a test whose outcome is as good as random, and so without a branch on it.

/// A row's place in its bucket.
pub(crate) type Position = u16;

/// Some rows of a bucket, in working memory that a query reuses from bucket to bucket.
#[derive(Debug, Default)]
pub(crate) struct BucketSelection {
    pub positions: Vec<Position>,
    /// What a scan of one column has found, before it joins them.
    pub scanned: Vec<Position>,
    /// The step at which each enters the window, and at which it exits.
    pub enters: Vec<u32>,
    pub exits: Vec<u32>,
    pub steps: Vec<u32>,
    pub has_ended: Vec<bool>,
}

/// For each byte, the places of its set bits, in order.
pub(crate) static SET_BITS: [[Position; 8]; 256] = {
    let (mut table, mut byte) = ([[0; 8]; 256], 0);
    while byte < 256 {
        let (mut rest, mut count) = (byte as u8, 0);
        while rest != 0 {
            table[byte][count] = rest.trailing_zeros() as Position;
            (rest, count) = (rest & (rest - 1), count + 1);
        }
        byte += 1;
    }
    table
};

/// `Vec::retain`.
#[inline]
pub(crate) fn keep(positions: &mut Vec<Position>, test: impl Fn(Position) -> bool) {
    let slots = positions.as_mut_slice();
    let mut kept = 0;
    for next in 0..slots.len() {
        let position = slots[next];
        slots[kept] = position;
        kept += usize::from(test(position));
    }
    positions.truncate(kept);
}

/// Keeps the `values` whose mark is set.
pub(crate) fn keep_marked<T: Copy>(values: &mut Vec<T>, marks: &[bool]) {
    let mut kept = 0;
    for (next, &mark) in marks.iter().enumerate() {
        values[kept] = values[next];
        kept += usize::from(mark);
    }
    values.truncate(kept);
}

/// Sets `positions` to those of the `values` that pass `test`. The first value is at `first`.
///
/// The tests of a block compile to vector comparisons, and eight outcomes become positions at once.
#[inline]
pub(crate) fn scan<T: Copy>(
    values: &[T],
    first: usize,
    test: impl Fn(T) -> bool,
    positions: &mut Vec<Position>,
) {
    /// Times eight bytes of 0 or 1, these leave in the top byte their bits, and their sum.
    const GATHER_BITS: u64 = 0x0102_0408_1020_4080;
    const ADD_BYTES: u64 = 0x0101_0101_0101_0101;
    positions.resize(values.len(), 0);
    let (found, mut count, mut next) = (positions.as_mut_slice(), 0, first as Position);
    let (blocks, rest) = values.as_chunks::<64>();
    for block in blocks {
        let mut outcomes = [0_u8; 64];
        outcomes.iter_mut().zip(block).for_each(|(outcome, &value)| *outcome = test(value).into());
        // Otherwise the compiler merges the two loops, and then vectorises neither.
        for eight in std::hint::black_box(&outcomes).as_chunks::<8>().0 {
            let eight = u64::from_le_bytes(*eight);
            let places = SET_BITS[(eight.wrapping_mul(GATHER_BITS) >> 56) as usize];
            found[count..count + 8].copy_from_slice(&places.map(|place| next + place));
            count += (eight.wrapping_mul(ADD_BYTES) >> 56) as usize;
            next = next.wrapping_add(8);
        }
    }
    for &value in rest {
        found[count] = next;
        count += usize::from(test(value));
        next = next.wrapping_add(1);
    }
    positions.truncate(count);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_finds_what_a_filter_does_at_any_length_and_density() {
        let mut positions = Vec::new();
        for (len, share) in (0..200).chain([1 << 16]).zip([0, 1, 50, 99, 100].into_iter().cycle()) {
            let values: Vec<u32> = (0..len).map(|_| fastrand::u32(..100)).collect();
            let first = (1 << 16) - len;
            scan(&values, first, |value| value < share, &mut positions);
            let passing = (0..len).filter(|&at| values[at] < share);
            assert_eq!(positions, passing.map(|at| (first + at) as Position).collect::<Vec<_>>());
        }
    }
}
