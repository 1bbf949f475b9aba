//! Changes the innermost types of a nested column. A dictionary counts as one of those.

use std::sync::Arc;

use arrow::array::{ArrayRef, make_array};
use arrow::datatypes::DataType::{self, *};
use arrow::datatypes::{Field, FieldRef};
use datafusion::common::Result;

/// `data_type` with each leaf, in order, replaced by what `map` gives for it.
pub fn map_leaf_types(
    data_type: &DataType,
    map: &mut impl FnMut(&DataType) -> DataType,
) -> DataType {
    let mut child = |field: &FieldRef| {
        Arc::new(Field::clone(field).with_data_type(map_leaf_types(field.data_type(), map)))
    };
    match data_type {
        List(item) => List(child(item)),
        LargeList(item) => LargeList(child(item)),
        ListView(item) => ListView(child(item)),
        LargeListView(item) => LargeListView(child(item)),
        FixedSizeList(item, size) => FixedSizeList(child(item), *size),
        Map(entries, is_sorted) => Map(child(entries), *is_sorted),
        Struct(fields) => Struct(fields.iter().map(child).collect()),
        leaf => map(leaf),
    }
}

/// Whether any leaf of `data_type` passes `test`.
pub fn has_leaf(data_type: &DataType, test: &impl Fn(&DataType) -> bool) -> bool {
    match children(data_type) {
        Some(fields) => fields.iter().any(|field| has_leaf(field.data_type(), test)),
        None => test(data_type),
    }
}

/// `array` as the type `to`, which [`map_leaf_types`] relates to its own. `convert` gets each leaf that differs.
pub fn convert_leaves(
    array: &ArrayRef,
    to: &DataType,
    convert: &impl Fn(&ArrayRef, &DataType) -> Result<ArrayRef>,
) -> Result<ArrayRef> {
    if array.data_type() == to {
        return Ok(Arc::clone(array));
    }
    let Some(fields) = children(to) else { return convert(array, to) };
    let data = array.to_data();
    let converted = data.child_data().iter().zip(fields).map(|(child, field)| {
        Ok(convert_leaves(&make_array(child.clone()), field.data_type(), convert)?.to_data())
    });
    let converted = converted.collect::<Result<_>>()?;
    Ok(make_array(data.into_builder().data_type(to.clone()).child_data(converted).build()?))
}

fn children(data_type: &DataType) -> Option<&[FieldRef]> {
    match data_type {
        List(item)
        | LargeList(item)
        | ListView(item)
        | LargeListView(item)
        | FixedSizeList(item, _)
        | Map(item, _) => Some(std::slice::from_ref(item)),
        Struct(fields) => Some(fields),
        _ => None,
    }
}
