//! `CREATE EXTERNAL TABLE .. STORED AS BITEMPORAL`.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::config::ExtensionOptions;
use datafusion::common::{Result, plan_err};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::logical_expr::CreateExternalTable;
use datafusion_bitemporal_physical::DateFormat;
use futures::StreamExt;
use futures::stream::BoxStream;

use super::layout::check_periods;
use super::listing::{Format, SourceFile, list};
use super::loader::release;
use super::names::loosely_equal;
use super::text::{TextSettings, TextTable};
use super::{Loader, TableOptions, columnar, text};
use crate::BitemporalTable;
use crate::storage::Log;

#[derive(Debug)]
pub(crate) struct BitemporalFactory;

/// What a table's files hold.
pub(super) struct Contents {
    pub schema: SchemaRef,
    /// In order, each with its file's number.
    pub batches: BoxStream<'static, Result<(usize, RecordBatch)>>,
}

#[async_trait]
impl TableProviderFactory for BitemporalFactory {
    async fn create(
        &self,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        if command.unbounded {
            return plan_err!("a bitemporal table is loaded whole, so it cannot be UNBOUNDED");
        }
        if let Some(table) = reopen(session, command).await? {
            return Ok(Arc::new(table.with_definition(command.definition.clone())));
        }
        let (options, format_options) = split_options(&command.options)?;
        let files = list(session, &command.locations).await?;
        let (declared, pool) = (command.schema.inner(), &session.runtime_env().memory_pool);
        let is_declared =
            |name: &str| declared.fields().iter().any(|field| loosely_equal(field.name(), name));
        let mut folder_columns = Vec::new();
        for folder in files.iter().flat_map(|file| &file.folder_values) {
            if !folder_columns.contains(&folder.column) {
                folder_columns.push(folder.column.clone());
            }
        }
        folder_columns.retain(|name| declared.fields().is_empty() || is_declared(name));

        let has_header = session.config_options().catalog.has_header;
        let settings = |format_options| {
            TextSettings::new(
                &options,
                format_options,
                has_header,
                Arc::clone(declared),
                folder_columns.clone(),
            )
            .map(Arc::new)
        };
        let no_options = HashMap::new();
        let (contents, settings) = if matches!(files[0].format, Format::Csv | Format::Json) {
            let (settings, memory) = (
                settings(&format_options)?,
                MemoryConsumer::new("BitemporalTable text").register(pool),
            );
            let TextTable { schema, files } = text::read(&files, &settings, &memory).await?;
            let batches = files.into_iter().enumerate().flat_map(|(number, batches)| {
                batches.into_iter().map(move |batch| (number, batch))
            });
            let batches = futures::stream::iter(batches)
                .map(move |(number, batch)| Ok((number, release(&memory, batch)?)));
            (Contents { schema, batches: batches.boxed() }, settings)
        } else {
            let stored = declared.fields().iter().filter(|field| {
                !folder_columns.iter().any(|name| loosely_equal(name, field.name()))
            });
            let stored = Schema::new(stored.cloned().collect::<Vec<_>>());
            (
                columnar::read(session, &files, format_options.clone(), stored).await?,
                settings(&no_options)?,
            )
        };

        let (schema, batches) = with_folder_columns(contents, &files, &folder_columns, &settings)?;
        let table = Loader::new(schema, &options, pool)?.load_stream(batches).await?;
        Ok(Arc::new(table.with_definition(command.definition.clone())))
    }
}

/// The stored table at the command's location, if there is one.
async fn reopen(
    session: &dyn Session,
    command: &CreateExternalTable,
) -> Result<Option<BitemporalTable>> {
    let [location] = command.locations.as_slice() else { return Ok(None) };
    let describes = |key: &String| key.starts_with("bitemporal.") || key.starts_with("format.");
    let is_described = command.options.keys().any(describes);
    match async { Log::at(session, location)?.last_sequence().await }.await {
        Ok(Some(_)) if is_described || !command.schema.fields().is_empty() => plan_err!(
            "'{location}' holds a stored table, which knows its own columns and periods: leave out the column list and options"
        ),
        Ok(Some(_)) => BitemporalTable::open_in(session, location).await.map(Some),
        Err(error) if !is_described && location.ends_with('/') => Err(error),
        _ => Ok(None),
    }
}

/// Ours, and the `format.*` ones. The rest are an object store's.
fn split_options(
    given: &HashMap<String, String>,
) -> Result<(TableOptions, HashMap<String, String>)> {
    let (mut options, mut format_options) = (TableOptions::default(), HashMap::new());
    for (key, value) in given {
        if key.starts_with("bitemporal.") {
            options.set(key, value)?;
        } else if let Some(name) = key.strip_prefix("format.") {
            if name != "date_format" && TableOptions::default().set(name, value).is_ok() {
                return plan_err!(
                    "the option '{name}' needs its prefix: write 'bitemporal.{name}'"
                );
            }
            format_options.insert(key.clone(), value.clone());
        }
    }
    check_periods(&options)?;
    let pattern = options.date_format.as_deref().map(DateFormat::new).transpose()?;
    let written = given.get("bitemporal.open_end").zip(pattern);
    if let Some(moment) = written.and_then(|(text, pattern)| pattern.read(text.trim())) {
        options.set("open_end", &moment.local.to_string())?;
    }
    Ok((options, format_options))
}

/// Adds the columns that folders such as `year=2024` give, unless the files have them too.
fn with_folder_columns(
    Contents { schema, batches }: Contents,
    files: &[SourceFile],
    names: &[String],
    settings: &Arc<TextSettings>,
) -> Result<(SchemaRef, BoxStream<'static, Result<RecordBatch>>)> {
    let (mut fields, mut by_file) = (schema.fields().to_vec(), Vec::new());
    for name in names
        .iter()
        .filter(|name| !schema.fields().iter().any(|field| loosely_equal(field.name(), name)))
    {
        let value = |file: &SourceFile| {
            file.folder_values.iter().find(|folder| folder.column == *name)?.value.clone()
        };
        let values =
            text::type_values(name, &files.iter().map(value).collect::<Vec<_>>(), settings)?;
        fields.push(Arc::new(Field::new(name, values.data_type().clone(), true)));
        by_file.push(values);
    }
    let schema = Arc::new(Schema::new(fields));
    let whole = Arc::clone(&schema);
    let batches = batches.map(move |item| {
        let (file, batch) = item?;
        let repeated = by_file.iter().map(|values| {
            take(values, &UInt32Array::from_value(file as u32, batch.num_rows()), None)
        });
        let columns = batch.columns().iter().cloned().map(Ok).chain(repeated);
        Ok(RecordBatch::try_new(Arc::clone(&whole), columns.collect::<Result<_, _>>()?)?)
    });
    Ok((schema, batches.boxed()))
}
