//! Keeps the batches of a step with many groups, since the next step changes few of their rows.

use arrow::array::{Array, ArrayData, ArrayRef, RecordBatch, UInt32Array, make_array};
use arrow::buffer::MutableBuffer;
use arrow::compute::take;
use datafusion::common::Result;
use datafusion_bitemporal_table::Projection;

use super::grouping::GroupSegment;

/// Where a column's values are.
#[derive(Clone, Copy)]
pub(super) enum ValueSource<'a> {
    ByGroup(&'a ArrayRef),
    BySegment(&'a ArrayRef),
}

impl<'a> ValueSource<'a> {
    fn values(self) -> &'a ArrayRef {
        let (Self::ByGroup(values) | Self::BySegment(values)) = self;
        values
    }

    fn index(self, start: GroupSegment) -> u32 {
        if matches!(self, Self::ByGroup(_)) { start.group } else { start.segment }
    }

    pub fn take(self, starts: &[GroupSegment]) -> Result<ArrayRef> {
        let indices =
            UInt32Array::from(starts.iter().map(|&start| self.index(start)).collect::<Vec<_>>());
        Ok(take(self.values(), &indices, None)?)
    }

    /// `old` with new values in the `stale` rows, which include any that it lacks. The caller has mostly let go of it by now, and
    /// then it is not even copied.
    fn patch(self, old: ArrayRef, starts: &[GroupSegment], stale: &[u32]) -> Result<ArrayRef> {
        let stale =
            stale.iter().filter_map(|&row| Some((row as usize, *starts.get(row as usize)?)));
        let (rows, new_starts): (Vec<_>, Vec<_>) = stale.unzip();
        let new = self.take(&new_starts)?.to_data();
        let width =
            old.data_type().primitive_width().filter(|_| old.null_count() + new.null_count() == 0);
        let Some(width) = width else { return self.take(starts) };

        let buffer = old.to_data().buffers()[0].clone();
        drop(old);
        let mut bytes = buffer.into_mutable().unwrap_or_else(|shared| {
            let mut copy = MutableBuffer::new(shared.len());
            copy.extend_from_slice(shared.as_slice());
            copy
        });
        bytes.resize(starts.len() * width, 0);
        for (row, value) in rows.into_iter().zip(new.buffers()[0].chunks_exact(width)) {
            bytes[row * width..][..width].copy_from_slice(value);
        }
        Ok(make_array(
            ArrayData::builder(new.data_type().clone())
                .len(starts.len())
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

    /// The `columns` of the page that now holds `starts`.
    pub fn refresh<'a>(
        &mut self,
        number: usize,
        starts: &[GroupSegment],
        columns: &Projection,
        source: impl Fn(usize) -> ValueSource<'a>,
    ) -> Result<RecordBatch> {
        if self.pages.len() <= number {
            self.pages.resize_with(number + 1, || None);
        }
        let (old_columns, stale, regrouped) = self.pages[number]
            .take()
            .map(|page| (page.values.into_parts().1, page.stale, page.regrouped))
            .unwrap_or_default();
        let mut old_columns = old_columns.into_iter();
        let values =
            columns.batch(starts.len(), |column| match (source(column), old_columns.next()) {
                (source, None) => source.take(starts),
                (source, Some(values))
                    if values.len() == starts.len()
                        && (stale.is_empty()
                            || !regrouped && matches!(source, ValueSource::ByGroup(_))) =>
                {
                    Ok(values)
                }
                (source, Some(values)) => source.patch(values, starts, &stale),
            })?;
        self.pages[number] =
            Some(Page { values: values.clone(), stale: Vec::new(), regrouped: false });
        Ok(values)
    }
}
