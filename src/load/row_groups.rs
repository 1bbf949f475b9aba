//! Parquet files as runs of row groups, each of which loads apart from the rest.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{Result, ScalarValue};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::CreateExternalTable;
use datafusion::parquet::file::metadata::RowGroupMetaData;
use datafusion_bitemporal_table::{
    Layout, Partition, PartitionCutter, PartitionMetadata, PartitionSize,
};
use futures::{StreamExt, TryStreamExt};
use object_store::ObjectMeta;

use super::casts::Casts;
use super::columnar::{FileColumns, session_for, with_int96_unit};
use super::derive::Derivation;
use super::footer_stats::{FooterStats, digest};
use super::layout::layouts;
use super::listing::find;
use super::source_file::{Format, SourceFile};
use super::table_files::{TableFiles, describes_table, is_about_loading};
use crate::storage::cached_footer;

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
    /// A hash of what the footer says of them, which tells a file from another of its size and time.
    pub digest: u64,
    /// Their size, IDs and bounds.
    pub metadata: PartitionMetadata,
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
    } else if found.options.is_debezium {
        return Ok(Err(LoadsWhole("its periods are derived from other rows")));
    }
    let session = &session_for(session, &found.files)?;
    let in_files = FileColumns::of(session, &found).await?;
    let (columns, by_file) = found.with_folder_columns(&in_files.loaded)?;
    let casts = Casts::new(Arc::clone(&columns), &found.options)?;
    if Derivation::new(&casts.schema, &found.options)?.is_some() {
        return Ok(Err(LoadsWhole("its periods are derived from other rows")));
    }
    let layouts = layouts(&casts.schema, &found.options)?;

    let footers =
        found.files.iter().map(|file| cached_footer(session, file.store.as_ref(), &file.meta));
    let mut footers = futures::stream::iter(footers.collect::<Vec<_>>()).buffered(16);
    let (mut partitions, mut first_row_id) = (Vec::new(), 0);
    for (number, file) in found.files.iter().enumerate() {
        let Some(footer) = footers.try_next().await? else { break };
        let values = by_file.iter().map(|values| ScalarValue::try_from_array(values, number));
        let folder_values = values.collect::<Result<Vec<_>>>()?;
        let stats = FooterStats {
            footer: &footer,
            own: in_files.of_file(number),
            casts: &casts,
            folder_values: &folder_values,
        };
        let sizes = footer.row_groups().iter().map(size_of_group).enumerate();
        for run in
            PartitionCutter::cut_all(layouts[0].partition_rows, sizes.filter(|(_, it)| it.rows > 0))
        {
            let (groups, PartitionSize { rows, bytes }) =
                (run.pieces[0]..run.pieces[run.pieces.len() - 1] + 1, run.size);
            if rows > Partition::MAX_ROWS {
                return Ok(Err(LoadsWhole("a row group is larger than a partition can be")));
            }
            let metadata = PartitionMetadata {
                rows,
                // Dictionaries and runs make the encoded size too low.
                bytes: bytes.max(rows * columns.fields().len() * size_of::<u64>()),
                ids: first_row_id..first_row_id + rows as u64,
                extents: layouts.iter().map(|layout| stats.extent(layout, &groups)).collect(),
                key_bounds: layouts[0]
                    .ordered_keys()
                    .filter_map(|key| stats.bounds(key, &groups))
                    .collect(),
            };
            first_row_id = metadata.ids.end;
            partitions.push(RowGroups {
                store: file.store_url.clone(),
                file: file.meta.clone(),
                digest: digest(&footer.row_groups()[groups.clone()]),
                groups,
                groups_in_file: footer.num_row_groups(),
                metadata,
                folder_values: folder_values.clone(),
            });
        }
    }
    drop(footers);
    let given = command
        .options
        .clone()
        .into_iter()
        .filter(|(key, _)| describes_table(key) && !is_about_loading(key));
    let options = with_int96_unit(session, given.collect()).into_iter().collect();
    Ok(Ok(ParquetMetadata {
        files: ParquetFiles {
            options,
            in_files: in_files.in_files,
            columns,
            declared: Arc::clone(command.schema.inner()),
        },
        listing: found.files.into_iter().map(|file| file.meta).collect(),
        layouts,
        partitions,
    }))
}

fn size_of_group(group: &RowGroupMetaData) -> PartitionSize {
    PartitionSize {
        rows: group.num_rows().try_into().unwrap_or(0),
        bytes: group.total_byte_size().try_into().unwrap_or(0),
    }
}
