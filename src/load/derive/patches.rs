//! Fills in the values that an event of a change log leaves unchanged.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Schema};
use datafusion::common::Result;

use super::rows::HistoryRows;

/// What Debezium writes for a large value that an update did not touch, and the same in Base64,
/// which is how its JSON has bytes.
const MARKERS: [&[u8]; 2] =
    [b"__debezium_unavailable_value", b"X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ=="];

/// How an event says that a value has not changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unchanged {
    Marker,
    NullOrMarker,
}

/// A write, with the one whose version it replaces.
pub(super) struct Predecessor {
    pub row: u32,
    pub before: Option<u32>,
}

pub(super) struct Patched<'a> {
    pub columns: &'a [usize],
    pub unchanged: Unchanged,
}

pub(super) fn can_hold_marker(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => can_hold_marker(values),
        DataType::List(item) => can_hold_marker(item.data_type()),
        DataType::Binary | DataType::LargeBinary | DataType::BinaryView => true,
        other => other.is_string(),
    }
}

/// Which of `values` are the marker, or a list of just that.
fn markers(values: &ArrayRef) -> Result<BooleanBuffer> {
    let is_valid = |row| values.is_valid(row);
    Ok(match values.data_type() {
        other if !can_hold_marker(other) => BooleanBuffer::new_unset(values.len()),
        DataType::Dictionary(_, plain) => markers(&cast(values, plain)?)?,
        DataType::List(_) => {
            let lists = values.as_list::<i32>();
            let (items, firsts) = (markers(lists.values())?, lists.value_offsets());
            BooleanBuffer::collect_bool(lists.len(), |row| {
                is_valid(row) && lists.value_length(row) == 1 && items.value(firsts[row] as usize)
            })
        }
        _ => {
            let bytes = cast(values, &DataType::BinaryView)?;
            let bytes = bytes.as_binary_view();
            BooleanBuffer::collect_bool(bytes.len(), |row| {
                is_valid(row) && MARKERS.contains(&bytes.value(row))
            })
        }
    })
}

impl Patched<'_> {
    /// The batches of `rows`, in which each write has its unchanged values from the one before, or
    /// else NULL.
    pub fn apply(&self, rows: &HistoryRows, writes: &[Predecessor]) -> Result<Vec<RecordBatch>> {
        let batches = rows.batches();
        let mut columns: Vec<_> = batches.iter().map(|batch| batch.columns().to_vec()).collect();
        for &column in self.columns {
            let mut is_unchanged = Vec::with_capacity(rows.len());
            for values in batches.iter().map(|batch| batch.column(column)) {
                let nulls =
                    values.logical_nulls().filter(|_| self.unchanged == Unchanged::NullOrMarker);
                let markers = markers(values)?;
                is_unchanged
                    .extend(&nulls.map_or(markers.clone(), |nulls| &markers | &!nulls.inner()));
            }
            if !writes.iter().any(|write| is_unchanged[write.row as usize]) {
                continue;
            }
            let mut sources: Vec<_> = (0..rows.len() as u32).map(Some).collect();
            for write in writes.iter().filter(|write| is_unchanged[write.row as usize]) {
                sources[write.row as usize] = write.before.and_then(|row| sources[row as usize]);
            }
            let mut rest = sources.as_slice();
            for (batch, columns) in batches.iter().zip(&mut columns) {
                let own;
                (own, rest) = rest.split_at(batch.num_rows());
                columns[column] = rows.gather(column, own.iter().copied())?;
            }
        }
        let rebuilt = |(batch, columns): (&RecordBatch, Vec<ArrayRef>)| {
            let fields = batch.schema_ref().fields().iter().enumerate().map(|(at, field)| {
                field
                    .as_ref()
                    .clone()
                    .with_nullable(field.is_nullable() || self.columns.contains(&at))
            });
            let schema = Schema::new(fields.collect::<Vec<_>>());
            Ok(RecordBatch::try_new(Arc::new(schema), columns)?)
        };
        batches.iter().zip(columns).map(rebuilt).collect()
    }
}
