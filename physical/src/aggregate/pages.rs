//! Keeps the batches of a step with many groups, since the next step changes few of their rows.

use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, RecordBatch, UInt32Array, make_array};
use arrow::buffer::MutableBuffer;
use arrow::compute::take;
use datafusion::common::Result;

use super::grouping::Turn;
use crate::Projection;

/// Where a column's values are.
#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    ByGroup(&'a ArrayRef),
    BySegment(&'a ArrayRef),
}

impl<'a> Source<'a> {
    fn values(self) -> &'a ArrayRef {
        let (Self::ByGroup(values) | Self::BySegment(values)) = self;
        values
    }

    fn index(self, turn: Turn) -> u32 {
        if matches!(self, Self::ByGroup(_)) { turn.group } else { turn.segment }
    }

    pub fn take(self, turns: &[Turn]) -> Result<ArrayRef> {
        let indices =
            UInt32Array::from(turns.iter().map(|&turn| self.index(turn)).collect::<Vec<_>>());
        Ok(take(self.values(), &indices, None)?)
    }

    /// A copy of `old` with new values in the `stale` rows, which is quicker than taking them all.
    fn patch(self, old: &ArrayRef, turns: &[Turn], stale: &[u32]) -> Result<ArrayRef> {
        let stale = stale.iter().filter_map(|&row| Some((row as usize, *turns.get(row as usize)?)));
        let (rows, new_turns): (Vec<_>, Vec<_>) = stale.unzip();
        let new = self.take(&new_turns)?;
        let width =
            old.data_type().primitive_width().filter(|_| old.null_count() + new.null_count() == 0);
        let Some(width) = width else { return self.take(turns) };

        let (old, new) = (old.to_data(), new.to_data());
        let mut bytes = MutableBuffer::new(old.len() * width);
        bytes.extend_from_slice(&old.buffers()[0][..old.len() * width]);
        for (row, value) in rows.into_iter().zip(new.buffers()[0].chunks_exact(width)) {
            bytes[row * width..][..width].copy_from_slice(value);
        }
        Ok(make_array(
            ArrayData::builder(old.data_type().clone())
                .len(old.len())
                .add_buffer(bytes.into())
                .build()?,
        ))
    }
}

/// What has changed in a row.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Edit {
    Segment,
    Group,
}

struct Page {
    values: RecordBatch,
    /// The rows that have changed since, and whether any now holds another group.
    stale: Vec<u32>,
    regrouped: bool,
}

#[derive(Default)]
pub(super) struct Pages {
    page_rows: usize,
    pages: Vec<Option<Page>>,
}

impl Pages {
    pub fn new(page_rows: usize) -> Self {
        Self { page_rows, pages: Vec::new() }
    }

    pub fn mark(&mut self, row: usize, edit: Edit) {
        let Some(slot) = self.pages.get_mut(row / self.page_rows) else { return };
        if let Some(page) = slot {
            page.stale.push((row % self.page_rows) as u32);
            page.regrouped |= edit == Edit::Group;
        }
        slot.take_if(|page| page.stale.len() > self.page_rows / 2);
    }

    /// The `columns` of the page that now holds `turns`.
    pub fn refresh<'a>(
        &mut self,
        number: usize,
        turns: &[Turn],
        columns: &Projection,
        source: impl Fn(usize) -> Source<'a>,
    ) -> Result<RecordBatch> {
        if self.pages.len() <= number {
            self.pages.resize_with(number + 1, || None);
        }
        let old = self.pages[number].take().filter(|page| page.values.num_rows() == turns.len());
        let mut old_columns = old.iter().flat_map(|page| page.values.columns());
        let values = columns.batch(turns.len(), |column| {
            match (source(column), old.as_ref().zip(old_columns.next())) {
                (source, None) => source.take(turns),
                (Source::ByGroup(_), Some((page, values))) if !page.regrouped => {
                    Ok(Arc::clone(values))
                }
                (_, Some((page, values))) if page.stale.is_empty() => Ok(Arc::clone(values)),
                (source, Some((page, values))) => source.patch(values, turns, &page.stale),
            }
        })?;
        self.pages[number] =
            Some(Page { values: values.clone(), stale: Vec::new(), regrouped: false });
        Ok(values)
    }
}
