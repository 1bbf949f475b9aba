//! `COPY .. STORED AS BITEMPORAL`: Parquet files of equal size, with little overlap in time.

mod sink;
mod units;

use std::collections::HashMap;
use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::{GetExt, Result, Statistics, plan_datafusion_err, plan_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::file_format::{FileFormat, FileFormatFactory};
use datafusion::datasource::physical_plan::{FileScanConfig, FileSinkConfig, FileSource};
use datafusion::datasource::sink::DataSinkExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::physical_expr::expressions::{Column, cast};
use datafusion::physical_expr::{LexOrdering, LexRequirement, PhysicalSortExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion_bitemporal_table::with_wide_keys;
use object_store::{ObjectMeta, ObjectStore};

use crate::load::{TableOptions, find_column, partition_rows};
use crate::storage::map_types;
use sink::PartitionSink;
pub(crate) use units::with_original_units;

const NAME: &str = "bitemporal";

/// The format that `COPY` writes. Its files are read as ordinary Parquet.
#[derive(Debug, Default)]
pub(crate) struct PartitionedFormat {
    parquet: ParquetFormat,
    options: TableOptions,
}

impl GetExt for PartitionedFormat {
    fn get_ext(&self) -> String {
        NAME.to_owned()
    }
}

impl FileFormatFactory for PartitionedFormat {
    fn create(
        &self,
        session: &dyn Session,
        given: &HashMap<String, String>,
    ) -> Result<Arc<dyn FileFormat>> {
        use datafusion::common::config::ExtensionOptions;
        crate::load::check_prefixes(session, given)?;
        let mut options = TableOptions::default();
        for (key, value) in given {
            match key.split_once('.') {
                Some((NAME, "system_time" | "application_time" | "partition_rows")) => {
                    options.set(key, value)?
                }
                Some((NAME | "format", _)) => {
                    return plan_err!(
                        "COPY .. STORED AS BITEMPORAL has no option {key}: after 'bitemporal.' it has system_time, \
                         application_time and partition_rows"
                    );
                }
                _ => {}
            }
        }
        Ok(Arc::new(Self { options, ..Default::default() }))
    }

    fn default(&self) -> Arc<dyn FileFormat> {
        Arc::new(<Self as Default>::default())
    }
}

impl PartitionedFormat {
    /// The order of the rows. Sorting by the end first keeps open periods together, so that they
    /// stretch no other file's bounds.
    fn order(&self, schema: &SchemaRef) -> Result<LexOrdering> {
        let periods = [&self.options.periods.system, &self.options.periods.application];
        let names =
            periods.into_iter().flatten().flat_map(|period| period.names().into_iter().rev());
        let key = |name| {
            let column = find_column(schema, "the period", name)?;
            let column = Arc::new(Column::new(schema.field(column).name(), column));
            Ok(PhysicalSortExpr::new(column, SortOptions::default().nulls_last()))
        };
        LexOrdering::new(names.flatten().map(key).collect::<Result<Vec<_>>>()?).ok_or_else(|| {
            plan_datafusion_err!(
                "COPY .. STORED AS BITEMPORAL needs the period to partition by, as in \
                 OPTIONS ('bitemporal.system_time' 'sys_from,sys_to')"
            )
        })
    }
}

/// Widens the keys of dictionaries, since the sort brings together batches that could outgrow narrow
/// ones.
fn widen_keys(input: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let schema = input.schema();
    let wide = map_types(&schema, with_wide_keys);
    if wide == *schema {
        return Ok(input);
    }
    let columns = wide.fields().iter().enumerate().map(|(place, field)| {
        let column = Arc::new(Column::new(field.name(), place));
        Ok((cast(column, &schema, field.data_type().clone())?, field.name().clone()))
    });
    Ok(Arc::new(ProjectionExec::try_new(columns.collect::<Result<Vec<_>>>()?, input)?))
}

#[async_trait]
impl FileFormat for PartitionedFormat {
    async fn create_writer_physical_plan(
        &self,
        input: Arc<dyn ExecutionPlan>,
        session: &dyn Session,
        config: FileSinkConfig,
        _: Option<LexRequirement>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if !config.table_partition_cols.is_empty() {
            return plan_err!("STORED AS BITEMPORAL partitions by time: leave out PARTITIONED BY");
        }
        let input = widen_keys(input)?;
        let order = self.order(&input.schema())?;
        let sink = PartitionSink::new(
            session,
            &config.original_url,
            input.schema(),
            partition_rows(&self.options)?,
        )?;
        Ok(Arc::new(DataSinkExec::new(input, Arc::new(sink), Some(order.into()))))
    }

    fn get_ext(&self) -> String {
        FileFormat::get_ext(&self.parquet)
    }

    fn get_ext_with_compression(&self, compression: &FileCompressionType) -> Result<String> {
        self.parquet.get_ext_with_compression(compression)
    }

    fn compression_type(&self) -> Option<FileCompressionType> {
        None
    }

    async fn infer_schema(
        &self,
        session: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        files: &[ObjectMeta],
    ) -> Result<SchemaRef> {
        self.parquet.infer_schema(session, store, files).await
    }

    async fn infer_stats(
        &self,
        session: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        schema: SchemaRef,
        file: &ObjectMeta,
    ) -> Result<Statistics> {
        self.parquet.infer_stats(session, store, schema, file).await
    }

    async fn create_physical_plan(
        &self,
        session: &dyn Session,
        config: FileScanConfig,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.parquet.create_physical_plan(session, config).await
    }

    fn file_source(&self, schema: TableSchema) -> Arc<dyn FileSource> {
        self.parquet.file_source(schema)
    }
}
