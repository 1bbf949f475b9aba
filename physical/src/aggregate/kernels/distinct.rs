//! `DISTINCT`, for any other kernel.

use std::sync::Arc;

use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;
use datafusion_bitemporal_index::Span;

use super::{Deltas, Kernel, same_kind};
use crate::aggregate::RowSpans;
use crate::by_step::ByStep;
use crate::group_numbers::GroupNumbers;

/// Trims the ranges of equal values so that they do not overlap, and gives those to `inner`.
struct Distinct {
    inner: Box<dyn Kernel>,
    values: GroupNumbers,
    /// For each value, the longest range so far. Most of its other rows overlap that, and extend it.
    known: Vec<Span>,
    /// The other ranges, each with its value's number.
    ranges: Vec<(Span, u32)>,
    numbers: Vec<usize>,
}

pub(crate) fn distinct(inner: Box<dyn Kernel>, argument: &DataType) -> Result<Box<dyn Kernel>> {
    let schema = Schema::new(vec![Field::new("value", argument.clone(), true)]);
    let values = GroupNumbers::new(Arc::new(schema))?;
    Ok(Box::new(Distinct {
        inner,
        values,
        known: Vec::new(),
        ranges: Vec::new(),
        numbers: Vec::new(),
    }))
}

impl Distinct {
    fn number(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.values.number(values, &mut self.numbers)?;
        self.known.resize(self.values.len(), Span::default());
        Ok(())
    }

    fn add_ranges(&mut self, spans: impl Iterator<Item = Span>) {
        for (span, &value) in spans.zip(&self.numbers) {
            let known = &mut self.known[value];
            if span.enter <= known.exit && known.enter <= span.exit {
                *known =
                    Span { enter: span.enter.min(known.enter), exit: span.exit.max(known.exit) };
            } else {
                let is_longer = span.exit - span.enter > known.exit - known.enter;
                let shorter = if is_longer { std::mem::replace(known, span) } else { span };
                if shorter.exit > 0 {
                    self.ranges.push((shorter, value as u32));
                }
            }
        }
    }
}

impl Kernel for Distinct {
    fn add(&mut self, row_spans: &RowSpans, inputs: &[ArrayRef]) -> Result<()> {
        self.number(inputs)?;
        match row_spans {
            RowSpans::Same(span) => self.add_ranges(std::iter::repeat(*span)),
            RowSpans::Each(spans) => self.add_ranges(spans.iter().copied()),
        }
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        let other = same_kind::<Self>(other)?;
        if !other.known.is_empty() {
            self.number(&other.values.into_keys()?)?;
            self.add_ranges(other.known.into_iter());
            self.ranges.extend(
                other
                    .ranges
                    .iter()
                    .map(|&(span, value)| (span, self.numbers[value as usize] as u32)),
            );
        }
        Ok(())
    }

    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let Self { mut inner, values, known, mut ranges, .. } = *self;
        if known.is_empty() {
            return inner.finish(counts);
        }
        let is_outside =
            |span: Span, known: Span| span.enter < known.enter || span.exit > known.exit;
        ranges.retain(|&(span, value)| is_outside(span, known[value as usize]));
        ranges.extend(known.into_iter().zip(0..));
        let segments = counts.len() as u32;
        let entering = ByStep::new(segments, || {
            ranges.iter().map(|&(span, value)| (span.enter, (span.exit, value)))
        });
        let mut covered_until = vec![0; values.len()];
        let (mut trimmed, mut chosen) = (Vec::new(), Vec::new());
        for enter in 0..segments {
            for &(exit, value) in entering.at(enter) {
                let covered = &mut covered_until[value as usize];
                if exit > *covered {
                    trimmed.push(Span { enter: enter.max(*covered), exit });
                    chosen.push(value);
                    *covered = exit;
                }
            }
        }

        let (row_spans, mut distinct_counts) = (RowSpans::Each(trimmed), Deltas::new(counts.len()));
        distinct_counts.count(&row_spans, chosen.len());
        inner
            .add(&row_spans, &[take(&values.into_keys()?[0], &UInt32Array::from(chosen), None)?])?;
        inner.finish(&distinct_counts.into_totals())
    }

    fn bytes(&self) -> usize {
        // Finishing sorts the ranges, and then trims them.
        self.inner.bytes()
            + self.values.bytes()
            + 5 * size_of_val(self.known.as_slice())
            + 3 * size_of_val(self.ranges.as_slice())
    }
}
