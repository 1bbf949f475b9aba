//! The order of an array's values.

use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::{cast, sort_to_indices};
use arrow::datatypes::DataType::{BinaryView, Dictionary, FixedSizeBinary, Utf8View};
use datafusion::common::Result;

/// The places of `values` in rising order, with NULLs first.
pub fn sorted_places(values: &ArrayRef) -> Result<UInt32Array> {
    Ok(match values.data_type() {
        // Arrow sorts a dictionary by the ranks of its values, and cannot rank these.
        Dictionary(_, plain) if matches!(**plain, Utf8View | BinaryView | FixedSizeBinary(_)) => {
            sort_to_indices(&cast(values, plain)?, None, None)?
        }
        _ => sort_to_indices(values, None, None)?,
    })
}
