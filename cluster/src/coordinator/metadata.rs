//! What the coordinator reads of a table: listings, footers and commit logs, and no rows.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::CreateExternalTable;
use datafusion_bitemporal::internal::{
    LoadsWhole, ParquetMetadata, StoredMetadata, list_files, parse_location, stored_location,
    survey,
};
use object_store::ObjectMeta;

use crate::parts::{Files, LoadSpec, PartitionSource, TablePartitions};

/// A table's files at one moment.
#[derive(Debug)]
pub(super) struct TableMetadata {
    pub parts: Arc<TablePartitions>,
    seen: FileVersions,
}

/// What tells whether they have changed.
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
            match survey(session, command).await? {
                Ok(survey) => survey,
                Err(reason) => return Ok(Err(reason)),
            };
        let locations =
            command.locations.iter().map(|it| parse_location(it)).collect::<Result<Vec<_>>>()?;
        let table =
            hash((locations, &files.options, &files.in_files, &files.columns, &files.declared));
        let recipe = Arc::new(LoadSpec { table, layouts, files: Files::Parquet(Arc::new(files)) });
        let all = partitions.into_iter().map(PartitionSource::RowGroups).collect();
        Ok(Ok(Self {
            parts: Arc::new(TablePartitions { recipe, all }),
            seen: FileVersions::Listing(listing),
        }))
    }

    fn of_stored(survey: StoredMetadata) -> Self {
        let (commit, layouts) = (survey.commit(), survey.layouts.clone());
        let recipe =
            LoadSpec { table: hash(commit.url()), layouts, files: Files::Stored(Arc::new(commit)) };
        let all = survey.partitions().into_iter().map(PartitionSource::RowFile).collect();
        Self {
            parts: Arc::new(TablePartitions { recipe: Arc::new(recipe), all }),
            seen: FileVersions::Log(Box::new(survey)),
        }
    }

    /// The files now, if they have changed.
    pub async fn newer(
        &self,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Option<Self>> {
        match &self.seen {
            FileVersions::Log(survey) => return Ok(survey.newer().await?.map(Self::of_stored)),
            FileVersions::Listing(files) if list_files(session, command).await? == *files => {
                return Ok(None);
            }
            FileVersions::Listing(_) => {}
        }
        let columns = |survey: &Self| Arc::clone(&survey.parts.recipe.layouts[0].stored);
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
