//! The steps or segments for which rows count.

use arrow::array::{ArrayRef, BooleanArray};
use arrow::compute::filter;
use datafusion::common::Result;
use datafusion_bitemporal_index::Span;
use datafusion_bitemporal_table::chosen;

/// When each of a batch of rows is in the window.
#[derive(Clone, Debug)]
pub(crate) enum RowSpans {
    /// Every row has this span.
    Same(Span),
    /// Each row has its own span.
    Each(Vec<Span>),
}

impl RowSpans {
    #[inline]
    pub fn of(&self, row: usize) -> Span {
        match self {
            Self::Same(span) => *span,
            Self::Each(spans) => spans[row],
        }
    }

    pub fn into_spans(self, rows: usize) -> Vec<Span> {
        match self {
            Self::Same(span) => vec![span; rows],
            Self::Each(spans) => spans,
        }
    }

    /// The spans of the rows at which `mask`, which has no NULLs, is true.
    pub fn filter(&self, mask: &BooleanArray) -> Self {
        match self {
            Self::Same(span) => Self::Same(*span),
            Self::Each(spans) => Self::Each(chosen(spans, mask)),
        }
    }
}

/// The values of each of `columns` at which `mask` is true.
pub(crate) fn filter_all(columns: &[ArrayRef], mask: &BooleanArray) -> Result<Vec<ArrayRef>> {
    columns.iter().map(|values| Ok(filter(values, mask)?)).collect()
}
