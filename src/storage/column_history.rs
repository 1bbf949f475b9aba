//! Which columns a file of rows has, in a table that has gained or lost some since.

use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Field};
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion_bitemporal_table::{ColumnSource, NewColumns};
use serde::{Deserialize, Serialize};

/// Every column that a table has ever had, in order. It is empty until the first `ALTER TABLE`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct ColumnHistory(Vec<StoredColumn>);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct StoredColumn {
    /// The number of the entry that added it.
    added: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    dropped: Option<u64>,
    /// Its value in the rows of earlier files, unless that is NULL.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    fill: Option<String>,
}

/// Where a file has one of the table's columns.
#[derive(Clone, Copy)]
pub(super) enum InFile<'a> {
    At(usize),
    /// The file is older than the column, which has this value in all its rows.
    Filled(Option<&'a str>),
    /// The column was dropped before the file was written.
    Dropped,
}

impl StoredColumn {
    fn is_there_at(&self, sequence: u64) -> bool {
        self.added <= sequence && self.dropped.is_none_or(|dropped| sequence < dropped)
    }
}

impl ColumnHistory {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The history once the entry `sequence` has given `columns` to a table that had `width`.
    pub fn after(&self, width: usize, columns: &NewColumns, sequence: u64) -> Result<Self> {
        let mut all =
            if self.is_empty() { vec![StoredColumn::default(); width] } else { self.0.clone() };
        let live: Vec<_> = (0..all.len()).filter(|&at| all[at].dropped.is_none()).collect();
        for (old, &at) in live.iter().enumerate() {
            all[at].dropped =
                (!columns.sources.contains(&ColumnSource::Kept(old))).then_some(sequence);
        }
        // From the back, so that an insertion moves none of the places that are still needed.
        let mut next = all.len();
        for (source, field) in columns.sources.iter().zip(columns.schema.fields()).rev() {
            match source {
                ColumnSource::Kept(old) => next = live[*old],
                ColumnSource::Added(value) => all.insert(
                    next,
                    StoredColumn { added: sequence, dropped: None, fill: as_text(value, field)? },
                ),
            }
        }
        Ok(Self(all))
    }

    /// Where a file that was written for the entry `written` has each of the `width` columns that the
    /// table had at the entry `as_of`, and then `row_id`.
    pub fn in_file(&self, width: usize, as_of: u64, written: u64) -> Vec<InFile<'_>> {
        if self.is_empty() {
            return (0..=width).map(InFile::At).collect();
        }
        let (mut found, mut place) = (Vec::new(), 0);
        for column in &self.0 {
            let source = match column.is_there_at(written) {
                true => InFile::At(place),
                false if written < column.added => InFile::Filled(column.fill.as_deref()),
                false => InFile::Dropped,
            };
            place += usize::from(column.is_there_at(written));
            found.extend(column.is_there_at(as_of).then_some(source));
        }
        found.push(InFile::At(place));
        found
    }

    /// Whether it describes a table that now has `width` columns.
    pub fn fits(&self, width: usize) -> bool {
        self.is_empty() || self.0.iter().filter(|it| it.dropped.is_none()).count() == width
    }
}

fn converted(value: &ScalarValue, to: &DataType) -> Result<ScalarValue> {
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    ScalarValue::try_from_array(&cast_with_options(&value.to_array()?, to, &strict)?, 0)
}

/// The value that the text `fill` stands for.
pub(super) fn from_text(fill: Option<&str>, data_type: &DataType) -> Result<ScalarValue> {
    fill.map_or_else(
        || ScalarValue::try_new_null(data_type),
        |text| converted(&text.into(), data_type),
    )
}

fn as_text(value: &ScalarValue, field: &Field) -> Result<Option<String>> {
    if value.is_null() {
        return Ok(None);
    }
    match converted(value, &DataType::Utf8) {
        Ok(ScalarValue::Utf8(text))
            if from_text(text.as_deref(), field.data_type()).is_ok_and(|back| back == *value) =>
        {
            Ok(text)
        }
        _ => plan_err!(
            "a stored table cannot keep this default for the old rows of \"{}\": add the column with none, and UPDATE it",
            field.name()
        ),
    }
}
