//! Finds a table's files, and reads them in order.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::datasource::file_format::{
    FileFormat, FileFormatFactory, arrow::ArrowFormatFactory, csv::CsvFormatFactory,
    json::JsonFormatFactory, parquet::ParquetFormatFactory,
};
use datafusion::datasource::listing::{ListingTableUrl, PartitionedFile};
use datafusion::datasource::physical_plan::FileScanConfigBuilder;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::CreateExternalTable;
use datafusion::physical_plan::stream::RecordBatchReceiverStream;
use futures::{Stream, StreamExt, TryStreamExt};
use object_store::ObjectMeta;

/// A Parquet file is read in pieces of this size, several at once.
const PIECE_BYTES: u64 = 16 << 20;
/// How many batches a piece may read before its turn.
const READ_AHEAD: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Csv,
    Json,
    Parquet,
    Arrow,
}

impl Kind {
    fn of(file: &ObjectMeta) -> Option<Self> {
        let name = file.location.filename()?.to_lowercase();
        name.rsplit('.').take(2).find_map(|extension| match extension {
            "csv" | "tsv" => Some(Self::Csv),
            "json" | "ndjson" | "jsonl" => Some(Self::Json),
            "parquet" => Some(Self::Parquet),
            "arrow" | "feather" | "ipc" => Some(Self::Arrow),
            _ => None,
        })
    }

    fn factory(self) -> Box<dyn FileFormatFactory> {
        match self {
            Self::Csv => Box::new(CsvFormatFactory::new()),
            Self::Json => Box::new(JsonFormatFactory::new()),
            Self::Parquet => Box::new(ParquetFormatFactory::new()),
            Self::Arrow => Box::new(ArrowFormatFactory::new()),
        }
    }
}

pub(super) struct Files {
    store: ObjectStoreUrl,
    files: Vec<ObjectMeta>,
    kind: Kind,
    format: Arc<dyn FileFormat>,
    schema: SchemaRef,
}

impl Files {
    pub async fn find(session: &dyn Session, command: &CreateExternalTable) -> Result<Self> {
        let [location] = command.locations.as_slice() else {
            return plan_err!("give one LOCATION: a file, folder or glob");
        };
        let url = ListingTableUrl::parse(location)?;
        let store = session.runtime_env().object_store(&url)?;
        let mut files: Vec<_> =
            url.list_all_files(session, store.as_ref(), "").await?.try_collect().await?;
        files.retain(|file| Kind::of(file).is_some());
        files.sort_by(|a, b| a.location.cmp(&b.location));
        let kind = files.first().and_then(Kind::of);
        let kind = kind.ok_or_else(|| {
            plan_datafusion_err!("there is no CSV, Parquet, NDJSON or Arrow file at '{location}'")
        })?;
        if let Some(other) = files.iter().find(|file| Kind::of(file) != Some(kind)) {
            return plan_err!(
                "'{}' and '{}' have different formats: choose one with a glob",
                files[0].location,
                other.location
            );
        }
        let options = command.options.iter().filter(|(key, _)| key.starts_with("format."));
        let options: HashMap<_, _> =
            options.map(|(key, value)| (key.clone(), value.clone())).collect();
        let format = kind.factory().create(session, &options)?;
        let schema = match command.schema.fields().is_empty() {
            true => format.infer_schema(session, &store, &files).await?,
            false => Arc::clone(command.schema.inner()),
        };
        Ok(Self { store: url.object_store(), files, kind, format, schema })
    }

    pub fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    pub async fn read(
        self,
        session: &dyn Session,
    ) -> Result<impl Stream<Item = Result<RecordBatch>> + use<>> {
        let mut plans = Vec::new();
        for file in &self.files {
            let whole = PartitionedFile::new_from_meta(file.clone());
            let pieces: Vec<_> = match self.kind {
                Kind::Parquet => {
                    let starts = (0..file.size).step_by(PIECE_BYTES as usize);
                    starts
                        .map(|start| {
                            whole.clone().with_range(start as i64, (start + PIECE_BYTES) as i64)
                        })
                        .collect()
                }
                _ => vec![whole],
            };
            for piece in pieces {
                let scan = FileScanConfigBuilder::new(
                    self.store.clone(),
                    self.format.file_source(self.schema().into()),
                );
                plans.push(
                    self.format
                        .create_physical_plan(session, scan.with_file(piece).build())
                        .await?,
                );
            }
        }
        let context = session.task_ctx();
        let started = futures::stream::iter(plans).map(move |plan| {
            let mut reader = RecordBatchReceiverStream::builder(plan.schema(), READ_AHEAD);
            let (sender, context) = (reader.tx(), Arc::clone(&context));
            reader.spawn(async move {
                let mut batches = plan.execute(0, context)?;
                while let Some(batch) = batches.next().await {
                    if sender.send(batch).await.is_err() {
                        break;
                    }
                }
                Ok(())
            });
            std::future::ready(reader.build())
        });
        Ok(started.buffered(session.config().target_partitions()).flatten())
    }
}
