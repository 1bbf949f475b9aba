//! Reads some columns of one partition of a table's Parquet files.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::{self, Debug, Formatter};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::ArrayRef;
use async_trait::async_trait;
use datafusion::common::{Result, exec_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::ParquetAccessPlan;
use datafusion::execution::SessionState;
use datafusion_bitemporal_table::{IndexFile, Layout, PartitionReader, concat_batches, with_only};
use futures::TryStreamExt;

use super::casts::Casts;
use super::columnar::{FileColumns, cast_to, file_format, session_with};
use super::end_sample::EndSample;
use super::open_ends::GreatestEnds;
use super::source_file::{Format, has_changed};
use super::table_files::split_options;
use super::{ParquetFiles, RowGroups, TableOptions};
use crate::storage::Folder;

/// What the readers of all of a table's partitions share.
pub(crate) struct ParquetTable {
    session: SessionState,
    pub files: Arc<ParquetFiles>,
    layouts: Vec<Arc<Layout>>,
    options: TableOptions,
    format_options: HashMap<String, String>,
    casts: Casts,
    open_ends: GreatestEnds,
    index_folder: Option<Arc<Folder>>,
    has_sampled_ends: AtomicBool,
}

impl Debug for ParquetTable {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.debug_struct("ParquetTable").field("files", &self.files).finish_non_exhaustive()
    }
}

impl ParquetTable {
    pub fn new(
        session: &SessionState,
        files: &Arc<ParquetFiles>,
        layouts: &[Arc<Layout>],
        index_folder: Option<Arc<Folder>>,
    ) -> Result<Self> {
        let (options, format_options) =
            split_options(&files.options.clone().into_iter().collect(), &files.declared)?;
        let casts = Casts::new(Arc::clone(&files.columns), &options)?;
        Ok(Self {
            session: session.clone(),
            files: Arc::clone(files),
            layouts: layouts.to_vec(),
            open_ends: GreatestEnds::new(&casts.schema, &options)?,
            options,
            format_options,
            casts,
            index_folder,
            has_sampled_ends: false.into(),
        })
    }

    pub fn reader(self: &Arc<Self>, groups: &RowGroups) -> Box<dyn PartitionReader> {
        Box::new(RowGroupReader { table: Arc::clone(self), groups: groups.clone() })
    }
}

#[derive(Debug)]
struct RowGroupReader {
    table: Arc<ParquetTable>,
    groups: RowGroups,
}

impl RowGroupReader {
    /// The values of `columns`, all of which are in the file, before any cast.
    async fn read(&self, columns: Vec<usize>) -> Result<Vec<ArrayRef>> {
        let ParquetTable { session, files, format_options, .. } = self.table.as_ref();
        let RowGroups { store: url, file, groups, groups_in_file, metadata, .. } = &self.groups;
        let format = file_format(session, Format::Parquet, format_options.clone())?;
        let store = session.runtime_env().object_store(url)?;
        let mut session = session_with(session, [(url, &store)])?;
        // One batch for each row group leaves little or nothing to copy afterwards.
        session
            .config_mut()
            .options_mut()
            .set("datafusion.execution.batch_size", &metadata.rows.to_string())?;
        let own = format.infer_schema(&session, &store, std::slice::from_ref(file)).await?;
        let in_file = FileColumns::new(format, Arc::clone(&files.in_files), vec![own]);
        let mut wanted = ParquetAccessPlan::new_none(*groups_in_file);
        groups.clone().for_each(|group| wanted.scan(group));
        let piece = PartitionedFile::new_from_meta(file.clone()).with_extension(wanted);
        let schema = Arc::new(in_file.loaded.project(&columns)?);
        let scan = in_file.scan(&session, 0, url.clone(), piece, Some(columns)).await?;
        let batches: Vec<_> = scan.execute(0, session.task_ctx())?.try_collect().await?;
        let batches =
            batches.iter().map(|batch| cast_to(&schema, batch)).collect::<Result<Vec<_>>>()?;
        let batch = concat_batches(&schema, &batches)?;
        if batch.num_rows() != metadata.rows {
            return exec_err!(
                "the file {url}{} lacks rows that its footer counts: write it again",
                file.location
            );
        }
        Ok(batch.columns().to_vec())
    }

    async fn check_is_unchanged(&self) -> Result<()> {
        let RowGroups { store, file, .. } = &self.groups;
        if has_changed(&*self.table.session.runtime_env().object_store(store)?, file).await? {
            return exec_err!(
                "the file {store}{} is not as it was when the query began: if it has just changed, run the query again, \
                 and on a cluster, give every machine the same files at the same paths",
                file.location
            );
        }
        Ok(())
    }
}

#[async_trait]
impl PartitionReader for RowGroupReader {
    async fn columns(&self, columns: &[usize]) -> Result<Vec<ArrayRef>> {
        let (table, RowGroups { metadata, folder_values, file, store, .. }) =
            (&self.table, &self.groups);
        let mut needed: BTreeSet<_> =
            columns.iter().copied().chain(table.open_ends.starts_for(columns)).collect();
        let samples_ends = metadata.ids.start == 0
            && table
                .layouts
                .iter()
                .flat_map(|it| it.period_columns())
                .all(|it| needed.contains(&it))
            && !table.has_sampled_ends.swap(true, Ordering::Relaxed);
        needed.extend(table.layouts[0].key.iter().filter(|_| samples_ends));

        let in_files = table.files.in_files.fields().len();
        let stored: Vec<_> = needed.range(..in_files).copied().collect();
        let read = if stored.is_empty() { Ok(Vec::new()) } else { self.read(stored).await };
        self.check_is_unchanged().await?;
        let read = read.map_err(|error| {
            error.context(format!("the file {store}{} cannot be read", file.location))
        })?;
        let constants = needed
            .range(in_files..)
            .map(|at| folder_values[at - in_files].to_array_of_size(metadata.rows));
        let given = needed.iter().zip(read.into_iter().map(Ok).chain(constants));
        let cast =
            given.map(|(&column, values)| Ok((column, table.casts.column(column, &values?)?)));
        let cast = cast.collect::<Result<BTreeMap<_, _>>>()?;
        let batch =
            with_only(&table.casts.schema, metadata.rows, |column| cast.get(&column).cloned())?;
        let batch = table.open_ends.apply(&batch)?;
        if samples_ends {
            let mut sample = EndSample::new(&table.casts.schema, &table.options)?;
            sample.add(&batch)?;
            sample.warn();
        }
        Ok(batch.project(columns)?.columns().to_vec())
    }

    fn index_file(&self, period: usize) -> Option<IndexFile> {
        let RowGroups { store, file, groups, digest, folder_values, .. } = &self.groups;
        let (folder, layout) = (self.table.index_folder.as_ref()?, &self.table.layouts[period]);
        let Layout { periods, key, history, stored, .. } = layout.as_ref();
        let columns: Vec<_> =
            layout.period_columns().chain(key.iter().copied()).map(|at| stored.field(at)).collect();
        let columns: Vec<_> = columns.iter().map(|it| (it.name(), it.data_type())).collect();
        // A file that changes keeps the name of its index, so that the new one replaces the stale one.
        let name = format!(
            "{store}{} {} {:?} {periods:?} {columns:?}",
            file.location, groups.start, self.table.files.options
        );
        let version = (
            file.size,
            file.last_modified,
            &file.e_tag,
            groups.end,
            digest,
            folder_values,
            key,
            history,
        );
        let mut hasher = DefaultHasher::new();
        name.hash(&mut hasher);
        Some(
            folder.index_file(
                &format!("{:016x}.bisw", hasher.finish()),
                format!("{name} {version:?}"),
            ),
        )
    }
}
