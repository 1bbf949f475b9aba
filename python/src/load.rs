//! Makes a table of a path, or of an object's Arrow stream.

use std::collections::HashMap;
use std::io;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::Poll;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchReader, new_null_array};
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use arrow::ffi_stream::ArrowArrayStreamReader;
use arrow_pyarrow::FromPyArrow;
use datafusion::catalog::TableProvider;
use datafusion::common::{DFSchema, Result, TableReference, internal_datafusion_err};
use datafusion::datasource::MemTable;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::logical_expr::CreateExternalTable;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::prelude::SessionContext;
use datafusion_bitemporal::internal::{
    TableMetadata, builder_with, parse_location, stored_location,
};
use datafusion_bitemporal_table::lock;
use futures::{StreamExt, TryStreamExt};
use pyo3::prelude::*;
use tokio::sync::mpsc;

use crate::errors::{DataError, from_arrow, to_python};
use crate::runtime::{Caller, ThreadShared, runtime, spawn};

/// Options as SQL spells them, such as `bitemporal.key`.
pub type LoadOptions = HashMap<String, String>;

const FORMAT: &str = "BITEMPORAL";
const LOAD: &str = "bitemporal.load";

pub async fn from_path(
    ctx: &SessionContext,
    name: &str,
    location: &str,
    options: LoadOptions,
) -> Result<Arc<dyn TableProvider>> {
    let (state, no_columns) = (ctx.state(), Arc::new(DFSchema::empty()));
    let mut command =
        CreateExternalTable::builder(TableReference::bare(name), location, FORMAT, no_columns)
            .with_options(options)
            .build();
    let is_stored = stored_location(&state, &command).await?.is_some();
    if !is_stored && command.options.keys().all(|key| key.starts_with("format.")) {
        return ordinary_files(ctx, command).await;
    }
    if !command.options.contains_key(LOAD)
        && (is_stored || TableMetadata::of_files(&state, &command).await?.is_ok())
    {
        command.options.insert(LOAD.to_owned(), "on_demand".to_owned());
    }
    let factory = ctx.table_factory(FORMAT);
    let factory = factory.ok_or_else(|| internal_datafusion_err!("{FORMAT} has no factory"))?;
    factory.create(&state, &command).await
}

/// DataFusion's own table over the files, in the format that their extension names.
async fn ordinary_files(
    ctx: &SessionContext,
    mut command: CreateExternalTable,
) -> Result<Arc<dyn TableProvider>> {
    let (state, location) = (ctx.state(), command.locations[0].clone());
    let url = parse_location(&location)?;
    let store = state.runtime_env().object_store(&url)?;
    let mut files = url.list_all_files(&state, store.as_ref(), "").await?.boxed();
    let mut format = None;
    while let (None, Some(file)) = (format, files.try_next().await?) {
        format =
            file.location.filename().filter(|it| !it.starts_with(['.', '_'])).and_then(format_of);
    }
    drop(files);
    let Some((format, factory)) = format.and_then(|it| Some((it, ctx.table_factory(it)?))) else {
        let advice = format!(
            "no .csv, .parquet, .json or .arrow file is at '{location}': check the path. An ordinary table reads no \
             subfolder and no compressed text, which a bitemporal one does"
        );
        return Err(io::Error::new(io::ErrorKind::NotFound, advice).into());
    };
    command.file_type = format.to_owned();
    factory.create(&state, &command).await
}

fn format_of(file_name: &str) -> Option<&'static str> {
    match file_name.rsplit_once('.')?.1.to_lowercase().as_str() {
        "csv" => Some("CSV"),
        "parquet" => Some("PARQUET"),
        "json" | "ndjson" | "jsonl" => Some("JSON"),
        "arrow" => Some("ARROW"),
        _ => None,
    }
}

/// Reads the stream on the caller's thread, since its source may be bound to that, while our
/// threads index it. `null_columns` have no type, whichever the stream gives them.
pub fn from_stream(
    caller: Caller,
    ctx: &SessionContext,
    source: &Bound<PyAny>,
    null_columns: &[String],
    options: LoadOptions,
) -> PyResult<Arc<dyn TableProvider>> {
    let runtime = runtime()?;
    let reader = ArrowArrayStreamReader::from_pyarrow_bound(source).map_err(|cause| {
        DataError::new_err(format!(
            "the source does not give a table through Arrow: pass a data frame, with columns of types that Arrow has. {cause}"
        ))
    })?;
    // The source may release the GIL and call back into this module, so it must not run with the GIL.
    let reader = ThreadShared::new(Mutex::new(reader));
    let given = lock(&reader).schema();
    let field = |field: &FieldRef| match null_columns.contains(field.name()) {
        true => Arc::new(Field::new(field.name(), DataType::Null, true)),
        false => Arc::clone(field),
    };
    // Notes about the whole frame, such as pandas' index, would not be true of a query's result.
    let schema = Arc::new(Schema::new(given.fields().iter().map(field).collect::<Fields>()));

    // `None` ends the rows. A sender that is merely dropped was interrupted, and the load is too.
    let (sender, mut receiver) = mpsc::channel::<Option<RecordBatch>>(1);
    let received = futures::stream::poll_fn(move |context| match receiver.poll_recv(context) {
        Poll::Ready(Some(batch)) => Poll::Ready(batch.map(Ok)),
        _ => Poll::Pending,
    });
    let batches = Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&schema), received.fuse()));
    let loading = pin!(spawn(runtime, load(ctx.clone(), batches, options)));
    loop {
        let batch = caller.py.detach(|| lock(&reader).next()).transpose();
        // A source that is Python code gives Ctrl-C back as an error of Arrow's.
        caller.check_in()?;
        let batch =
            batch.map_err(from_arrow)?.map(|batch| with_schema(batch, &schema)).transpose()?;
        let is_last = batch.is_none();
        if caller.wait(sender.send(batch))?.is_err() || is_last {
            return caller.wait(loading)?.map_err(to_python);
        }
    }
}

fn with_schema(batch: RecordBatch, schema: &SchemaRef) -> PyResult<RecordBatch> {
    let column = |(values, field): (&ArrayRef, &FieldRef)| match field.data_type() {
        DataType::Null => new_null_array(&DataType::Null, values.len()),
        _ => Arc::clone(values),
    };
    let columns = batch.columns().iter().zip(schema.fields()).map(column).collect();
    RecordBatch::try_new(Arc::clone(schema), columns).map_err(from_arrow)
}

async fn load(
    ctx: SessionContext,
    batches: SendableRecordBatchStream,
    options: LoadOptions,
) -> Result<Arc<dyn TableProvider>> {
    let schema = batches.schema();
    DFSchema::try_from(Arc::clone(&schema))?.check_names()?;
    if options.is_empty() {
        return Ok(Arc::new(MemTable::try_new(schema, vec![batches.try_collect().await?])?));
    }
    let pool = Arc::clone(&ctx.runtime_env().memory_pool);
    let builder = builder_with(schema, &options, true)?.memory_pool(pool);
    Ok(Arc::new(builder.build_from_stream(batches).await?))
}
