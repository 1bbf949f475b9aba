//! Reads JSON objects, one a line or in one array, through Arrow's reader.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::filter;
use arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::json::ReaderBuilder;
use arrow::json::reader::infer_json_schema;
use datafusion::common::{Result, exec_datafusion_err, exec_err};

use super::cell::{Cell, Quoting};
use super::chunks::TextChunk;
use super::column::{Column, JsonKind};
use super::column_chunk::ColumnChunk;
use super::non_finite::{NAN_MARKER, as_floats, as_strings};
use super::parse_cells::read_columns;
use super::text_columns::{ColumnChunks, TextColumns};
use crate::load::names::loosely_equal;

/// The deepest nesting that is read. Deeper values could exhaust the stack.
const MAX_DEPTH: usize = 100;
/// What Kafka has after a delete, so that its log can forget the key.
const TOMBSTONE: &str = "null";

/// The whole objects at the start of `text`, and where the first thing that is not one begins.
/// With `has_tombstones`, a `null` between them is passed over.
fn objects(text: &str, has_tombstones: bool) -> (Vec<Range<usize>>, Option<usize>) {
    let (mut found, mut start, mut depth, mut in_string) = (Vec::new(), 0, 0, false);
    let mut bytes = text.bytes().enumerate();
    while let Some((at, byte)) = bytes.next() {
        match byte {
            b'\\' if in_string => drop(bytes.next()),
            b'"' if depth > 0 => in_string = !in_string,
            _ if in_string => {}
            b'{' if depth == 0 => (start, depth) = (at, 1),
            b'[' | b']' | b',' | b' ' | b'\t' | b'\r' | b'\n' if depth == 0 => {}
            b'n' if depth == 0 && has_tombstones && text[at..].starts_with(TOMBSTONE) => {
                bytes.nth(TOMBSTONE.len() - 2);
            }
            _ if depth == 0 => return (found, Some(at)),
            b'{' | b'[' if depth == MAX_DEPTH => break,
            b'{' | b'[' => depth += 1,
            b'}' | b']' => {
                depth -= 1;
                found.extend((depth == 0).then_some(start..at + 1));
            }
            _ => {}
        }
    }
    (found, (depth > 0).then_some(start))
}

pub(super) fn last_boundary(text: &str, has_tombstones: bool) -> usize {
    match objects(text, has_tombstones) {
        (_, Some(rest)) if has_tombstones && TOMBSTONE.starts_with(&text[rest..]) => rest,
        // What is no object at all goes out too, to be reported.
        (_, Some(rest)) if !text[rest..].starts_with('{') => text.len(),
        (found, _) => found.last().map_or(0, |last| last.end),
    }
}

/// Runs `read` on a chunk's objects, one a line. If it fails, the error gives the first line that fails alone.
fn with_lines<T>(
    chunk: &TextChunk,
    has_tombstones: bool,
    read: impl Fn(&[u8]) -> Result<T, ArrowError>,
) -> Result<(T, Vec<Range<usize>>)> {
    let (objects, rest) = objects(&chunk.text, has_tombstones);
    if let Some(rest) = rest {
        let hint = match chunk.text[rest..].starts_with(TOMBSTONE) {
            true => ". If these are Debezium's messages, set 'bitemporal.envelope' to 'debezium'",
            false => "",
        };
        return exec_err!(
            "{} is not a whole JSON object, or is nested too deeply: mend or remove it{hint}",
            chunk.line_at(rest)
        );
    }
    let lines = |objects: &[Range<usize>]| -> Vec<u8> {
        let one_line = |object: &Range<usize>| {
            chunk.text[object.clone()].bytes().map(|byte| if byte == b'\n' { b' ' } else { byte })
        };
        objects.iter().flat_map(|object| one_line(object).chain([b'\n'])).collect()
    };
    match read(&lines(&objects)) {
        Ok(outcome) => Ok((outcome, objects)),
        Err(error) => Err(
            match objects
                .chunks(1)
                .find_map(|object| Some((object[0].start, read(&lines(object)).err()?)))
            {
                Some((start, error)) => exec_datafusion_err!(
                    "the object at {} cannot be read: {error}",
                    chunk.line_at(start)
                ),
                None => exec_datafusion_err!(
                    "the objects from {} on do not have one shape: {error}",
                    chunk.line_at(0)
                ),
            },
        ),
    }
}

pub(super) fn schema_of(chunk: TextChunk, has_tombstones: bool) -> Result<Schema> {
    Ok(with_lines(&chunk, has_tombstones, |lines| infer_json_schema(&*as_floats(lines), None))?.0.0)
}

/// A schema that holds the values of every chunk.
pub(super) fn merge(schemas: Vec<Schema>) -> Result<Schema> {
    Ok(Schema::new(
        schemas
            .iter()
            .try_fold(Fields::empty(), |all, schema| merge_fields(&all, schema.fields()))?,
    ))
}

/// Gives each nested key the type that holds its values in every file. Returns whether any changed.
pub(super) fn unify(mut files: Vec<&mut Schema>) -> Result<bool> {
    let mut merged: Vec<Field> = Vec::new();
    let place = |merged: &[Field], field: &Field| {
        let is_alike = |known: &Field| loosely_equal(known.name(), field.name());
        merged.iter().position(is_alike).filter(|_| field.data_type().is_nested())
    };
    // One file's keys may differ only in case, and then they are different columns.
    for field in files.iter().filter(|_| files.len() > 1).flat_map(|file| file.fields()) {
        match place(&merged, field) {
            Some(at) => {
                let both = merge_types(field.name(), merged[at].data_type(), field.data_type())?;
                merged[at].set_data_type(both);
            }
            None => merged.extend(field.data_type().is_nested().then(|| Field::clone(field))),
        }
    }
    let mut has_changed = false;
    for file in &mut files {
        let widened = file.fields().iter().map(|field| match place(&merged, field) {
            Some(at) => Field::clone(field).with_data_type(merged[at].data_type().clone()),
            None => Field::clone(field),
        });
        let widened = Schema::new(widened.collect::<Vec<_>>());
        has_changed |= widened != **file;
        **file = widened;
    }
    Ok(has_changed)
}

fn merge_fields(known: &Fields, more: &Fields) -> Result<Fields> {
    let mut all: Vec<Field> = known.iter().map(|field| field.as_ref().clone()).collect();
    for field in more {
        match all.iter_mut().find(|known| known.name() == field.name()) {
            Some(known) => known.set_data_type(merge_types(
                field.name(),
                known.data_type(),
                field.data_type(),
            )?),
            None => all.push(field.as_ref().clone()),
        }
    }
    Ok(all.into())
}

fn merge_types(name: &str, a: &DataType, b: &DataType) -> Result<DataType> {
    Ok(match (a, b) {
        (DataType::Null, other) | (other, DataType::Null) => other.clone(),
        (DataType::Struct(a), DataType::Struct(b)) => DataType::Struct(merge_fields(a, b)?),
        (DataType::List(a), DataType::List(b)) => {
            DataType::new_list(merge_types(name, a.data_type(), b.data_type())?, true)
        }
        _ if a == b => a.clone(),
        _ if a.is_numeric() && b.is_numeric() => DataType::Float64,
        _ if a.is_nested() || b.is_nested() => {
            return exec_err!("the key \"{name}\" holds both {a} and {b}: give it one shape");
        }
        _ => DataType::Utf8,
    })
}

/// Reads a JSON file's chunks. Arrow reads nested values, and hands over the others as text, to be
/// typed as a CSV's are.
pub(super) struct JsonReader {
    schema: SchemaRef,
    places: Vec<usize>,
    /// The columns that are not nested, which come first in `schema`.
    columns: Vec<Column>,
    has_tombstones: bool,
}

impl JsonReader {
    pub fn new(found: &Schema, table: &mut TextColumns) -> Self {
        let declared = table.settings.declared_names();
        let is_wanted = |field: &&Arc<Field>| {
            declared.is_empty() || declared.iter().any(|name| loosely_equal(name, field.name()))
        };
        let fields: Vec<_> = found.fields().iter().filter(is_wanted).collect();
        let places =
            table.places(&fields.iter().map(|field| field.name().clone()).collect::<Vec<_>>());

        let (nested, flat): (Vec<_>, Vec<_>) =
            fields.into_iter().zip(places).partition(|(field, _)| field.data_type().is_nested());
        let columns = flat.iter().map(|&(field, place)| {
            let json = Some(if *field.data_type() == DataType::Utf8 {
                JsonKind::Strings
            } else {
                JsonKind::Literals
            });
            Column { json, ..table.all[place].clone() }
        });
        let as_text = flat.iter().map(|(field, _)| Field::new(field.name(), DataType::Utf8, true));
        let schema = Schema::new(
            as_text
                .chain(nested.iter().map(|(field, _)| field.as_ref().clone()))
                .collect::<Vec<_>>(),
        );
        Self {
            columns: columns.collect(),
            has_tombstones: table.settings.options.is_debezium,
            schema: Arc::new(schema),
            places: flat.iter().chain(&nested).map(|(_, place)| *place).collect(),
        }
    }

    pub fn read(&self, chunk: &TextChunk) -> Result<ColumnChunks> {
        let (batch, objects) = with_lines(chunk, self.has_tombstones, |lines| {
            let lines = &*as_strings(lines);
            let builder = ReaderBuilder::new(Arc::clone(&self.schema)).with_coerce_primitive(true);
            let mut batches = builder
                .with_batch_size(memchr::memchr_iter(b'\n', lines).count() + 1)
                .build(lines)?;
            batches.next().unwrap_or_else(|| Ok(RecordBatch::new_empty(Arc::clone(&self.schema))))
        })?;
        let (flat, nested) = batch.columns().split_at(self.columns.len());
        let cells = flat.iter().zip(&self.columns).map(|(values, column)| {
            let holds_numbers = match &column.declared {
                Some(declared) => declared.data_type().is_floating(),
                None => column.json == Some(JsonKind::Literals),
            };
            let cell = |value| match value {
                Some(NAN_MARKER) if holds_numbers => Cell::bare("NaN"),
                // pandas has NaN for a missing value of any type.
                Some(NAN_MARKER) | None => Cell::bare(""),
                Some(text) => Cell { text, quoting: Quoting::Json },
            };
            values.as_string::<i32>().iter().map(cell).collect()
        });
        let cells = cells.collect();
        let (mut parts, kept) = read_columns(&self.columns, cells, objects.len(), &|row| {
            chunk.line_at(objects[row].start)
        })?;
        for values in nested {
            parts.push(ColumnChunk::nested(
                kept.as_ref().map_or(Ok(Arc::clone(values)), |kept| filter(values, kept))?,
            ));
        }
        let rows = kept.map_or(objects.len(), |kept| kept.true_count());
        Ok(ColumnChunks {
            rows,
            skipped: objects.len() - rows,
            parts: self.places.iter().copied().zip(parts).collect(),
        })
    }
}
