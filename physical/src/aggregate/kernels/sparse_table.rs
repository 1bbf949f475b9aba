//! Combines the keys over each segment, from keys that cover ranges.

use std::marker::PhantomData;

use datafusion_bitemporal_index::Span;

/// A way to combine keys in which zero, and a key that comes twice, change nothing.
pub(super) trait Idempotent: Send + 'static {
    fn combine(a: u64, b: u64) -> u64;
}

pub(super) struct Greatest;

impl Idempotent for Greatest {
    #[inline]
    fn combine(a: u64, b: u64) -> u64 {
        std::hint::select_unpredictable(a > b, a, b)
    }
}

/// A sparse table, filled from the top. Any range is two overlapping blocks whose length is a power
/// of two, so adding a key costs two writes, and blocks are halved down to segments only at the end.
pub(super) struct SparseTable<C> {
    segments: usize,
    /// The blocks of length 1, 2, 4, ..
    levels: Vec<SparseLevel>,
    combining: PhantomData<C>,
}

/// A level starts as a list, and becomes a table once that is smaller.
#[derive(Default)]
struct SparseLevel {
    listed: Vec<(Span, u64)>,
    /// The key of the block that begins at each segment.
    table: Vec<u64>,
}

impl SparseLevel {
    #[inline]
    fn write<C: Idempotent>(table: &mut [u64], length: u32, span: Span, key: u64) {
        for start in [span.enter, span.exit - length] {
            let slot = &mut table[start as usize];
            *slot = C::combine(key, *slot);
        }
    }

    fn write_into<C: Idempotent>(&self, table: &mut [u64], length: u32) {
        self.listed.iter().for_each(|&(span, key)| Self::write::<C>(table, length, span, key));
        table.iter_mut().zip(&self.table).for_each(|(slot, &key)| *slot = C::combine(key, *slot));
    }
}

impl<C: Idempotent> SparseTable<C> {
    pub fn new(segments: usize) -> Self {
        Self {
            segments,
            levels: (0..u32::BITS).map(|_| SparseLevel::default()).collect(),
            combining: PhantomData,
        }
    }

    #[inline]
    pub fn add(&mut self, span: Span, key: u64) {
        let height = (span.exit - span.enter).ilog2();
        let level = &mut self.levels[height as usize];
        if !level.table.is_empty() {
            return SparseLevel::write::<C>(&mut level.table, 1 << height, span, key);
        }
        level.listed.push((span, key));
        if size_of_val(level.listed.as_slice()) > self.segments * size_of::<u64>() {
            let mut table = vec![0; self.segments];
            level.write_into::<C>(&mut table, 1 << height);
            *level = SparseLevel { listed: Vec::new(), table };
        }
    }

    pub fn merge(&mut self, other: Self) {
        for (height, (own, mut other)) in self.levels.iter_mut().zip(other.levels).enumerate() {
            if own.table.is_empty() {
                std::mem::swap(own, &mut other);
            }
            match own.table.is_empty() {
                true => own.listed.append(&mut other.listed),
                false => other.write_into::<C>(&mut own.table, 1 << height),
            }
        }
    }

    pub fn bytes(&self) -> usize {
        self.levels
            .iter()
            .map(|level| size_of_val(level.listed.as_slice()) + size_of_val(level.table.as_slice()))
            .sum()
    }

    /// The key of each segment, or zero where no range covers it.
    pub fn finish(&self) -> Vec<u64> {
        let mut table = vec![0; self.segments];
        let levels = self.levels.iter().enumerate().rev();
        for (height, level) in
            levels.skip_while(|(_, level)| level.listed.is_empty() && level.table.is_empty())
        {
            let length = 1 << height;
            // Each block of the level above leaves its second half here; its first is in place.
            for start in (length..self.segments).rev() {
                table[start] = C::combine(table[start], table[start - length]);
            }
            level.write_into::<C>(&mut table, length as u32);
        }
        table
    }
}
