//! Decides where one partition ends and the next begins.

use std::ops::Add;

/// Keeps a batch's text within the reach of 32-bit offsets.
pub const MAX_BATCH_BYTES: usize = 1 << 30;

/// How much a partition, or a piece of one, holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct PartitionSize {
    /// How many rows.
    pub rows: usize,
    /// The memory of their values.
    pub bytes: usize,
}

impl Add for PartitionSize {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { rows: self.rows + other.rows, bytes: self.bytes + other.bytes }
    }
}

/// Packs consecutive pieces of any kind into partitions. A piece that is too large makes one alone.
#[derive(Debug)]
pub struct PartitionCutter<T> {
    max_rows: usize,
    pieces: Vec<T>,
    size: PartitionSize,
}

/// The pieces of one partition.
#[derive(Debug)]
pub struct PartitionPieces<T> {
    /// In the order in which they came. There is one at least.
    pub pieces: Vec<T>,
    /// Their total.
    pub size: PartitionSize,
}

impl<T> PartitionCutter<T> {
    /// A cutter of partitions with up to `max_rows` rows.
    pub fn new(max_rows: usize) -> Self {
        Self { max_rows, pieces: Vec::new(), size: PartitionSize::default() }
    }

    /// The partitions that `pieces` make.
    pub fn cut_all(
        max_rows: usize,
        pieces: impl IntoIterator<Item = (T, PartitionSize)>,
    ) -> Vec<PartitionPieces<T>> {
        let mut cutter = Self::new(max_rows);
        let mut all: Vec<_> =
            pieces.into_iter().filter_map(|(piece, size)| cutter.push(piece, size)).collect();
        all.extend(cutter.cut());
        all
    }

    /// How many more rows the current partition has room for.
    pub fn free_rows(&self) -> usize {
        self.max_rows.saturating_sub(self.size.rows)
    }

    /// Adds a piece. If it does not fit the current partition, it begins the next, and that one is returned.
    pub fn push(&mut self, piece: T, size: PartitionSize) -> Option<PartitionPieces<T>> {
        let total = self.size + size;
        let fits = total.rows <= self.max_rows && total.bytes <= MAX_BATCH_BYTES;
        let ended = if fits { None } else { self.cut() };
        self.pieces.push(piece);
        self.size = self.size + size;
        ended
    }

    /// Ends the current partition, and returns it unless it is empty.
    pub fn cut(&mut self) -> Option<PartitionPieces<T>> {
        let (pieces, size) = (std::mem::take(&mut self.pieces), std::mem::take(&mut self.size));
        (!pieces.is_empty()).then_some(PartitionPieces { pieces, size })
    }
}
