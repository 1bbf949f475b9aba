//! What the coordinator reads of a table: listings, footers and commit logs, and no rows.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::CreateExternalTable;
use datafusion_bitemporal::internal::{
    LoadsWhole, ParquetMetadata, StoredMetadata, list_files, parquet_metadata, parse_location,
    stored_location,
};
use object_store::ObjectMeta;

use crate::table_partitions::{Files, LoadSpec, PartitionSource, TablePartitions};

/// A table's files at one moment.
#[derive(Debug)]
pub(super) struct TableMetadata {
    pub parts: Arc<TablePartitions>,
    seen: FileVersions,
}

/// What to compare to tell whether a table's files have changed.
#[derive(Debug)]
enum FileVersions {
    Listing(Vec<ObjectMeta>),
    Log(Box<StoredMetadata>),
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

impl TableMetadata {
    pub async fn new(
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Result<Self, LoadsWhole>> {
        if let Some(location) = stored_location(session, command).await? {
            return Ok(Ok(Self::of_stored(StoredMetadata::open(session, location).await?)));
        }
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

    fn of_stored(metadata: StoredMetadata) -> Self {
        let (commit, layouts) = (metadata.commit(), metadata.layouts.clone());
        let spec =
            LoadSpec { table: hash(commit.url()), layouts, files: Files::Stored(Arc::new(commit)) };
        let all = metadata.partitions().into_iter().map(PartitionSource::RowFile).collect();
        Self {
            parts: Arc::new(TablePartitions { spec: Arc::new(spec), all }),
            seen: FileVersions::Log(Box::new(metadata)),
        }
    }

    /// The files now, if they have changed.
    pub async fn newer(
        &self,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Option<Self>> {
        match &self.seen {
            FileVersions::Log(metadata) => return Ok(metadata.newer().await?.map(Self::of_stored)),
            FileVersions::Listing(files) if list_files(session, command).await? == *files => {
                return Ok(None);
            }
            FileVersions::Listing(_) => {}
        }
        let columns = |metadata: &Self| Arc::clone(&metadata.parts.spec.layouts[0].stored);
        match Self::new(session, command).await? {
            Ok(now)
                if columns(&now) == columns(self)
                    && matches!(now.seen, FileVersions::Listing(_)) =>
            {
                Ok(Some(now))
            }
            _ => exec_err!(
                "the files of {} no longer have the columns or format that they had: create the table again",
                command.name
            ),
        }
    }
}
