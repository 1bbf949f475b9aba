//! Matches the columns of several Parquet or Arrow files, whose names may differ in case.

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::binary::binary_numeric_coercion;

use super::TableOptions;
use super::names::loosely_equal;
use super::source_file::SourceFile;
use super::text::is_calendar;
use crate::storage::written_type;

/// Where the column `name` of `own` is among `others`.
fn counterpart<'a>(
    name: &str,
    own: &Schema,
    others: impl Iterator<Item = &'a Field> + Clone,
) -> Option<usize> {
    let is_alike =
        |other: &Field| own.index_of(other.name()).is_err() && loosely_equal(other.name(), name);
    others
        .clone()
        .position(|other| other.name() == name)
        .or_else(|| others.clone().position(is_alike))
}

fn fields(schema: &Schema) -> impl Iterator<Item = &Field> + Clone {
    schema.fields().iter().map(AsRef::as_ref)
}

/// Every file's columns, each with a type that holds its values in all.
pub(super) fn merged(files: &[SourceFile], schemas: &[SchemaRef]) -> Result<Schema> {
    let mut all: Vec<Field> = fields(&schemas[0]).cloned().collect();
    for (file, schema) in files.iter().zip(schemas).skip(1) {
        for field in fields(schema) {
            let Some(at) = counterpart(field.name(), schema, all.iter()) else {
                all.push(field.clone().with_nullable(true));
                continue;
            };
            let known = &mut all[at];
            let mut field = field.clone().with_metadata(known.metadata().clone());
            if let Some(wider) = binary_numeric_coercion(known.data_type(), field.data_type()) {
                known.set_data_type(wider.clone());
                field.set_data_type(wider);
            }
            if known.try_merge(&field).is_err() {
                return plan_err!(
                    "column \"{}\" holds {} in {}, but {} in the files before it: give its type in a column list",
                    known.name(),
                    field.data_type(),
                    file.name,
                    known.data_type()
                );
            }
        }
    }
    let whole = Schema::new(all);
    let is_optional = |field: &Field| {
        field.is_nullable()
            || schemas.iter().any(|it| counterpart(field.name(), &whole, fields(it)).is_none())
    };
    Ok(Schema::new(
        fields(&whole).map(|it| it.clone().with_nullable(is_optional(it))).collect::<Vec<_>>(),
    ))
}

/// A column list, unless it has a column that no file does, which would load as NULL.
pub(super) fn checked(declared: Schema, schemas: &[SchemaRef]) -> Result<Schema> {
    let is_missing = |field: &&Field| {
        schemas.iter().all(|schema| counterpart(field.name(), &declared, fields(schema)).is_none())
    };
    if let Some(missing) = fields(&declared).find(is_missing) {
        let known: Vec<_> = fields(&schemas[0]).map(|it| format!("\"{}\"", it.name())).collect();
        return plan_err!(
            "the column list has \"{}\", which no file has: the columns are {}",
            missing.name(),
            known.join(", ")
        );
    }
    Ok(declared)
}

/// A column list, with text in place of the dates that `date_format` is to read. A cast would take
/// 20240131 for a count of days.
pub(super) fn with_formatted_dates(
    declared: &Schema,
    schemas: &[SchemaRef],
    options: &TableOptions,
) -> Result<Schema> {
    let Some(format) = options.date_format()? else { return Ok(declared.clone()) };
    let as_read = |field: &Field| {
        let is_formatted = |file: &SchemaRef| {
            let place = counterpart(field.name(), declared, fields(file));
            place.is_some_and(|at| format.data_type(file.field(at).data_type()).is_some())
        };
        let is_time = is_calendar(field.data_type()) && options.role_of(field.name()).is_some();
        match is_time && schemas.iter().any(is_formatted) {
            true => field.clone().with_data_type(DataType::Utf8),
            false => field.clone(),
        }
    };
    Ok(Schema::new(fields(declared).map(as_read).collect::<Vec<_>>()))
}

/// The table's columns, named as `file` names them.
pub(super) fn respelled(table: &Schema, file: &Schema) -> Schema {
    let respell = |field: &Field| match counterpart(field.name(), table, fields(file)) {
        // We convert these, since DataFusion's cast to seconds would not keep the greatest time.
        Some(at) if written_type(file.field(at).data_type()) == written_type(field.data_type()) => {
            let own = file.field(at);
            field.clone().with_name(own.name()).with_data_type(own.data_type().clone())
        }
        Some(at) => field.clone().with_name(file.field(at).name()),
        None => field.clone(),
    };
    Schema::new(fields(table).map(respell).collect::<Vec<_>>())
}
