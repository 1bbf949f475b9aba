//! The short integers in which a bucket stores its ticks.

use crate::FixedWidth;

/// An unsigned integer, whose greatest value stands for an open end.
pub(crate) trait Code: FixedWidth {
    const OPEN: u64 = u64::MAX >> (u64::BITS as usize - 8 * size_of::<Self>());

    fn new(value: u64) -> Self;
    fn get(self) -> u64;

    /// Whether it is from `least` to `distance` above that. All three fit the type.
    #[inline]
    fn is_near(self, least: u64, distance: u64) -> bool {
        self.get().wrapping_sub(least) <= distance
    }
}

impl Code for u32 {
    fn new(value: u64) -> Self {
        value as Self
    }

    #[inline]
    fn get(self) -> u64 {
        self.into()
    }

    // In 32 bits, any processor compares four at once.
    #[inline]
    fn is_near(self, least: u64, distance: u64) -> bool {
        self.wrapping_sub(least as Self) <= distance as Self
    }
}

impl Code for [u16; 3] {
    fn new(value: u64) -> Self {
        [0, 16, 32].map(|shift| (value >> shift) as u16)
    }

    #[inline]
    fn get(self) -> u64 {
        u64::from(self[0]) | u64::from(self[1]) << 16 | u64::from(self[2]) << 32
    }
}
