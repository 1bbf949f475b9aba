//! Sorts the rows of a bucket by one of their times.

use crate::packed::Position;
use crate::{Bounds, OPEN, Tick};

/// The positions of a bucket's `ticks`, in rising order of tick. They lie within `extent`.
pub(crate) fn order_by(ticks: &[Tick], extent: Bounds) -> Vec<Position> {
    const ROOM: u64 = u64::MAX >> Position::BITS;
    let offset = |tick: Tick| if tick == OPEN { ROOM } else { tick.abs_diff(extent.min) };
    if ticks.iter().any(|&tick| tick != OPEN && offset(tick) >= ROOM) {
        let mut order: Vec<_> = (0..ticks.len()).map(|at| at as Position).collect();
        order.sort_unstable_by_key(|&at| ticks[usize::from(at)]);
        return order;
    }
    let finite = ticks.iter().filter(|&&tick| tick != OPEN).map(|&tick| offset(tick));
    let open = finite.max().map_or(0, |last| last + 1);
    // Plain integers sort much faster than positions with a key to look up.
    let keyed =
        ticks.iter().zip(0..).map(|(&tick, at)| offset(tick).min(open) << Position::BITS | at);
    let mut keys: Vec<u64> = keyed.collect();
    match (u64::BITS - open.leading_zeros()).div_ceil(DIGIT_BITS) {
        digits @ ..=MAX_DIGITS if keys.len() >= 1 << DIGIT_BITS => {
            keys = radix_sorted(keys, digits)
        }
        _ => keys.sort_unstable(),
    }
    keys.into_iter().map(|key| key as Position).collect()
}

const DIGIT_BITS: u32 = 9;
/// With more digits than this, comparing is as fast.
const MAX_DIGITS: u32 = 4;

/// A least-significant-digit radix sort, by the `digits` above each key's position.
fn radix_sorted(mut keys: Vec<u64>, digits: u32) -> Vec<u64> {
    let mut other = vec![0; keys.len()];
    for shift in (0..digits).map(|digit| Position::BITS + digit * DIGIT_BITS) {
        let digit = |key: u64| (key >> shift) as usize % (1 << DIGIT_BITS);
        let (mut places, mut total) = ([0_u32; 1 << DIGIT_BITS], 0);
        keys.iter().for_each(|&key| places[digit(key)] += 1);
        for place in &mut places {
            total += std::mem::replace(place, total);
        }
        for &key in &keys {
            other[places[digit(key)] as usize] = key;
            places[digit(key)] += 1;
        }
        std::mem::swap(&mut keys, &mut other);
    }
    keys
}
