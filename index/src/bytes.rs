//! Little-endian numbers and lists of them, of which a saved index is made.

use std::sync::Arc;

use crate::{Bounds, Endpoint, Region};

/// A value with a fixed number of bytes.
pub trait FixedWidth: Copy {
    /// How many.
    const BYTES: usize;

    /// Appends its bytes.
    fn write(self, out: &mut Vec<u8>);

    /// The value in `bytes`, of which there are just enough.
    fn read(bytes: &[u8]) -> Self;
}

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl FixedWidth for $type {
            const BYTES: usize = size_of::<Self>();

            #[inline]
            fn write(self, out: &mut Vec<u8>) {
                out.extend_from_slice(&self.to_le_bytes());
            }

            #[inline]
            fn read(bytes: &[u8]) -> Self {
                Self::from_le_bytes(std::array::from_fn(|at| bytes[at]))
            }
        }
    )*};
}

integers!(u8, u16, u32, u64, i64);

impl<T: FixedWidth, const N: usize> FixedWidth for [T; N] {
    const BYTES: usize = N * T::BYTES;

    #[inline]
    fn write(self, out: &mut Vec<u8>) {
        self.into_iter().for_each(|word| word.write(out));
    }

    #[inline]
    fn read(bytes: &[u8]) -> Self {
        std::array::from_fn(|at| T::read(&bytes[at * T::BYTES..][..T::BYTES]))
    }
}

impl FixedWidth for Bounds {
    const BYTES: usize = <[i64; 2]>::BYTES;

    fn write(self, out: &mut Vec<u8>) {
        [self.min, self.max].write(out);
    }

    fn read(bytes: &[u8]) -> Self {
        let [min, max] = FixedWidth::read(bytes);
        Self { min, max }
    }
}

impl FixedWidth for Region {
    const BYTES: usize = <[Bounds; 4]>::BYTES;

    fn write(self, out: &mut Vec<u8>) {
        Endpoint::ALL.map(|endpoint| self[endpoint]).write(out);
    }

    fn read(bytes: &[u8]) -> Self {
        let bounds = <[Bounds; 4]>::read(bytes);
        Self::from_fn(|endpoint| bounds[endpoint as usize])
    }
}

/// Appends how many `words` there are, and then each.
pub fn write_list<T: FixedWidth>(words: &[T], out: &mut Vec<u8>) {
    (words.len() as u64).write(out);
    out.reserve(words.len() * T::BYTES);
    words.iter().for_each(|word| word.write(out));
}

/// The bytes that are left to read. Each method gives `None` if they run out.
#[derive(Debug)]
pub struct ByteReader<'a>(pub &'a [u8]);

impl<'a> ByteReader<'a> {
    /// The next value.
    pub fn word<T: FixedWidth>(&mut self) -> Option<T> {
        self.0.split_off(..T::BYTES).map(T::read)
    }

    /// The next count, which was written as 64 bits.
    pub fn count(&mut self) -> Option<usize> {
        self.word::<u64>()?.try_into().ok()
    }

    /// The next list of bytes.
    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let count = self.count()?;
        self.0.split_off(..count)
    }

    /// The next list.
    pub fn list<T: FixedWidth>(&mut self) -> Option<Arc<[T]>> {
        let size = self.count()?.checked_mul(T::BYTES)?;
        Some(self.0.split_off(..size)?.chunks_exact(T::BYTES).map(T::read).collect())
    }
}
