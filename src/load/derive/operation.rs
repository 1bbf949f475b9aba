//! What each event of a change log does, in the words of the feeds that people have.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, plan_err};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::load) enum EventKind {
    /// A new version.
    Write,
    /// A delete, or the image of a row before its update.
    Delete,
    /// A delete of every row.
    Truncate,
}

pub(super) const KNOWN_OPERATIONS: &str = "c, r, u, d and t; I, U and D; insert, update, delete, \
     update_preimage, update_postimage, UPDATE_BEFORE and UPDATE_AFTER; 1 to 4; or true and false, or 1 and 0, for deleted and not";

const WORDS: [(EventKind, &[&str]); 3] = [
    (
        EventKind::Write,
        &[
            "c",
            "r",
            "u",
            "i",
            "0",
            "2",
            "4",
            "false",
            "insert",
            "update",
            "update_postimage",
            "update_after",
        ],
    ),
    (EventKind::Delete, &["d", "1", "3", "true", "delete", "update_preimage", "update_before"]),
    (EventKind::Truncate, &["t", "truncate"]),
];

/// Columns that only a feed has, in lower case.
const FEED_COLUMNS: [&str; 7] = [
    "_change_type",
    "__$operation",
    "__op",
    "__deleted",
    "_fivetran_deleted",
    "_peerdb_is_deleted",
    "metadata$action",
];

pub(super) fn check_type(field: &Field) -> Result<()> {
    let plain = match field.data_type() {
        DataType::Dictionary(_, values) => values,
        other => other,
    };
    if plain.is_string()
        || plain.is_numeric()
        || matches!(plain, DataType::Boolean | DataType::Null)
    {
        return Ok(());
    }
    plan_err!(
        "operation names \"{}\", which holds {plain}: name a column of words, numbers or Booleans",
        field.name()
    )
}

/// Each event's operation, or `None` where its value is unknown.
pub(in crate::load) fn operations(values: &ArrayRef) -> Result<Vec<Option<EventKind>>> {
    // A flag that nobody has set is often NULL.
    let if_null = (*values.data_type() == DataType::Boolean).then_some(EventKind::Write);
    let named = |word: &str| {
        // pandas writes 2 as 2.0 once a column has had a gap.
        let word = match word.trim().split_once('.') {
            Some((whole, fraction)) if fraction.bytes().all(|digit| digit == b'0') => whole,
            _ => word.trim(),
        };
        let is_among = |words: &[&str]| words.iter().any(|it| it.eq_ignore_ascii_case(word));
        WORDS.iter().find(|(_, words)| is_among(words)).map(|&(operation, _)| operation)
    };
    let words = cast(values, &DataType::Utf8View)?;
    Ok(words.as_string_view().iter().map(|word| word.map_or(if_null, named)).collect())
}

/// Warns if `schema` is plainly a feed's, since its deletes would load as rows.
pub(in crate::load) fn warn_of_feed(schema: &Schema) {
    let mut names = schema.fields().iter().map(|field| field.name());
    if let Some(name) = names.find(|name| FEED_COLUMNS.contains(&name.to_lowercase().as_str())) {
        log::warn!(
            "the column \"{name}\" marks a change feed, whose deletes are loading as rows: set \
             'bitemporal.operation' to it, and 'bitemporal.sequence' to any columns that order events at one time"
        );
    }
}
