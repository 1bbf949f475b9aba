//! Turns Debezium's messages into the flat events of a change log.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, RecordBatch, StringArray, UInt32Array, UInt64Array, new_null_array,
};
use arrow::compute::{cast, nullif, take};
use arrow::datatypes::{
    DataType, Field, FieldRef, Fields, Float64Type, Schema, SchemaRef, TimeUnit,
};
use datafusion::common::{Result, exec_err, plan_err};
use datafusion_bitemporal_table::{free_name, interleave};

use super::names::{find_column, loosely_equal};
use super::{PeriodOption, TableOptions};

/// The fields of `source` that hold a place in the database's log, each before those that it outranks:
/// MySQL's, SQL Server's, Oracle's and PostgreSQL's.
const POSITIONS: [&str; 11] = [
    "file",
    "pos",
    "row",
    "commit_lsn",
    "change_lsn",
    "event_serial_no",
    "commit_scn",
    "scn",
    "rs_id",
    "ssn",
    "lsn",
];

pub(super) struct Envelope {
    /// The row's fields, the operation, the time, and then the `positions`.
    pub schema: SchemaRef,
    is_wrapped: bool,
    row_fields: usize,
    positions: Vec<String>,
    /// The key's columns, among the row's fields.
    key: Vec<usize>,
    /// The tables that the messages so far are about.
    tables: BTreeSet<String>,
}

/// The fields of the struct `name` among `fields`. One that is always null has none.
fn fields_of(fields: &Fields, name: &str) -> Fields {
    match fields.find(name).map(|(_, field)| field.data_type()) {
        Some(DataType::Struct(inner)) => inner.clone(),
        _ => Fields::empty(),
    }
}

/// The field `name` of `parent`, which is NULL where that is.
fn child(parent: Option<&ArrayRef>, name: &str) -> Result<Option<ArrayRef>> {
    let Some(parent) = parent.and_then(|it| it.as_struct_opt()) else { return Ok(None) };
    let Some(values) = parent.column_by_name(name) else { return Ok(None) };
    Ok(Some(match parent.nulls().filter(|_| !values.data_type().is_null()) {
        Some(nulls) => nullif(values, &(!nulls.inner()).into())?,
        None => Arc::clone(values),
    }))
}

fn is_valid(values: Option<&ArrayRef>) -> impl Fn(usize) -> bool + use<> {
    let (is_there, nulls) = (values.is_some(), values.and_then(|it| it.logical_nulls()));
    move |row| is_there && nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row))
}

/// The number at the end of each of MySQL's log files' `names`, such as `binlog.000012`.
fn binlog_numbers(names: &ArrayRef) -> Result<ArrayRef> {
    let names = cast(names, &DataType::Utf8)?;
    let number = |name: Option<&str>| name?.rsplit('.').next()?.parse::<u64>().ok();
    Ok(Arc::new(names.as_string::<i32>().iter().map(number).collect::<UInt64Array>()))
}

impl Envelope {
    /// Sets `system_time`, `operation` and, unless it is given, `sequence` in `options`.
    pub fn new(given: &Schema, options: &mut TableOptions) -> Result<Self> {
        if !options.declared.is_empty()
            && options.declared.iter().all(|it| !["op", "payload"].contains(&it.name().as_str()))
        {
            return plan_err!(
                "with Debezium's envelope, a column list describes the messages and not their rows: leave it out, \
                 and for a period in text or numbers, set 'bitemporal.date_format'"
            );
        }
        let payload = fields_of(given.fields(), "payload");
        let is_wrapped = !payload.is_empty();
        if is_wrapped && given.index_of("op").is_ok() {
            return plan_err!(
                "some of Debezium's messages have a payload wrapper and some do not: load each kind apart"
            );
        }
        let message = if is_wrapped { &payload } else { given.fields() };
        let source = fields_of(message, "source");
        if message.find("op").is_none() || source.find("ts_ms").is_none() {
            return plan_err!(
                "envelope is 'debezium', but the messages lack op or source.ts_ms: for events that are flat \
                 already, leave it out and set system_time and operation"
            );
        } else if options.operation.is_some() {
            return plan_err!("Debezium's envelope has its own operation: leave that option out");
        } else if options.key.is_empty() {
            return plan_err!(
                "Debezium's messages need 'bitemporal.key': name the columns of the table's primary key"
            );
        } else if source.find("collection").is_some() {
            return plan_err!(
                "MongoDB's messages hold each document as text: flatten them with Debezium's ExtractNewDocumentState, and set operation"
            );
        }

        let mut fields = Vec::<Field>::new();
        for field in ["after", "before"].iter().flat_map(|image| fields_of(message, image).to_vec())
        {
            match fields.iter_mut().find(|known| known.name() == field.name()) {
                Some(known) if known.data_type().is_null() => {
                    known.set_data_type(field.data_type().clone())
                }
                Some(_) => {}
                None => fields.push(Field::clone(&field).with_nullable(true)),
            }
        }
        let row_fields = fields.len();
        let mut add = |name: &str, data_type| {
            let name = free_name(name, |name| fields.iter().any(|field| field.name() == name));
            fields.push(Field::new(&name, data_type, true));
            name
        };
        options.operation = Some(add("op", DataType::Utf8));
        let time = DataType::Timestamp(TimeUnit::Millisecond, Some("UTC".into()));
        let name = match &options.periods.system {
            None => add("changed_at", time),
            Some(PeriodOption::From(name)) if add(name, time) == *name => name.clone(),
            Some(_) => {
                return plan_err!(
                    "with Debezium's envelope, the system time is source.ts_ms: leave system_time out, or give one name that the rows do not have"
                );
            }
        };
        options.periods.system = Some(PeriodOption::From(name));
        let is_named = |field: &&FieldRef| {
            let column = format!("source_{}", field.name());
            !POSITIONS.contains(&field.name().as_str())
                && options.sequence.iter().any(|it| loosely_equal(it, &column))
        };
        let usual = POSITIONS.iter().filter_map(|name| Some(source.find(name)?.1));
        let (mut positions, mut sequence) = (Vec::new(), Vec::new());
        for field in
            usual.chain(source.iter().filter(is_named)).filter(|it| !it.data_type().is_null())
        {
            // These are numbers in text, which would sort by their first digit.
            let is_number = ["file", "commit_scn", "scn"].contains(&field.name().as_str());
            let data_type = if is_number { &DataType::UInt64 } else { field.data_type() };
            sequence.push(add(&format!("source_{}", field.name()), data_type.clone()));
            positions.push(field.name().clone());
        }
        if options.sequence.is_empty() {
            options.sequence = sequence;
        }
        let schema = Arc::new(Schema::new(fields));
        let key = options
            .key
            .iter()
            .map(|name| find_column(&schema, "key", name))
            .collect::<Result<_>>()?;
        Ok(Self { schema, is_wrapped, row_fields, positions, key, tables: BTreeSet::new() })
    }

    /// Warns if the messages were about several tables, whose keys then end each other's versions.
    pub fn warn(&self) {
        if let [Some(first), Some(second)] = [self.tables.first(), self.tables.iter().nth(1)] {
            log::warn!(
                "Debezium's messages are about several tables, such as {first} and {second}, and have loaded as one: \
                 unless they are its parts, load each table's messages apart"
            );
        }
    }

    /// Refuses keys that JSON's nested numbers have rounded, since different ones could have become equal.
    fn check_keys(&self, columns: &[ArrayRef]) -> Result<()> {
        let is_rounded = |&&column: &&usize| {
            let floats = columns[column].as_primitive_opt::<Float64Type>();
            floats.is_some_and(|it| it.iter().flatten().any(|key| key.abs() >= 2_f64.powi(53)))
        };
        match self.key.iter().find(is_rounded) {
            Some(&column) => exec_err!(
                "the key \"{}\" has numbers too large to read exactly: have the connector write it as text",
                self.schema.field(column).name()
            ),
            None => Ok(()),
        }
    }

    /// Remembers the full names of the tables that messages with this `source` are about.
    fn note_tables(&mut self, source: Option<&ArrayRef>) -> Result<()> {
        let Some(tables) = child(source, "table")? else { return Ok(()) };
        let parts = [child(source, "db")?, child(source, "schema")?, Some(tables)];
        let parts = parts.iter().flatten().map(|it| cast(it, &DataType::Utf8));
        let parts = parts.collect::<Result<Vec<_>, _>>()?;
        let mut name: Vec<&str> = Vec::new();
        for row in 0..parts[0].len() {
            let own = parts
                .iter()
                .map(|it| if it.is_valid(row) { it.as_string::<i32>().value(row) } else { "" });
            if own.clone().ne(name.iter().copied()) {
                name = own.collect();
                if name.last().is_some_and(|table| !table.is_empty()) {
                    self.tables.insert(
                        name.iter()
                            .copied()
                            .filter(|it| !it.is_empty())
                            .collect::<Vec<_>>()
                            .join("."),
                    );
                }
            }
        }
        Ok(())
    }

    /// An event for each message but a tombstone, and before that a delete for an update's `before`.
    pub fn apply(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        let part = |name| match self.is_wrapped {
            true => child(batch.column_by_name("payload"), name),
            false => Ok(batch.column_by_name(name).cloned()),
        };
        let (images, source) = ([part("after")?, part("before")?], part("source")?);
        let Some(ops) = part("op")? else {
            return exec_err!("a batch of Debezium's messages lacks op");
        };
        let ops = cast(&ops, &DataType::Utf8)?;
        let [has_after, has_before] = images.each_ref().map(|image| is_valid(image.as_ref()));

        self.note_tables(source.as_ref())?;

        const AFTER: usize = 0;
        const BEFORE: usize = 1;
        let (mut rows, mut operations) = (Vec::new(), Vec::new());
        for (row, op) in ops.as_string::<i32>().iter().enumerate() {
            let images: &[_] = match op {
                // PostgreSQL's `m` is a message in the log, about no row.
                None | Some("m") if !has_after(row) && !has_before(row) => &[],
                Some("u") if has_before(row) && has_after(row) => {
                    &[(BEFORE, Some("d")), (AFTER, op)]
                }
                Some("d") if has_before(row) => &[(BEFORE, op)],
                Some(op @ ("c" | "r" | "u" | "d")) if op == "d" || !has_after(row) => {
                    return exec_err!(
                        "one of Debezium's messages has op '{op}' but not the row that it changes: have the connector send before and after"
                    );
                }
                _ => &[(AFTER, op)],
            };
            rows.extend(images.iter().map(|&(image, _)| (image, row)));
            operations.extend(images.iter().map(|&(_, op)| op));
        }

        let typed = |values: Option<ArrayRef>, field: &Field| match values {
            Some(values) => cast(&values, field.data_type()),
            None => Ok(new_null_array(field.data_type(), batch.num_rows())),
        };
        let mut columns = Vec::new();
        for field in &self.schema.fields()[..self.row_fields] {
            let after = typed(child(images[AFTER].as_ref(), field.name())?, field)?;
            let before = typed(child(images[BEFORE].as_ref(), field.name())?, field)?;
            columns.push(interleave(field, &[&after, &before], &rows)?);
        }
        columns.push(Arc::new(StringArray::from(operations)));
        let messages = UInt32Array::from_iter_values(rows.iter().map(|&(_, row)| row as u32));
        let of_source = ["ts_ms"].into_iter().chain(self.positions.iter().map(String::as_str));
        for (name, field) in of_source.zip(&self.schema.fields()[self.row_fields + 1..]) {
            let mut values = child(source.as_ref(), name)?;
            if name == "file" {
                values = values.map(|it| binlog_numbers(&it)).transpose()?;
            }
            columns.push(take(&typed(values, field)?, &messages, None)?);
        }
        self.check_keys(&columns)?;
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns)?)
    }
}
