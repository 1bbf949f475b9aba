//! Cuts sorted rows into Parquet files of one row group each.

use std::fmt::{self, Formatter};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{FieldRef, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::datasource::sink::DataSink;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType};
use datafusion_bitemporal_physical::Details;
use futures::TryStreamExt;

use super::units::with_note;
use crate::storage::{Folder, check_writable, convert, map_types, written_type};

#[derive(Debug)]
pub(super) struct PartitionSink {
    folder: Folder,
    schema: SchemaRef,
    /// The columns in the types that the files have.
    written: SchemaRef,
    partition_rows: usize,
}

fn file_name(number: u64) -> String {
    format!("part-{number:08}.parquet")
}

impl PartitionSink {
    pub fn new(
        session: &dyn Session,
        location: &str,
        schema: SchemaRef,
        partition_rows: usize,
    ) -> Result<Self> {
        schema.fields().iter().try_for_each(check_writable)?;
        let written = Arc::new(map_types(&schema, written_type));
        Ok(Self { folder: Folder::at(session, location)?, schema, written, partition_rows })
    }

    fn writer(&self) -> Result<ArrowWriter<Vec<u8>>> {
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_max_row_group_row_count(Some(self.partition_rows));
        let properties = with_note(properties, &self.schema).build();
        Ok(ArrowWriter::try_new(Vec::new(), Arc::clone(&self.written), Some(properties))?)
    }

    fn as_written(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let column = |(values, field): (&ArrayRef, &FieldRef)| {
            convert(values, field.data_type()).map_err(|error| {
                exec_datafusion_err!(
                    "column \"{}\" cannot be written as {}: cast it to an integer or to text. {}",
                    field.name(),
                    field.data_type(),
                    error.message()
                )
            })
        };
        let columns = batch.columns().iter().zip(self.written.fields()).map(column);
        Ok(RecordBatch::try_new(Arc::clone(&self.written), columns.collect::<Result<_>>()?)?)
    }

    /// Writes the sorted rows. `files` counts the files that it has begun to put.
    async fn write(
        &self,
        mut rows: SendableRecordBatchStream,
        context: &TaskContext,
        files: &mut u64,
    ) -> Result<u64> {
        let memory = MemoryConsumer::new("BitemporalCopy").register(context.memory_pool());
        let (mut writer, mut written) = (self.writer()?, 0);
        let mut put = async |writer: ArrowWriter<Vec<u8>>| {
            *files += 1;
            self.folder.put(&file_name(*files - 1), writer.into_inner()?.into()).await
        };
        while let Some(batch) = rows.try_next().await? {
            let mut batch = self.as_written(&batch)?;
            while batch.num_rows() > 0 {
                let count =
                    batch.num_rows().min(self.partition_rows - written % self.partition_rows);
                writer.write(&batch.slice(0, count))?;
                // The sort before this takes what there is, and gives it back only as it ends.
                memory.resize(writer.memory_size() + writer.bytes_written());
                (written, batch) = (written + count, batch.slice(count, batch.num_rows() - count));
                if written % self.partition_rows == 0 {
                    put(std::mem::replace(&mut writer, self.writer()?)).await?;
                }
            }
        }
        // With no rows, one file still keeps the columns.
        if written == 0 || written % self.partition_rows > 0 {
            put(writer).await?;
        }
        Ok(written as u64)
    }
}

impl DisplayAs for PartitionSink {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> fmt::Result {
        let mut details = Details::default();
        details.add("folder", &self.folder.location);
        details.add("partition_rows", self.partition_rows);
        details.write("BitemporalPartitions", format, f)
    }
}

#[async_trait]
impl DataSink for PartitionSink {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    async fn write_all(
        &self,
        rows: SendableRecordBatchStream,
        context: &Arc<TaskContext>,
    ) -> Result<u64> {
        if let Some(name) = self.folder.stray_file(|name| name.starts_with('.')).await? {
            return exec_err!(
                "'{}' has files in it, such as {name}: choose an empty folder",
                self.folder.location
            );
        }
        let mut files = 0;
        let outcome = self.write(rows, context, &mut files).await;
        // Some of the files would load as if they were the whole history.
        if outcome.is_err()
            && let Err(error) = self.folder.delete((0..files).map(file_name)).await
        {
            log::warn!("a COPY that failed has left files in '{}': {error}", self.folder.location);
        }
        outcome
    }
}
