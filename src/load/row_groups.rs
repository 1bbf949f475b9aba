//! Parquet files as runs of row groups, each of which loads apart from the rest.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{Result, ScalarValue, exec_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::ParquetAccessPlan;
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::CreateExternalTable;
use datafusion_bitemporal_table::{
    BatchCounter, Layout, Partition, PartitionCutter, PartitionSize, Rows, concat_batches,
};
use futures::{StreamExt, TryStreamExt};
use object_store::ObjectMeta;

use super::casts::Casts;
use super::columnar::{
    FileColumns, cast_to, file_format, session_for, session_with, with_int96_unit,
};
use super::derive::Derivation;
use super::end_sample::EndSample;
use super::layout::layouts;
use super::listing::find;
use super::open_ends::GreatestEnds;
use super::source_file::{Format, SourceFile, has_changed};
use super::table_files::{TableFiles, describes_table, split_options};
use super::{blocking, reserve};

/// How a table's Parquet files are read.
#[derive(Debug, PartialEq)]
pub struct ParquetFiles {
    /// The `bitemporal.*` and `format.*` options.
    pub options: BTreeMap<String, String>,
    /// The columns of all the files together.
    pub in_files: SchemaRef,
    /// The files' columns as they are loaded, and then the folders'.
    pub columns: SchemaRef,
    /// The column list, which may be empty.
    pub declared: SchemaRef,
}

/// Consecutive row groups of one file, which make one partition.
#[derive(Clone, Debug, PartialEq)]
pub struct RowGroups {
    /// Where the file is.
    pub store: ObjectStoreUrl,
    /// The file, as it was when it was listed.
    pub file: ObjectMeta,
    /// Which of its row groups.
    pub groups: Range<usize>,
    /// How many row groups the file has.
    pub groups_in_file: usize,
    /// The ID of their first row.
    pub first_row_id: u64,
    /// The values of the columns that its folders give.
    pub folder_values: Vec<ScalarValue>,
}

/// A table over Parquet files, as their footers describe it.
#[derive(Debug)]
pub struct ParquetMetadata {
    /// How to read the files.
    pub files: ParquetFiles,
    /// What the columns mean.
    pub layouts: Vec<Arc<Layout>>,
    /// What [`list_files`] gave.
    pub listing: Vec<ObjectMeta>,
    /// The row groups of each partition, in order of row ID.
    pub partitions: Vec<RowGroups>,
}

/// Why a table cannot be loaded in parts.
#[derive(Debug)]
pub struct LoadsWhole(pub &'static str);

/// The command's files as they are now. It reads none of them.
pub async fn list_files(
    session: &dyn Session,
    command: &CreateExternalTable,
) -> Result<Vec<ObjectMeta>> {
    Ok(find(session, &command.locations).await?.into_iter().map(|file| file.meta).collect())
}

/// Divides the command's files into partitions, if they can be loaded in parts.
pub async fn parquet_metadata(
    session: &dyn Session,
    command: &CreateExternalTable,
) -> Result<Result<ParquetMetadata, LoadsWhole>> {
    let found = TableFiles::new(session, command).await?;
    if found.files[0].format != Format::Parquet {
        return Ok(Err(LoadsWhole("its files are not Parquet")));
    } else if found.files.iter().any(SourceFile::is_downloaded) {
        return Ok(Err(LoadsWhole("its server cannot send a part of a file")));
    } else if found.options.skip_invalid {
        return Ok(Err(LoadsWhole("rows that are skipped would move the IDs of later ones")));
    }
    let FileColumns { in_files, loaded, .. } =
        FileColumns::of(&session_for(session, &found.files)?, &found).await?;
    let (columns, by_file) = found.with_folder_columns(&loaded)?;
    let stored = Casts::new(Arc::clone(&columns), &found.options)?.schema;
    if Derivation::new(&stored, &found.options)?.is_some() {
        return Ok(Err(LoadsWhole("its periods are derived from other rows")));
    }
    let layouts = layouts(&stored, &found.options)?;

    let footers = futures::stream::iter(found.files.iter().map(group_sizes).collect::<Vec<_>>());
    let sizes: Vec<_> = footers.buffered(16).try_collect().await?;
    let (mut partitions, mut first_row_id) = (Vec::new(), 0);
    for (number, (file, sizes)) in found.files.iter().zip(sizes).enumerate() {
        let values = by_file.iter().map(|values| ScalarValue::try_from_array(values, number));
        let folder_values = values.collect::<Result<Vec<_>>>()?;
        let groups = sizes.iter().copied().enumerate().filter(|(_, size)| size.rows > 0);
        for run in PartitionCutter::cut_all(layouts[0].partition_rows, groups) {
            let (groups, rows) =
                (run.pieces[0]..run.pieces[run.pieces.len() - 1] + 1, run.size.rows);
            if rows > Partition::MAX_ROWS {
                return Ok(Err(LoadsWhole("a row group is larger than a partition can be")));
            }
            partitions.push(RowGroups {
                store: file.store_url.clone(),
                file: file.meta.clone(),
                groups,
                groups_in_file: sizes.len(),
                first_row_id,
                folder_values: folder_values.clone(),
            });
            first_row_id += rows as u64;
        }
    }
    let given = command.options.clone().into_iter().filter(|(key, _)| describes_table(key));
    let options = with_int96_unit(session, given.collect()).into_iter().collect();
    Ok(Ok(ParquetMetadata {
        files: ParquetFiles {
            options,
            in_files,
            columns,
            declared: Arc::clone(command.schema.inner()),
        },
        listing: found.files.into_iter().map(|file| file.meta).collect(),
        layouts,
        partitions,
    }))
}

async fn group_sizes(file: &SourceFile) -> Result<Vec<PartitionSize>> {
    let footer = DFParquetMetadata::new(file.store.as_ref(), &file.meta).fetch_metadata().await?;
    let sizes = footer.row_groups().iter().map(|group| PartitionSize {
        rows: group.num_rows().try_into().unwrap_or(0),
        bytes: group.total_byte_size().try_into().unwrap_or(0),
    });
    Ok(sizes.collect())
}

impl ParquetFiles {
    /// Reads one partition's rows, which `memory` grows to count.
    pub async fn read(
        &self,
        session: &dyn Session,
        partition: &RowGroups,
        memory: &MemoryReservation,
    ) -> Result<Rows> {
        let read = self.read_unchecked(session, partition, memory).await;
        let RowGroups { store, file, .. } = partition;
        if has_changed(&*session.runtime_env().object_store(store)?, file).await? {
            return exec_err!(
                "the file {store}{} is not as the coordinator saw it: if it has just changed, run the query again, \
                 and if not, give every machine the same files at the same paths",
                file.location
            );
        }
        read
    }

    async fn read_unchecked(
        &self,
        session: &dyn Session,
        partition: &RowGroups,
        memory: &MemoryReservation,
    ) -> Result<Rows> {
        let (options, format_options) = split_options(
            &self.options.clone().into_iter().collect::<HashMap<_, _>>(),
            &self.declared,
        )?;
        let format = file_format(session, Format::Parquet, format_options)?;
        let store = session.runtime_env().object_store(&partition.store)?;
        let session = &session_with(session, [(&partition.store, &store)])?;
        let own =
            format.infer_schema(session, &store, std::slice::from_ref(&partition.file)).await?;
        let columns = FileColumns::new(format, Arc::clone(&self.in_files), vec![own]);
        let mut wanted = ParquetAccessPlan::new_none(partition.groups_in_file);
        partition.groups.clone().for_each(|group| wanted.scan(group));
        let file = PartitionedFile::new_from_meta(partition.file.clone()).with_extension(wanted);
        let scan = columns.scan(session, 0, partition.store.clone(), file).await?;

        let casts = Casts::new(Arc::clone(&self.columns), &options)?;
        let open_ends = GreatestEnds::new(&casts.schema, &options)?;
        let (mut stream, mut batches) = (scan.execute(0, session.task_ctx())?, Vec::new());
        let mut counter = BatchCounter::default();
        while let Some(batch) = stream.try_next().await? {
            let mut values = cast_to(&columns.loaded, &batch)?.columns().to_vec();
            for value in &partition.folder_values {
                values.push(value.to_array_of_size(batch.num_rows())?);
            }
            let batch = casts.apply(&RecordBatch::try_new(Arc::clone(&self.columns), values)?)?;
            let batch = open_ends.apply(&batch)?;
            reserve(memory, counter.add(&batch))?;
            batches.push(batch);
        }
        let batch = blocking(move || concat_batches(&casts.schema, &batches)).await?;
        if partition.first_row_id == 0 {
            let mut sample = EndSample::new(batch.schema_ref(), &options)?;
            sample.add(&batch)?;
            sample.warn();
        }
        Ok(Rows::new(batch, partition.first_row_id))
    }
}
