//! Sorts the rows of a bucket by one of their times.

use crate::packed::last_finite;
use crate::select::Position;
use crate::{Bounds, Tick};

/// A pass of the radix sort takes this many bits at most.
const DIGIT_BITS: u32 = 12;
/// With fewer rows than this, comparing is as fast.
const RADIX_ROWS: usize = 1 << 9;

/// The positions of a bucket's `ticks`, in rising order of tick. They lie within `extent`.
pub(crate) fn order_by(ticks: &[Tick], extent: Bounds) -> Vec<Position> {
    let positions = || (0..ticks.len()).map(|at| at as Position).collect::<Vec<_>>();
    if ticks.is_sorted() {
        return positions();
    }
    // An open end counts as the tick after the last.
    let open = last_finite(ticks, extent).abs_diff(extent.min) + 1;
    let bits = u64::BITS - open.leading_zeros();
    if bits + Position::BITS > u64::BITS {
        let mut order = positions();
        order.sort_unstable_by_key(|&at| ticks[usize::from(at)]);
        return order;
    }
    // Plain integers sort much faster than positions with a key to look up.
    let offset = |tick: Tick| (tick.wrapping_sub(extent.min) as u64).min(open);
    let keyed = ticks.iter().zip(0..).map(|(&tick, at)| offset(tick) << Position::BITS | at);
    let mut keys: Vec<u64> = keyed.collect();
    match bits.div_ceil(DIGIT_BITS) {
        _ if keys.len() < RADIX_ROWS => keys.sort_unstable(),
        1 => radix_sort::<1>(&mut keys, bits),
        2 => radix_sort::<2>(&mut keys, bits),
        3 => radix_sort::<3>(&mut keys, bits),
        _ => radix_sort::<4>(&mut keys, bits),
    }
    keys.iter().map(|&key| key as Position).collect()
}

/// A least-significant-digit radix sort, by the `bits` above each key's position.
fn radix_sort<const PASSES: usize>(keys: &mut Vec<u64>, bits: u32) {
    let width = bits.div_ceil(PASSES as u32).min(DIGIT_BITS);
    let digit = |key: u64, pass: usize| {
        let shifted = key >> (Position::BITS + pass as u32 * width);
        (shifted & ((1 << width) - 1)) as usize % (1 << DIGIT_BITS)
    };
    let mut places = [[0_u32; 1 << DIGIT_BITS]; PASSES];
    for &key in keys.iter() {
        (0..PASSES).for_each(|pass| places[pass][digit(key, pass)] += 1);
    }
    let mut other = vec![0; keys.len()];
    for (pass, places) in places.iter_mut().enumerate() {
        let mut total = 0;
        for place in &mut places[..1 << width] {
            total += std::mem::replace(place, total);
        }
        for &key in keys.iter() {
            let place = &mut places[digit(key, pass)];
            other[*place as usize] = key;
            *place += 1;
        }
        std::mem::swap(keys, &mut other);
    }
}
