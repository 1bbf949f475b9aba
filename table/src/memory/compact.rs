//! Copies of arrays that leave out what their rows do not use.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt64Array, make_array,
};
use arrow::buffer::Buffer;
use arrow::compute::take;
use arrow::datatypes::DataType;
use arrow_select::dictionary::garbage_collect_any_dictionary;
use datafusion::common::Result;

use super::count::ViewText;
use crate::has_leaf;

/// The batch, with a copy of each part that keeps alive much more than it uses. Dictionaries stay
/// whole, as other batches tend to share them.
pub fn compact(batch: &RecordBatch) -> Result<RecordBatch> {
    map_columns(batch, compact_array)
}

/// The batch, with no text or dictionary value in its nested columns but those of its own rows.
pub fn self_contained(batch: &RecordBatch) -> Result<RecordBatch> {
    map_columns(batch, |column| {
        let data_type = column.data_type();
        let is_nested = data_type.is_nested()
            || matches!(data_type, DataType::Dictionary(_, it) if is_shared(it));
        // Taking rows cuts the children of a list down to them.
        match is_nested && has_leaf(data_type, &is_shared) {
            true => without_unused(&copy(column)?),
            false => Ok(Arc::clone(column)),
        }
    })
}

/// The batch, with no text or dictionary value in any column but those of its own rows.
pub(crate) fn without_unused_values(batch: &RecordBatch) -> Result<RecordBatch> {
    map_columns(batch, without_unused)
}

fn is_shared(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Utf8View | DataType::BinaryView | DataType::Dictionary(..))
}

type MapArray = fn(&ArrayRef) -> Result<ArrayRef>;

fn map_columns(batch: &RecordBatch, map: MapArray) -> Result<RecordBatch> {
    let columns = batch.columns().iter().map(map).collect::<Result<_>>()?;
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(batch.schema(), columns, &options)?)
}

fn map_children(array: &ArrayRef, map: MapArray) -> Result<ArrayRef> {
    let data = array.to_data();
    let children = data.child_data().iter().map(|it| Ok(map(&make_array(it.clone()))?.into_data()));
    let children = children.collect::<Result<Vec<_>>>()?;
    if children.iter().zip(data.child_data()).all(|(new, old)| new.ptr_eq(old)) {
        return Ok(Arc::clone(array));
    }
    Ok(make_array(data.into_builder().child_data(children).build()?))
}

/// A copy of the rows, which still shares the text of views and the values of dictionaries.
fn copy(array: &ArrayRef) -> Result<ArrayRef> {
    let mut copy = take(array, &UInt64Array::from_iter_values(0..array.len() as u64), None)?;
    copy.shrink_to_fit();
    Ok(copy)
}

fn with_own_text(views: &ArrayRef) -> ArrayRef {
    match views.as_string_view_opt() {
        Some(text) => Arc::new(text.gc()),
        None => Arc::new(views.as_binary_view().gc()),
    }
}

fn without_unused(array: &ArrayRef) -> Result<ArrayRef> {
    if let Some(dictionary) = array.as_any_dictionary_opt() {
        map_children(&garbage_collect_any_dictionary(dictionary)?, without_unused)
    } else if is_shared(array.data_type()) {
        Ok(with_own_text(array))
    } else {
        map_children(array, without_unused)
    }
}

fn is_wasteful(held: usize, used: usize) -> bool {
    /// Arrow rounds allocations up to this.
    const PADDING: usize = 64;
    held > used + used / 4 + PADDING
}

fn compact_array(array: &ArrayRef) -> Result<ArrayRef> {
    /// Makes the many small buffers that small commits leave count as waste.
    const BUFFER_COST: usize = 4096;
    let (data, text) = (array.to_data(), ViewText::of(array));
    let own =
        &data.buffers()[..data.buffers().len() - text.as_ref().map_or(0, |it| it.buffers.len())];
    let array = match own.iter().any(|buffer| is_wasteful(buffer.capacity(), buffer.len())) {
        true => copy(array)?,
        false => Arc::clone(array),
    };
    if let Some(ViewText { buffers, bytes_used }) = text {
        // A builder doubles its capacity as it grows, and that much room to spare is no waste.
        let size = |buffer: &Buffer| (buffer.data_ptr(), buffer.len().max(buffer.capacity() / 2));
        let held: usize = buffers.iter().map(size).collect::<HashMap<_, _>>().values().sum();
        let held = held + buffers.len().saturating_sub(1) * BUFFER_COST;
        Ok(if is_wasteful(held, bytes_used) { with_own_text(&array) } else { array })
    } else if is_shared(array.data_type()) {
        Ok(array)
    } else {
        map_children(&array, compact_array)
    }
}
