//! `DISTINCT`, for any other kernel.

use std::sync::Arc;

use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{Field, Schema};
use datafusion::common::Result;
use datafusion::physical_plan::aggregates::group_values::new_group_values;
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use datafusion_bitemporal_index::Span;

use super::kept::Kept;
use super::{Deltas, Kernel, same_kind};
use crate::window::{ByStep, Cover};

/// Trims the ranges of equal values so that they do not overlap, and gives those to `inner`.
struct Distinct {
    inner: Box<dyn Kernel>,
    kept: Kept,
}

pub(crate) fn distinct(inner: Box<dyn Kernel>) -> Box<dyn Kernel> {
    Box::new(Distinct { inner, kept: Kept::default() })
}

#[derive(Clone, Copy, Default)]
struct Entry {
    row: u32,
    value: u32,
    exit: u32,
}

impl Kernel for Distinct {
    fn add(&mut self, cover: &Cover, inputs: &[ArrayRef]) -> Result<()> {
        self.kept.add(cover, inputs);
        Ok(())
    }

    fn merge(&mut self, other: Box<dyn Kernel>) -> Result<()> {
        self.kept.merge(same_kind::<Self>(other)?.kept);
        Ok(())
    }

    fn finish(self: Box<Self>, counts: &[i64]) -> Result<ArrayRef> {
        let Self { mut inner, kept } = *self;
        let Some(rows) = kept.concat()? else { return inner.finish(counts) };
        let schema =
            Schema::new(vec![Field::new("value", rows.inputs[0].data_type().clone(), true)]);
        let (mut values, mut ids) =
            (new_group_values(Arc::new(schema), &GroupOrdering::None)?, Vec::new());
        values.intern(&rows.inputs, &mut ids)?;

        let segments = counts.len() as u32;
        let entries = ByStep::new(segments, || {
            let rows = (0..).zip(&rows.spans).zip(&ids);
            rows.map(|((row, span), &id)| {
                (span.enter, Entry { row, value: id as u32, exit: span.exit })
            })
        });
        let mut covered_until = vec![0; values.len()];
        let (mut trimmed, mut chosen) = (Vec::new(), Vec::new());
        for enter in 0..segments {
            for &Entry { row, value, exit } in entries.at(enter) {
                let covered = &mut covered_until[value as usize];
                if exit > *covered {
                    trimmed.push(Span { enter: enter.max(*covered), exit });
                    chosen.push(row);
                    *covered = exit;
                }
            }
        }

        let (cover, mut distinct_counts) = (Cover::Each(trimmed), Deltas::new(counts.len()));
        distinct_counts.count(&cover, chosen.len());
        inner.add(&cover, &[take(&rows.inputs[0], &UInt32Array::from(chosen), None)?])?;
        inner.finish(&distinct_counts.into_totals())
    }

    fn bytes(&self) -> usize {
        self.inner.bytes() + self.kept.bytes()
    }
}
