//! Rows held back for kernels that need to see all of a chunk at once.

use arrow::array::ArrayRef;
use arrow::compute::concat;
use datafusion::common::Result;
use datafusion_bitemporal_index::Span;
use datafusion_bitemporal_table::own_bytes;

use crate::aggregate::RowSpans;

pub(super) struct BufferedBatch {
    pub spans: Vec<Span>,
    pub inputs: Vec<ArrayRef>,
}

#[derive(Default)]
pub(super) struct BufferedRows {
    batches: Vec<BufferedBatch>,
    bytes: usize,
}

impl BufferedRows {
    pub fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) {
        let spans = row_spans.clone().into_spans(inputs[0].len());
        // Finishing makes one copy of everything, and an order for it.
        self.bytes +=
            3 * size_of_val(spans.as_slice()) + 2 * inputs.iter().map(own_bytes).sum::<usize>();
        self.batches.push(BufferedBatch { spans, inputs: inputs.to_vec() });
    }

    pub fn merge(&mut self, mut other: Self) {
        self.batches.append(&mut other.batches);
        self.bytes += other.bytes;
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// All the rows, or `None` if there are none.
    pub fn concat(self) -> Result<Option<BufferedBatch>> {
        let Some(first) = self.batches.first() else { return Ok(None) };
        let inputs = (0..first.inputs.len()).map(|input| {
            Ok(concat(
                &self.batches.iter().map(|rows| rows.inputs[input].as_ref()).collect::<Vec<_>>(),
            )?)
        });
        let spans =
            self.batches.iter().map(|rows| rows.spans.as_slice()).collect::<Vec<_>>().concat();
        Ok(Some(BufferedBatch { spans, inputs: inputs.collect::<Result<_>>()? }))
    }
}
