//! `approx_distinct`: DataFusion's HyperLogLog sketch, in a form from which values can leave.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, UInt32Array, UInt64Array};
use arrow::datatypes::UInt32Type;
use datafusion::common::Result;
use datafusion::common::hash_utils::{HLL_RANDOM_STATE, create_hashes};

use super::buffered::BufferedRows;
use super::{Kernel, same_kind};
use crate::aggregate::RowSpans;
use crate::by_step::ByStep;

/// A hash's low bits choose its register. Its *rank* is the place of the lowest set bit of the rest, from 1.
const REGISTER_BITS: u32 = 14;
const REGISTERS: usize = 1 << REGISTER_BITS;
const RANK_BITS: u32 = u64::BITS - REGISTER_BITS;

/// Keeps each value as its cell: its rank × [`REGISTERS`] + its register.
struct ApproxDistinct(BufferedRows);

pub(crate) fn approx_distinct() -> Box<dyn Kernel> {
    Box::new(ApproxDistinct(BufferedRows::default()))
}

struct Sketch {
    /// How many values each cell has.
    counts: Vec<u32>,
    /// For each register, a bit for each rank that it has a value of, and the bit 0.
    ranks: Vec<u64>,
    empty_registers: usize,
    /// The sum of 2^([`RANK_BITS`] - greatest rank) over the other registers.
    weight: u64,
}

impl Sketch {
    fn update(&mut self, cell: u32, enters: bool) {
        let count = &mut self.counts[cell as usize];
        *count = count.wrapping_add_signed(if enters { 1 } else { -1 });
        if *count == u32::from(enters) {
            let ranks = &mut self.ranks[cell as usize % REGISTERS];
            let before = ranks.ilog2();
            *ranks ^= 1 << (cell >> REGISTER_BITS);
            let after = ranks.ilog2();
            let weight = |rank: u32| if rank == 0 { 0 } else { 1 << RANK_BITS >> rank };
            self.weight = self.weight - weight(before) + weight(after);
            self.empty_registers += usize::from(after == 0);
            self.empty_registers -= usize::from(before == 0);
        }
    }

    /// The improved raw estimator of Ertl, "New cardinality estimation algorithms for HyperLogLog
    /// sketches". Its term for full registers is too small to count.
    fn estimate(&self) -> u64 {
        if self.empty_registers == REGISTERS {
            return 0;
        }
        let registers = REGISTERS as f64;
        let empty = self.empty_registers as f64 / registers;
        let squares = std::iter::successors(Some(empty * empty), |power| Some(power * power));
        let terms = squares.zip(0..).map(|(power, at)| power * f64::from(1_u32 << at));
        let sigma = terms.take_while(|&term| term > 1e-20).fold(empty, |sum, term| sum + term);
        let sum = self.weight as f64 / (1_u64 << RANK_BITS) as f64 + registers * sigma;
        (registers * registers / (2.0 * std::f64::consts::LN_2 * sum)).round() as u64
    }
}

impl Kernel for ApproxDistinct {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        let mut hashes = vec![0; inputs[0].len()];
        create_hashes([inputs[0].as_ref()], &HLL_RANDOM_STATE, &mut hashes)?;
        let cell = |hash: u64| {
            let rank = (hash >> REGISTER_BITS).trailing_zeros().min(RANK_BITS) + 1;
            rank << REGISTER_BITS | (hash as usize % REGISTERS) as u32
        };
        self.0.add(
            row_spans,
            &[Arc::new(UInt32Array::from_iter_values(hashes.into_iter().map(cell)))],
        );
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        self.0.merge(same_kind::<Self>(other)?.0);
        Ok(())
    }

    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let Some(rows) = self.0.concat()? else {
            return Ok(Arc::new(UInt64Array::from(vec![0; counts.len()])));
        };
        let cells = rows.inputs[0].as_primitive::<UInt32Type>().values();
        // An event is its cell, and a low bit that is set if it enters.
        let changes = ByStep::new(counts.len() as u32 + 1, || {
            let rows = rows.spans.iter().zip(cells);
            rows.flat_map(|(span, cell)| [(span.enter, cell << 1 | 1), (span.exit, cell << 1)])
        });
        let mut sketch = Sketch {
            counts: vec![0; cells.iter().max().map_or(0, |&cell| cell as usize + 1)],
            ranks: vec![1; REGISTERS],
            empty_registers: REGISTERS,
            weight: 0,
        };
        let estimates = (0..counts.len() as u32).map(|segment| {
            changes.at(segment).iter().for_each(|event| sketch.update(event >> 1, event & 1 == 1));
            sketch.estimate()
        });
        Ok(Arc::new(UInt64Array::from_iter_values(estimates)))
    }

    fn bytes(&self) -> usize {
        self.0.bytes()
    }
}
