//! Reads Parquet and Arrow files in order, through DataFusion's own readers.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::datasource::file_format::FileFormatFactory;
use datafusion::datasource::file_format::arrow::ArrowFormatFactory;
use datafusion::datasource::file_format::parquet::ParquetFormatFactory;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileScanConfigBuilder;
use datafusion::physical_plan::stream::RecordBatchReceiverStream;
use futures::{StreamExt, TryStreamExt};

use super::factory::Contents;
use super::file_schemas::{checked, merged, respelled};
use super::listing::{Format, SourceFile};

/// A Parquet file is read in pieces of this size, several at once.
const PIECE_BYTES: u64 = 16 << 20;
/// How many batches a piece may read before its turn.
const READ_AHEAD: usize = 128;

pub(super) async fn read(
    session: &dyn Session,
    files: &[SourceFile],
    mut options: HashMap<String, String>,
    declared: Schema,
) -> Result<Contents> {
    let is_parquet = files[0].format == Format::Parquet;
    if is_parquet && session.config_options().execution.parquet.coerce_int96.is_none() {
        // In nanoseconds, Spark's ends in the year 9999 would wrap round to 1816.
        options.entry("format.coerce_int96".to_owned()).or_insert_with(|| "us".to_owned());
    }
    let format = if is_parquet {
        ParquetFormatFactory::new().create(session, &options)
    } else {
        ArrowFormatFactory::new().create(session, &options)
    }?;
    let inferences = files
        .iter()
        .map(|file| format.infer_schema(session, &file.store, std::slice::from_ref(&file.meta)));
    let found: Vec<_> =
        futures::stream::iter(inferences.collect::<Vec<_>>()).buffered(16).try_collect().await?;
    let stored = match declared.fields().is_empty() {
        true => merged(files, &found)?,
        false => checked(declared, &found)?,
    };

    let mut plans = Vec::new();
    for (number, file) in files.iter().enumerate() {
        let as_spelled = Arc::new(respelled(&stored, &found[number]));
        let whole = PartitionedFile::new_from_meta(file.meta.clone());
        let starts = (0..file.meta.size.max(1)).step_by(PIECE_BYTES as usize);
        let pieces = starts
            .map(|start| whole.clone().with_range(start as i64, (start + PIECE_BYTES) as i64));
        for piece in if is_parquet { pieces.collect() } else { vec![whole.clone()] } {
            let scan = FileScanConfigBuilder::new(
                file.store_url.clone(),
                format.file_source(Arc::clone(&as_spelled).into()),
            );
            plans.push((
                number,
                format.create_physical_plan(session, scan.with_file(piece).build()).await?,
            ));
        }
    }

    let (context, schema) = (session.task_ctx(), with_roomy_dictionaries(&stored));
    let wanted = Arc::clone(&schema);
    let started = futures::stream::iter(plans).map(move |(number, plan)| {
        let mut reader = RecordBatchReceiverStream::builder(Arc::clone(&wanted), READ_AHEAD);
        let (sender, context, wanted) = (reader.tx(), Arc::clone(&context), Arc::clone(&wanted));
        reader.spawn(async move {
            let mut batches = plan.execute(0, context)?;
            while let Some(batch) = batches.try_next().await? {
                let columns = batch
                    .columns()
                    .iter()
                    .zip(wanted.fields())
                    .map(|(values, field)| cast(values, field.data_type()));
                let batch =
                    RecordBatch::try_new(Arc::clone(&wanted), columns.collect::<Result<_, _>>()?)?;
                if sender.send(Ok(batch)).await.is_err() {
                    break;
                }
            }
            Ok(())
        });
        std::future::ready(reader.build().map_ok(move |batch| (number, batch)))
    });
    Ok(Contents {
        schema,
        batches: started.buffered(session.config().target_partitions()).flatten().boxed(),
    })
}

/// pandas gives a category 8-bit keys, which the dictionaries of several row groups could outgrow.
fn with_roomy_dictionaries(schema: &Schema) -> SchemaRef {
    let fields = schema.fields().iter().map(|field| match field.data_type() {
        DataType::Dictionary(keys, values) if keys.primitive_width() < Some(size_of::<i32>()) => {
            Arc::new(
                field.as_ref().clone().with_data_type(DataType::Dictionary(
                    Box::new(DataType::Int32),
                    values.clone(),
                )),
            )
        }
        _ => Arc::clone(field),
    });
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}
