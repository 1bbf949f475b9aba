//! Joins dictionaries that have 8-bit or 16-bit keys.
//!
//! Arrow's kernels merge dictionaries only roughly, so they overflow such keys even when the distinct
//! values would fit, and for some types they panic. These widen the keys, run the kernel, and then
//! give each distinct value one key.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, RecordBatch, UInt32Array, make_array};
use arrow::compute::{self, CastOptions, cast, cast_with_options, take};
use arrow::datatypes::{DataType, Field, SchemaRef};
use arrow::row::{RowConverter, SortField};
use datafusion::common::{Result, exec_datafusion_err};

use crate::nested_types::{convert_leaves, has_leaf, map_leaf_types};

fn is_narrow(leaf: &DataType) -> bool {
    matches!(leaf, DataType::Dictionary(keys, _) if keys.primitive_width() < Some(size_of::<i32>()))
}

/// Whether `data_type` has a dictionary with keys of under 32 bits, at any depth.
pub fn has_narrow_keys(data_type: &DataType) -> bool {
    has_leaf(data_type, &is_narrow)
}

/// `data_type` with keys of 32 bits at least in its dictionaries.
pub fn with_wide_keys(data_type: &DataType) -> DataType {
    map_leaf_types(data_type, &mut |leaf| match leaf {
        DataType::Dictionary(_, values) if is_narrow(leaf) => {
            DataType::Dictionary(Box::new(DataType::Int32), values.clone())
        }
        _ => leaf.clone(),
    })
}

/// Encodes `array`, which may be a dictionary already, with one key for each distinct value.
pub fn dictionary_encode(array: &ArrayRef, key_type: &DataType) -> Result<ArrayRef> {
    let (values, places) = match array.as_any_dictionary_opt() {
        Some(dictionary) if dictionary.values().is_empty() => (dictionary.values(), Vec::new()),
        Some(dictionary) => (dictionary.values(), dictionary.normalized_keys()),
        None => (array, (0..array.len()).collect()),
    };
    let converter = RowConverter::new(vec![SortField::new(values.data_type().clone())])?;
    let (rows, nulls) = (converter.convert_columns(&[Arc::clone(values)])?, array.logical_nulls());
    let (mut key_of_value, mut distinct) = (HashMap::new(), Vec::new());
    let mut key_of_place = vec![None; values.len()];
    let mut key = |place: usize| {
        *key_of_place[place].get_or_insert_with(|| {
            *key_of_value.entry(rows.row(place)).or_insert_with(|| {
                distinct.push(place as u32);
                distinct.len() as u32 - 1
            })
        })
    };
    let is_valid = |row: usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
    let keys: UInt32Array =
        (0..array.len()).map(|row| is_valid(row).then(|| key(places[row]))).collect();
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let keys = cast_with_options(&keys, key_type, &strict).map_err(|_| {
        exec_datafusion_err!("{} distinct values are too many for {key_type} keys", distinct.len())
    })?;
    let values = take(values, &UInt32Array::from(distinct), None)?;
    let data_type =
        DataType::Dictionary(key_type.clone().into(), values.data_type().clone().into());
    let data = keys.to_data().into_builder().data_type(data_type).add_child_data(values.to_data());
    Ok(make_array(data.build()?))
}

/// Runs `kernel`, which makes one array of several, with wide keys.
fn join(
    field: &Field,
    arrays: impl Iterator<Item = Result<ArrayRef>>,
    kernel: impl FnOnce(&[&dyn Array]) -> Result<ArrayRef>,
) -> Result<ArrayRef> {
    let wide_type = with_wide_keys(field.data_type());
    let widen = |array: Result<ArrayRef>| {
        convert_leaves(&array?, &wide_type, &|leaf, to| Ok(cast(leaf, to)?))
    };
    let wide = arrays.map(widen).collect::<Result<Vec<_>>>()?;
    let joined = kernel(&wide.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
    let narrow = |leaf: &ArrayRef, to: &DataType| match to {
        DataType::Dictionary(keys, _) => dictionary_encode(leaf, keys),
        _ => Ok(Arc::clone(leaf)),
    };
    convert_leaves(&joined, field.data_type(), &narrow).map_err(|error| {
        exec_datafusion_err!(
            "in column \"{}\", {}: make the table with that column cast to {wide_type}",
            field.name(),
            error.message()
        )
    })
}

/// Arrow's `concat_batches`, which fails on a dictionary only if its distinct values outgrow its
/// keys, and does not repeat one that neighbouring batches share.
pub fn concat_batches(schema: &SchemaRef, batches: &[RecordBatch]) -> Result<RecordBatch> {
    let is_coded =
        |field: &Field| has_leaf(field.data_type(), &|it| matches!(it, DataType::Dictionary(..)));
    if batches.len() < 2 || !schema.fields().iter().any(|field| is_coded(field)) {
        return Ok(compute::concat_batches(schema, batches)?);
    }
    let columns = schema.fields().iter().enumerate().map(|(column, field)| {
        let arrays = batches.iter().map(|batch| Ok(Arc::clone(batch.column(column))));
        join(field, arrays, |arrays| {
            if !is_coded(field) {
                return Ok(compute::concat(arrays)?);
            }
            let runs = arrays.chunk_by(|a, b| share_dictionaries(&a.to_data(), &b.to_data()));
            let runs = runs.map(compute::concat).collect::<Result<Vec<_>, _>>()?;
            Ok(compute::concat(&runs.iter().map(AsRef::as_ref).collect::<Vec<_>>())?)
        })
    });
    Ok(RecordBatch::try_new(Arc::clone(schema), columns.collect::<Result<_>>()?)?)
}

fn share_dictionaries(a: &ArrayData, b: &ArrayData) -> bool {
    let mut children = a.child_data().iter().zip(b.child_data());
    match a.data_type() {
        DataType::Dictionary(..) => children.all(|(a, b)| a.ptr_eq(b)),
        _ => children.all(|(a, b)| share_dictionaries(a, b)),
    }
}

/// Arrow's `interleave`, which fails on a dictionary only if its distinct values outgrow its keys.
pub fn interleave(
    field: &Field,
    sources: &[&dyn Array],
    places: &[(usize, usize)],
) -> Result<ArrayRef> {
    if !has_narrow_keys(field.data_type()) {
        return Ok(compute::interleave(sources, places)?);
    }
    // Only the wanted rows are widened, since a source may be long.
    let mut wanted = vec![Vec::new(); sources.len()];
    let renumber = |&(source, row): &(usize, usize)| {
        wanted[source].push(row as u32);
        (source, wanted[source].len() - 1)
    };
    let places: Vec<_> = places.iter().map(renumber).collect();
    let taken = sources.iter().zip(wanted);
    let taken = taken.map(|(source, rows)| Ok(take(*source, &UInt32Array::from(rows), None)?));
    join(field, taken, |arrays| Ok(compute::interleave(arrays, &places)?))
}
