//! Reads Parquet and Arrow files in order, through DataFusion's own readers.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Schema, SchemaRef};
use arrow::ipc::reader::StreamReader;
use datafusion::catalog::Session;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::datasource::file_format::arrow::ArrowFormatFactory;
use datafusion::datasource::file_format::parquet::{ParquetFormat, ParquetFormatFactory};
use datafusion::datasource::file_format::{FileFormat, FileFormatFactory};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileScanConfigBuilder;
use datafusion::execution::cache::cache_manager::CacheManagerConfig;
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreUrl};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchReceiverStream;
use datafusion_bitemporal_table::{free_memory, with_wide_keys};
use futures::{StreamExt, TryFutureExt, TryStreamExt};
use object_store::ObjectStore;

use super::file_contents::FileContents;
use super::file_schemas::{checked, merged, respelled, with_formatted_dates};
use super::layout::partition_rows;
use super::source_file::{Format, SourceFile};
use super::table_files::TableFiles;
use crate::export::with_original_units;
use crate::storage::{cached_footer, convert, map_types, with_readable_dictionaries, written_type};

/// A Parquet file is read in pieces of this size, several at once.
const PIECE_BYTES: u64 = 16 << 20;
/// How many rows a piece may read before its turn.
const READ_AHEAD: usize = 1 << 20;

/// Sets the unit for Parquet's INT96 times. In nanoseconds, Spark's ends in the year 9999 would wrap
/// round to 1816.
pub(super) fn with_int96_unit(
    session: &dyn Session,
    mut options: HashMap<String, String>,
) -> HashMap<String, String> {
    let unit = session.config_options().execution.parquet.coerce_int96.as_deref().unwrap_or("us");
    options.entry("format.coerce_int96".to_owned()).or_insert_with(|| unit.to_owned());
    options
}

pub(super) fn file_format(
    session: &dyn Session,
    format: Format,
    options: HashMap<String, String>,
) -> Result<Arc<dyn FileFormat>> {
    match format {
        Format::Parquet => {
            ParquetFormatFactory::new().create(session, &with_int96_unit(session, options))
        }
        _ => ArrowFormatFactory::new().create(session, &options),
    }
}

/// A session that finds `files`, downloaded ones too, and has no footers cached. DataFusion takes a
/// cached footer for any file with the same path, size and time.
pub(super) fn session_for(session: &dyn Session, files: &[SourceFile]) -> Result<SessionState> {
    session_with(session, files.iter().map(|file| (&file.store_url, &file.store)))
}

/// A session that has just `stores`, and no footers cached.
pub(super) fn session_with<'a>(
    session: &dyn Session,
    stores: impl IntoIterator<Item = (&'a ObjectStoreUrl, &'a Arc<dyn ObjectStore>)>,
) -> Result<SessionState> {
    let runtime = RuntimeEnvBuilder::from_runtime_env(session.runtime_env())
        .with_cache_manager(CacheManagerConfig::default())
        .with_object_store_registry(Arc::new(DefaultObjectStoreRegistry::new()))
        .build_arc()?;
    for (url, store) in stores {
        runtime.register_object_store(url.as_ref(), Arc::clone(store));
    }
    let builder = SessionStateBuilder::new().with_config(session.config().clone());
    Ok(builder
        .with_table_options(session.table_options().clone())
        .with_runtime_env(runtime)
        .build())
}

/// The columns of some files.
pub(super) struct FileColumns {
    format: Arc<dyn FileFormat>,
    /// The columns of all the files together.
    pub in_files: SchemaRef,
    /// The columns in the types in which the table keeps them.
    pub loaded: SchemaRef,
    each_file: Vec<SchemaRef>,
}

impl FileColumns {
    pub fn new(
        format: Arc<dyn FileFormat>,
        in_files: SchemaRef,
        each_file: Vec<SchemaRef>,
    ) -> Self {
        Self { format, loaded: with_roomy_dictionaries(&in_files), in_files, each_file }
    }

    pub async fn of(session: &dyn Session, found: &TableFiles) -> Result<Self> {
        let (files, declared) = (&found.files, found.declared_in_files());
        let format = file_format(session, files[0].format, found.format_options.clone())?;
        let inferences = files.iter().map(|file| {
            file_schema(session, &*format, file).map_err(|error| {
                let (name, cause) = (&file.name, error.message());
                exec_datafusion_err!(
                    "{name} cannot be read: if it is damaged, write it again or remove it. {cause}"
                )
            })
        });
        let each_file: Vec<_> = futures::stream::iter(inferences.collect::<Vec<_>>())
            .buffered(16)
            .try_collect()
            .await?;
        let in_files = match declared.fields().is_empty() {
            true => {
                let restored = files.iter().zip(&each_file).map(|(file, schema)| async {
                    match file.format {
                        Format::Parquet => {
                            with_original_units(session, &file.store, &file.meta, schema).await
                        }
                        _ => Ok(Arc::clone(schema)),
                    }
                });
                let restored = futures::stream::iter(restored.collect::<Vec<_>>()).buffered(16);
                merged(files, &restored.try_collect::<Vec<_>>().await?)?
            }
            false => {
                with_formatted_dates(&checked(declared, &each_file)?, &each_file, &found.options)?
            }
        };
        Ok(Self::new(format, Arc::new(in_files), each_file))
    }

    /// The columns of the file with this `number`, as it has them.
    pub fn of_file(&self, number: usize) -> &SchemaRef {
        &self.each_file[number]
    }

    /// A plan that reads `piece` of the file with this `number`: the `columns`, or else all.
    pub async fn scan(
        &self,
        session: &dyn Session,
        number: usize,
        store: ObjectStoreUrl,
        mut piece: PartitionedFile,
        columns: Option<Vec<usize>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut own = Arc::clone(&self.each_file[number]);
        let readable = |schema: &Schema| Arc::new(map_types(schema, with_readable_dictionaries));
        // Arrow's reader goes by the types that a Parquet file names, and fails on some dictionaries.
        if self.format.is::<ParquetFormat>() && readable(&own) != own {
            let files = session.runtime_env().object_store(&store)?;
            let footer = cached_footer(session, &files, &piece.object_meta).await?;
            let named = ArrowReaderMetadata::try_new(footer, ArrowReaderOptions::new())?;
            (piece, own) = (piece.with_arrow_schema(readable(named.schema())), readable(&own));
        }
        let as_spelled = Arc::new(respelled(&self.in_files, &own));
        let scan = FileScanConfigBuilder::new(store, self.format.file_source(as_spelled.into()));
        self.format
            .create_physical_plan(
                session,
                scan.with_projection_indices(columns)?.with_file(piece).build(),
            )
            .await
    }
}

/// Whether `found` is how a Parquet file gives a column of the type `wanted`.
fn is_written_form(found: &DataType, wanted: &DataType) -> bool {
    [written_type(wanted), with_readable_dictionaries(wanted)].contains(found)
}

async fn file_schema(
    session: &dyn Session,
    format: &dyn FileFormat,
    file: &SourceFile,
) -> Result<SchemaRef> {
    if file.format != Format::Arrow || file.store_url == ObjectStoreUrl::local_filesystem() {
        return format.infer_schema(session, &file.store, std::slice::from_ref(&file.meta)).await;
    }
    // From other stores, DataFusion misreads the padding that Arrow's own writer puts before the schema.
    let head = file.bytes().try_next().await?.unwrap_or_default();
    let mut messages = head.strip_prefix(b"ARROW1\0\0").unwrap_or(&head);
    while let Some(rest) = messages.strip_prefix(&[0; 8]) {
        messages = rest;
    }
    Ok(StreamReader::try_new(messages, None)?.schema())
}

pub(super) fn cast_to(wanted: &SchemaRef, batch: &RecordBatch) -> Result<RecordBatch> {
    let columns = batch.columns().iter().zip(wanted.fields());
    let columns = columns.map(|(values, field)| match field.data_type() {
        wanted if is_written_form(values.data_type(), wanted) => convert(values, wanted),
        wanted => Ok(cast(values, wanted)?),
    });
    Ok(RecordBatch::try_new(Arc::clone(wanted), columns.collect::<Result<_>>()?)?)
}

pub(super) async fn read(session: &dyn Session, found: &TableFiles) -> Result<FileContents> {
    let mut session = session_for(session, &found.files)?;
    let (columns, mut plans) = (FileColumns::of(&session, found).await?, Vec::new());
    // A row group that is read as one batch may become a partition with no copy. Small batches keep
    // within 32-bit offsets, and let a memory limit stop the load early.
    let has_offsets = |it: &DataType| {
        it.is_nested() || matches!(it, DataType::Utf8 | DataType::Binary | DataType::Dictionary(..))
    };
    if found.files[0].format == Format::Parquet
        && free_memory(session.runtime_env().memory_pool.as_ref()).is_none()
        && !columns.in_files.fields().iter().any(|field| has_offsets(field.data_type()))
    {
        let rows = partition_rows(&found.options)?.max(session.config().batch_size());
        let rows = rows.min(READ_AHEAD).to_string();
        session.config_mut().options_mut().set("datafusion.execution.batch_size", &rows)?;
    }
    let (session, read_ahead) = (&session, READ_AHEAD.div_ceil(session.config().batch_size()));
    for (number, file) in found.files.iter().enumerate() {
        let whole = PartitionedFile::new_from_meta(file.meta.clone());
        let starts = (0..file.meta.size.max(1)).step_by(PIECE_BYTES as usize);
        let pieces = starts
            .map(|start| whole.clone().with_range(start as i64, (start + PIECE_BYTES) as i64));
        for piece in
            if file.format == Format::Parquet { pieces.collect() } else { vec![whole.clone()] }
        {
            plans.push((
                number,
                columns.scan(session, number, file.store_url.clone(), piece, None).await?,
            ));
        }
    }

    let (context, schema) = (session.task_ctx(), columns.loaded);
    let wanted = Arc::clone(&schema);
    let started = futures::stream::iter(plans).map(move |(number, plan)| {
        let mut reader = RecordBatchReceiverStream::builder(Arc::clone(&wanted), read_ahead);
        let (sender, context, wanted) = (reader.tx(), Arc::clone(&context), Arc::clone(&wanted));
        reader.spawn(async move {
            let mut batches = plan.execute(0, context)?;
            while let Some(batch) = batches.try_next().await? {
                if sender.send(Ok(cast_to(&wanted, &batch)?)).await.is_err() {
                    break;
                }
            }
            Ok(())
        });
        std::future::ready(reader.build().map_ok(move |batch| (number, batch)))
    });
    Ok(FileContents {
        schema,
        batches: started.buffered(session.config().target_partitions()).flatten().boxed(),
    })
}

/// `schema` with wider dictionary keys. pandas gives a category 8-bit keys, which the dictionaries of
/// several row groups could outgrow.
fn with_roomy_dictionaries(schema: &Schema) -> SchemaRef {
    let roomy = map_types(schema, |data_type| match data_type {
        DataType::Dictionary(..) => with_wide_keys(data_type),
        _ => data_type.clone(),
    });
    Arc::new(Schema::new(roomy.fields))
}
