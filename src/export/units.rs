//! A note in the footer of `COPY`'s files, by which a load restores the units that Parquet lacks.

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema, SchemaRef, TimeUnit};
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::parquet::file::metadata::{FileMetaData, KeyValue};
use datafusion::parquet::file::properties::WriterPropertiesBuilder;
use datafusion_bitemporal_table::{has_leaf, map_leaf_types};
use object_store::{ObjectMeta, ObjectStore};

use crate::storage::{cached_footer, map_types, with_parquet_units, with_readable_dictionaries};

/// The note's key. Its value is a JSON list with an item for each leaf column: its Arrow type, if
/// that was changed.
const KEY: &str = "bitemporal.original_types";
/// The writer's name in the footer. Another tool that rewrites a file may keep the note, but never this.
const WRITER: &str = env!("CARGO_PKG_NAME");

/// Adds the note, if `schema` needs one.
pub(super) fn with_note(
    properties: WriterPropertiesBuilder,
    schema: &Schema,
) -> WriterPropertiesBuilder {
    let mut originals = Vec::new();
    for field in schema.fields() {
        map_leaf_types(&with_readable_dictionaries(field.data_type()), &mut |leaf| {
            originals.push((with_parquet_units(leaf) != *leaf).then(|| leaf.to_string()));
            leaf.clone()
        });
    }
    if originals.iter().all(Option::is_none) {
        return properties;
    }
    let note = KeyValue::new(KEY.to_owned(), serde_json::Value::from(originals).to_string());
    let writer = format!("{WRITER} version {}", env!("CARGO_PKG_VERSION"));
    properties.set_created_by(writer).set_key_value_metadata(Some(vec![note]))
}

/// The `schema` of a Parquet file, in the units that its columns had if `COPY` wrote it.
pub(crate) async fn with_original_units(
    session: &dyn Session,
    store: &dyn ObjectStore,
    file: &ObjectMeta,
    schema: &SchemaRef,
) -> Result<SchemaRef> {
    if !schema.fields().iter().any(|field| has_leaf(field.data_type(), &is_in_milliseconds)) {
        return Ok(Arc::clone(schema));
    }
    Ok(Arc::new(apply_note(schema, cached_footer(session, store, file).await?.file_metadata())))
}

fn is_in_milliseconds(leaf: &DataType) -> bool {
    match leaf {
        DataType::Dictionary(_, values) => is_in_milliseconds(values),
        DataType::Timestamp(unit, _) | DataType::Time32(unit) => *unit == TimeUnit::Millisecond,
        _ => false,
    }
}

fn apply_note(schema: &Schema, footer: &FileMetaData) -> Schema {
    let is_ours = footer.created_by().is_some_and(|writer| writer.starts_with(WRITER));
    let note =
        footer.key_value_metadata().into_iter().flatten().find(|it| is_ours && it.key == KEY);
    let originals: Option<Vec<Option<String>>> =
        note.and_then(|note| serde_json::from_str(note.value.as_ref()?).ok());
    let mut originals = originals.into_iter().flatten();
    let mut original = |leaf: &DataType| {
        let original = originals.next().flatten().and_then(|name| name.parse().ok());
        original.filter(|it| with_parquet_units(it) == *leaf).unwrap_or_else(|| leaf.clone())
    };
    map_types(schema, |data_type| map_leaf_types(data_type, &mut original))
}
