//! What opening a table on demand reads: listings, footers and commit logs, and no rows.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::CreateExternalTable;
use object_store::ObjectMeta;

use super::table_partitions::{Files, LoadSpec, PartitionSource, TablePartitions, hash};
use crate::load::{LoadsWhole, ParquetMetadata, list_files, parquet_metadata};
use crate::location::parse_location;
use crate::storage::StoredMetadata;

/// A table's files at one moment.
#[derive(Debug)]
pub struct TableMetadata {
    /// Its partitions.
    pub parts: Arc<TablePartitions>,
    seen: FileVersions,
}

/// What to compare to tell whether a table's files have changed.
#[derive(Debug)]
enum FileVersions {
    Listing(Vec<ObjectMeta>),
    Log(Box<StoredMetadata>),
}

impl TableMetadata {
    /// The stored table at `location`.
    pub async fn of_stored(session: &dyn Session, location: &str) -> Result<Self> {
        Self::of_log(StoredMetadata::open(session, location).await?)
    }

    /// The files that `command` names, if they can be loaded in parts.
    pub async fn of_files(
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Result<Self, LoadsWhole>> {
        let ParquetMetadata { files, layouts, listing, partitions } =
            match parquet_metadata(session, command).await? {
                Ok(metadata) => metadata,
                Err(reason) => return Ok(Err(reason)),
            };
        let locations =
            command.locations.iter().map(|it| parse_location(it)).collect::<Result<Vec<_>>>()?;
        let table =
            hash((locations, &files.options, &files.in_files, &files.columns, &files.declared));
        let spec = Arc::new(LoadSpec { table, layouts, files: Files::Parquet(Arc::new(files)) });
        let all = partitions.into_iter().map(PartitionSource::RowGroups).collect();
        Ok(Ok(Self {
            parts: Arc::new(TablePartitions { spec, all }),
            seen: FileVersions::Listing(listing),
        }))
    }

    fn of_log(metadata: StoredMetadata) -> Result<Self> {
        let parts = TablePartitions::of_stored(metadata.layouts.clone(), metadata.files()?);
        Ok(Self { parts: Arc::new(parts), seen: FileVersions::Log(Box::new(metadata)) })
    }

    /// The files now, if they have changed.
    pub async fn newer(
        &self,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Option<Self>> {
        match &self.seen {
            FileVersions::Log(metadata) => {
                return metadata.newer().await?.map(Self::of_log).transpose();
            }
            FileVersions::Listing(files) if list_files(session, command).await? == *files => {
                return Ok(None);
            }
            FileVersions::Listing(_) => {}
        }
        let columns = |metadata: &Self| Arc::clone(&metadata.parts.spec.layouts[0].stored);
        match Self::of_files(session, command).await? {
            Ok(now) if columns(&now) == columns(self) => Ok(Some(now)),
            _ => exec_err!(
                "the files of {} no longer have the columns or format that they had: create the table again",
                command.name
            ),
        }
    }
}
