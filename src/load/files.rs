//! Loads the files that a `CREATE EXTERNAL TABLE` names.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::logical_expr::CreateExternalTable;
use futures::StreamExt;

use super::file_contents::FileContents;
use super::loader::release;
use super::source_file::{Format, unless_changed};
use super::table_files::TableFiles;
use super::text::TextTable;
use super::{Loaded, Loader, columnar, text};

pub(crate) async fn load_files(
    session: &dyn Session,
    command: &CreateExternalTable,
) -> Result<Loaded> {
    let found = TableFiles::new(session, command).await?;
    unless_changed(&found.files, load(session, &found).await).await
}

async fn load(session: &dyn Session, found: &TableFiles) -> Result<Loaded> {
    let pool = &session.runtime_env().memory_pool;
    let mut options = found.options.clone();
    let contents = if matches!(found.files[0].format, Format::Csv | Format::Json) {
        let memory = MemoryConsumer::new("BitemporalTable text").register(pool);
        let table = text::read(&found.files, &found.settings, &memory).await?;
        options.day_ends = table.day_ends(&options)?;
        // The periods that are still integers were not in the format, unless they are in an envelope.
        options.date_format.take_if(|_| !options.is_debezium);
        let TextTable { schema, files } = table;
        let batches = files
            .into_iter()
            .enumerate()
            .flat_map(|(number, batches)| batches.into_iter().map(move |batch| (number, batch)));
        let batches = futures::stream::iter(batches)
            .map(move |(number, batch)| Ok((number, release(&memory, batch)?)));
        FileContents { schema, batches: batches.boxed() }
    } else {
        columnar::read(session, found).await?
    };

    let (schema, by_file) = found.with_folder_columns(&contents.schema)?;
    let whole = Arc::clone(&schema);
    let batches = contents.batches.map(move |item| {
        let (file, batch) = item?;
        let repeated = by_file.iter().map(|values| {
            take(values, &UInt32Array::from_value(file as u32, batch.num_rows()), None)
        });
        let columns = batch.columns().iter().cloned().map(Ok).chain(repeated);
        Ok(RecordBatch::try_new(Arc::clone(&whole), columns.collect::<Result<_, _>>()?)?)
    });
    Loader::new(schema, &options, pool)?.load_stream(batches.boxed()).await
}
