//! The parsed chunks of a column, and the one type that they get in the end.

use arrow::array::{Array, ArrayRef, new_null_array};
use arrow::datatypes::DataType;
use datafusion::common::format::DEFAULT_CAST_OPTIONS;
use datafusion::common::nested_struct::cast_column;
use datafusion::common::{Result, exec_datafusion_err};

use super::cell_type::{CellType, Example};
use super::column::Column;
use super::times::ParsedTimes;

pub(super) enum ChunkValues {
    Missing,
    Array(ArrayRef),
    ParsedTimes(ParsedTimes),
}

/// One chunk of a column.
pub(super) struct ColumnChunk {
    pub values: ChunkValues,
    /// The type that the cells were read as, or `None` if every cell is NULL.
    pub cell_type: Option<CellType>,
    pub has_spelled_null: bool,
    pub is_proved: bool,
    pub doubt: Option<Example>,
    /// The cell that made text of what is mostly numbers or dates.
    pub stray: Option<Example>,
    pub first_value: Option<String>,
    pub open_word: Option<String>,
}

impl ColumnChunk {
    pub fn new(values: ChunkValues, cell_type: Option<CellType>) -> Self {
        Self {
            values,
            cell_type,
            has_spelled_null: false,
            is_proved: false,
            doubt: None,
            stray: None,
            first_value: None,
            open_word: None,
        }
    }

    pub fn nested(values: ArrayRef) -> Self {
        Self::new(ChunkValues::Array(values), Some(CellType::Text))
    }

    /// Whether it has a time that nanoseconds do not reach.
    pub fn is_far(&self) -> bool {
        matches!(&self.values, ChunkValues::ParsedTimes(times) if times.is_far())
    }

    /// Whether it has a time of day that a date would lose.
    pub fn has_time_of_day(&self) -> bool {
        matches!(&self.values, ChunkValues::ParsedTimes(times) if !times.are_midnights())
    }

    pub fn bytes(&self) -> usize {
        match &self.values {
            ChunkValues::Missing => 0,
            ChunkValues::Array(values) => values.get_buffer_memory_size(),
            ChunkValues::ParsedTimes(times) => times.bytes(),
        }
    }
}

impl Column {
    /// An open end that was written as a date or a word, and is NULL in a column of `data_type`.
    pub fn end_made_null(&self, part: &ColumnChunk, data_type: &DataType) -> Option<String> {
        part.open_word.clone().or_else(|| match &part.values {
            ChunkValues::ParsedTimes(times) if self.is_end() => {
                Some(times.end_made_null(data_type)?.to_string())
            }
            _ => None,
        })
    }

    /// The type that holds every part, or `None` if the column is to be dropped.
    pub fn data_type(&self, parts: &[&ColumnChunk], partner_is_far: bool) -> Option<DataType> {
        let zone = self.settings.zone.as_ref();
        let times = || {
            parts.iter().filter_map(|part| {
                if let ChunkValues::ParsedTimes(times) = &part.values { Some(times) } else { None }
            })
        };
        let arrays = parts.iter().filter_map(|part| {
            if let ChunkValues::Array(array) = &part.values {
                Some(array.data_type())
            } else {
                None
            }
        });
        Some(match self.declared_type() {
            Some(DataType::Timestamp(unit, None)) => {
                DataType::Timestamp(*unit, zone.map(|zone| zone.name()))
            }
            Some(declared) => declared.clone(),
            None if times().next().is_some() => {
                let is_last_day = self.role.as_ref().is_some_and(|role| role.is_inclusive_end);
                match is_last_day && times().all(ParsedTimes::are_midnights) {
                    true => DataType::Date32,
                    false => ParsedTimes::data_type(&self.name, times(), zone, partner_is_far),
                }
            }
            None => match arrays
                .max_by_key(|data_type| data_type.is_floating() || data_type.is_nested())
            {
                Some(widest) => widest.clone(),
                None if self.is_unnamed => return None,
                None if self.role.is_some() => DataType::Null,
                None => DataType::Utf8,
            },
        })
    }

    /// A chunk's values in the column's final type. `part` is `None` if its file lacks the column.
    pub fn array(
        &self,
        part: Option<ColumnChunk>,
        rows: usize,
        data_type: &DataType,
    ) -> Result<ArrayRef> {
        match part.map_or(ChunkValues::Missing, |part| part.values) {
            ChunkValues::Missing => Ok(new_null_array(data_type, rows)),
            ChunkValues::ParsedTimes(times) => times.array(&self.name, data_type, self.is_end()),
            // DataFusion refuses to cast an object with no keys, even to its own type.
            ChunkValues::Array(values) if values.data_type() == data_type => Ok(values),
            ChunkValues::Array(values) => cast_column(&values, data_type, &DEFAULT_CAST_OPTIONS)
                .map_err(|error| {
                    exec_datafusion_err!(
                        "column \"{}\" does not fit the type {data_type}: {error}",
                        self.name
                    )
                }),
        }
    }
}
