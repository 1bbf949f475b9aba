//! Writes out a `CREATE EXTERNAL TABLE`, for `SHOW CREATE TABLE`. DataFusion's own text of it has no
//! columns or options.

use arrow::datatypes::{DataType, Field, TimeUnit};
use datafusion::logical_expr::CreateExternalTable;

use crate::load::describes_table;

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn column(field: &Field) -> String {
    format!("\"{}\" {}", field.name().replace('"', "\"\""), sql_type(field.data_type()))
}

/// The SQL for a type that a column list has given.
fn sql_type(data_type: &DataType) -> String {
    use DataType::*;
    let whole = |bytes| ["TINYINT", "SMALLINT", "INT", "BIGINT"][usize::ilog2(bytes) as usize];
    match data_type {
        _ if data_type.is_integer() => {
            let sign = if data_type.is_unsigned_integer() { " UNSIGNED" } else { "" };
            format!("{}{sign}", whole(data_type.primitive_width().unwrap_or(8)))
        }
        Decimal128(precision, scale) | Decimal256(precision, scale) => {
            format!("DECIMAL({precision}, {scale})")
        }
        Timestamp(unit, zone) => {
            let digits = match unit {
                TimeUnit::Second => 0,
                TimeUnit::Millisecond => 3,
                TimeUnit::Microsecond => 6,
                TimeUnit::Nanosecond => 9,
            };
            format!("TIMESTAMP({digits}){}", if zone.is_some() { " WITH TIME ZONE" } else { "" })
        }
        List(item) => format!("{}[]", sql_type(item.data_type())),
        FixedSizeList(item, size) => format!("{}[{size}]", sql_type(item.data_type())),
        Struct(fields) => {
            format!("STRUCT<{}>", fields.iter().map(|it| column(it)).collect::<Vec<_>>().join(", "))
        }
        Boolean => "BOOLEAN".to_owned(),
        Float32 => "REAL".to_owned(),
        Float64 => "DOUBLE".to_owned(),
        Date32 => "DATE".to_owned(),
        Time64(_) => "TIME".to_owned(),
        Interval(_) => "INTERVAL".to_owned(),
        Binary => "BYTEA".to_owned(),
        _ => "VARCHAR".to_owned(),
    }
}

/// A statement that makes the same table. An object store's options are left out, as they may be secret.
pub fn definition_of(command: &CreateExternalTable) -> String {
    let in_brackets = |items: Vec<String>, before: &str| match items.is_empty() {
        true => String::new(),
        false => format!("{before}({})", items.join(", ")),
    };
    let fields = command.schema.fields().iter();
    let columns =
        fields.map(|it| column(it) + if it.is_nullable() { "" } else { " NOT NULL" }).collect();
    let options = command.options.iter().filter(|(key, _)| describes_table(key));
    let mut options: Vec<_> =
        options.map(|(key, value)| format!("{} {}", quoted(key), quoted(value))).collect();
    options.sort();
    let locations = match command.locations.as_slice() {
        [only] => quoted(only),
        many => in_brackets(many.iter().map(|it| quoted(it)).collect(), ""),
    };
    format!(
        "CREATE EXTERNAL TABLE {}{} STORED AS BITEMPORAL LOCATION {locations}{}",
        command.name.to_quoted_string(),
        in_brackets(columns, " "),
        in_brackets(options, " OPTIONS ")
    )
}
