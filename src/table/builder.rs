//! Makes a table in Rust.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::{MemoryPool, UnboundedMemoryPool};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::prelude::DataFrame;
use futures::{StreamExt, TryStreamExt};

use crate::load::{Loader, PeriodOption, TableOptions, UniqueOption};
use crate::{BitemporalTable, Length, OpenEndValue, Time, Versions};

/// Says which columns hold a table's periods, and then loads its rows.
///
/// A period is `[from, to)`, in integers, dates or timestamps. An end is open when it is NULL, its
/// type's maximum, or on or after 9999-12-31. Rows may come in any order.
///
/// ```
/// use datafusion::arrow::{array::record_batch, datatypes as arrow_schema};
/// use datafusion_bitemporal::BitemporalTable;
///
/// let batch = record_batch!(("id", Int32, [7]), ("since", Int32, [1]), ("until", Int32, [5]))?;
/// let table = BitemporalTable::builder(batch.schema())
///     .application_time("since", "until")
///     .key(["id"])
///     .build([batch])?;
/// # Ok::<(), datafusion::error::DataFusionError>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct BitemporalTableBuilder {
    schema: SchemaRef,
    options: TableOptions,
    without_overlaps: bool,
    first_named_period: Option<String>,
    pool: Option<Arc<dyn MemoryPool>>,
}

impl BitemporalTableBuilder {
    pub(crate) fn new(schema: SchemaRef, options: TableOptions) -> Self {
        Self { schema, options, without_overlaps: false, first_named_period: None, pool: None }
    }

    /// The columns that say when each row was recorded, and when it was superseded.
    pub fn system_time(mut self, from: impl Into<String>, to: impl Into<String>) -> Self {
        self.options.periods.system = Some(PeriodOption::Both { from: from.into(), to: to.into() });
        self
    }

    /// The columns that say when each row's fact began and ceased to be true.
    pub fn application_time(mut self, from: impl Into<String>, to: impl Into<String>) -> Self {
        self.options.periods.application =
            Some(PeriodOption::Both { from: from.into(), to: to.into() });
        self
    }

    /// The column that says when each row was recorded. The end is derived as [`Self::versions`]
    /// says, in a new column with `_end` added to this name.
    pub fn system_time_from(mut self, from: impl Into<String>) -> Self {
        self.options.periods.system = Some(PeriodOption::From(from.into()));
        self
    }

    /// What rows with no system end are. By default they are [`Versions::Changes`].
    pub fn versions(mut self, versions: Versions) -> Self {
        self.options.versions = Some(versions);
        self
    }

    /// The column that says what each event of a change log does, such as `c`, `u` or `d`. It needs
    /// [`Self::system_time_from`]. A delete ends its key's version, and identical events count once.
    pub fn operation(mut self, column: impl Into<String>) -> Self {
        self.options.operation = Some(column.into());
        self
    }

    /// The columns that order a change log's events with one key and system time. The last wins.
    pub fn sequence(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.options.sequence = columns.into_iter().map(Into::into).collect();
        self
    }

    /// With `true`, the rows are Debezium's messages. Those give the system time, the
    /// [`Self::operation`] and the [`Self::sequence`], so only a [`Self::key`] is needed.
    pub fn debezium_envelope(mut self, is_debezium: bool) -> Self {
        self.options.is_debezium = is_debezium;
        self
    }

    /// The column that says when each row's fact began. It lasts for [`Self::application_length`], or
    /// else until the key's next one as that was known at each system time, which may split rows.
    pub fn application_time_from(mut self, from: impl Into<String>) -> Self {
        self.options.periods.application = Some(PeriodOption::From(from.into()));
        self
    }

    /// The column that says when each row's fact ended. It needs [`Self::application_length`].
    pub fn application_time_to(mut self, to: impl Into<String>) -> Self {
        self.options.periods.application = Some(PeriodOption::To(to.into()));
        self
    }

    /// The length of every application period, where only one of its columns is given.
    pub fn application_length(mut self, length: impl Into<Length>) -> Self {
        self.options.application_length = Some(length.into().0);
        self
    }

    /// An application period that a window can choose by `name`. The default one is
    /// [`Self::application_time`], or else the first of these.
    pub fn period(
        mut self,
        name: impl Into<String>,
        from: impl Into<String>,
        to: impl Into<String>,
    ) -> Self {
        let name = name.into();
        self.first_named_period.get_or_insert_with(|| name.clone());
        self.options.further.insert(name, PeriodOption::Both { from: from.into(), to: to.into() });
        self
    }

    /// With `true`, an application end is the last day or tick that its period covers.
    pub fn inclusive_application_end(mut self, inclusive: bool) -> Self {
        self.options.inclusive_end.application = Some(inclusive);
        self
    }

    /// With `true`, a system end is the last day or tick on which its row was current.
    pub fn inclusive_system_end(mut self, inclusive: bool) -> Self {
        self.options.inclusive_end.system = Some(inclusive);
        self
    }

    /// Ends at or past this time are open too.
    pub fn open_end(mut self, time: impl Into<Time>) -> Self {
        self.options.open_end = Some(time.into().0);
        self
    }

    /// What the end columns hold where a period is open. A versioned table cannot have
    /// [`OpenEndValue::Max`].
    pub fn open_end_value(mut self, value: OpenEndValue) -> Self {
        self.options.open_end_value = Some(value);
        self
    }

    /// How period columns of numbers or strings spell their times: a strftime pattern such as
    /// `%Y%m%d`, or `excel`, `excel_1904`, `epoch_days`, `epoch_s`, `epoch_ms`, `epoch_us` or `epoch_ns`.
    pub fn date_format(mut self, format: impl Into<String>) -> Self {
        self.options.date_format = Some(format.into());
        self
    }

    /// The zone of calendar arithmetic, and of period columns that name none.
    pub fn time_zone(mut self, zone: impl Into<String>) -> Self {
        self.options.time_zone = Some(zone.into());
        self
    }

    /// With `true`, a row with a NULL start or a reversed period is left out, and a warning is
    /// logged with the count. Otherwise it fails the load.
    pub fn skip_invalid(mut self, skip: bool) -> Self {
        self.options.skip_invalid = skip;
        self
    }

    /// The columns that identify an entity. Each gets an index for look-ups and ranges.
    pub fn key(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.options.key = columns.into_iter().map(Into::into).collect();
        self
    }

    /// With `true`, no two current rows with one [`Self::key`] may overlap in application time.
    /// A load or a commit that would break this fails.
    pub fn without_overlaps(mut self, enforce: bool) -> Self {
        self.without_overlaps = enforce;
        self
    }

    /// With `true`, the table can be written, and a query of its plain name sees the current rows.
    /// Unless it has a system period, it gains `sys_from` and `sys_to`, and its first rows are
    /// recorded now.
    pub fn system_versioning(mut self, versioned: bool) -> Self {
        self.options.versioned = versioned;
        self
    }

    /// With `false`, only current rows are indexed. The index is smaller, and a window over the
    /// past is an error.
    pub fn history(mut self, history: bool) -> Self {
        self.options.current_only = !history;
        self
    }

    /// The fewest system-time events between two checkpoints of a bucket. More makes the index
    /// smaller and a first window slower. The default is 1,024.
    pub fn checkpoint_interval(mut self, events: usize) -> Self {
        self.options.checkpoint_interval = Some(events);
        self
    }

    /// The most rows in a partition. The default is 1,048,576.
    pub fn partition_rows(mut self, rows: usize) -> Self {
        self.options.partition_rows = Some(rows);
        self
    }

    /// The pool that the table counts against, while it loads and afterwards. By default that is
    /// the session's for a [`DataFrame`], and otherwise none.
    pub fn memory_pool(mut self, pool: Arc<dyn MemoryPool>) -> Self {
        self.pool = Some(pool);
        self
    }

    /// Indexes `batches` on all cores, and blocks until that is done.
    pub fn build(self, batches: impl IntoIterator<Item = RecordBatch>) -> Result<BitemporalTable> {
        let is_writable = self.options.is_writable();
        BitemporalTable::loaded(self.loader()?.load(batches)?, is_writable)
    }

    /// Indexes the batches of `stream` as they arrive.
    pub async fn build_from_stream(
        self,
        stream: SendableRecordBatchStream,
    ) -> Result<BitemporalTable> {
        let is_writable = self.options.is_writable();
        BitemporalTable::loaded(self.loader()?.load_stream(stream).await?, is_writable)
    }

    /// Runs `frame` and indexes its result. It runs without repartitioning, so that the same input
    /// gets the same row IDs.
    pub async fn build_from_dataframe(mut self, frame: DataFrame) -> Result<BitemporalTable> {
        let (mut state, plan) = frame.into_parts();
        self.pool.get_or_insert_with(|| Arc::clone(&state.runtime_env().memory_pool));
        let (is_writable, loader) = (self.options.is_writable(), self.loader()?);
        state.config_mut().options_mut().execution.target_partitions = 1;
        let (plan, context) = (state.create_physical_plan(&plan).await?, state.task_ctx());
        let outputs = futures::stream::iter(0..plan.output_partitioning().partition_count());
        let streams = outputs.map(move |output| plan.execute(output, Arc::clone(&context)));
        BitemporalTable::loaded(loader.load_stream(streams.try_flatten()).await?, is_writable)
    }

    fn loader(mut self) -> Result<Loader> {
        if let (None, Some(name)) = (&self.options.periods.application, self.first_named_period) {
            self.options.periods.application = self.options.further.remove(&name);
            self.options.application_name = Some(name);
        }
        if self.without_overlaps {
            let period = Some(self.options.first_period_name().to_owned());
            self.options.unique.push(UniqueOption { columns: self.options.key.clone(), period });
        }
        self.options.read_open_end()?;
        let pool = self.pool.unwrap_or_else(|| Arc::new(UnboundedMemoryPool::default()));
        Loader::new(self.schema, &self.options, &pool)
    }
}
