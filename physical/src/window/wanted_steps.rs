//! The steps of a chunk that a `WHERE` clause keeps.

use arrow::array::BooleanArray;
use datafusion_bitemporal_index::{Span, StepChunk};
use datafusion_bitemporal_table::{Layout, Predicate};

use super::output::{MetadataColumn, OutputChunk, StepRows, metadata_column};

/// Which steps of a chunk pass a query's `step_filter`. The others are not computed, so their rows
/// can raise no error.
#[derive(Debug)]
pub(crate) struct WantedSteps {
    /// How many wanted steps come before each step, and before the chunk's end.
    before: Vec<u32>,
}

impl WantedSteps {
    /// `None` if the filter fails, which it may do only at steps with no rows.
    pub(super) fn new(filter: &Predicate, chunk: &StepChunk, layout: &Layout) -> Option<Self> {
        let steps: Vec<_> = (0..chunk.span().exit).map(|step| StepRows { step, rows: 1 }).collect();
        let output_chunk = OutputChunk { rows: steps.len(), steps, columns: Vec::new() };
        let fetch = |column: usize| {
            metadata_column(MetadataColumn::ALL[column], &output_chunk, chunk, layout)
        };
        let mask = filter.test(output_chunk.rows, fetch).ok()?;
        let mut before = vec![0];
        for is_wanted in mask.values() {
            before.push(before[before.len() - 1] + u32::from(is_wanted));
        }
        Some(Self { before })
    }

    pub fn contains(&self, step: u32) -> bool {
        self.meets(Span { enter: step, exit: step + 1 })
    }

    pub fn meets(&self, span: Span) -> bool {
        self.before[span.enter as usize] < self.before[span.exit as usize]
    }

    /// Which of `spans` hold a wanted step.
    pub fn mask(&self, spans: &[Span]) -> BooleanArray {
        spans.iter().map(|&span| self.meets(span)).collect::<Vec<_>>().into()
    }
}
