//! What Rust programs can do with a versioned table.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::prelude::SessionContext;
use datafusion_bitemporal_udtf::constant;

use super::BitemporalTable;
use crate::live::{LiveTable, ViewState};
use crate::on_demand::TableCache;
use crate::storage::{CompactionScope, Definition, Log};
use crate::{Time, Transaction};

/// These need a Tokio runtime, and a table that can be written: one that `CREATE TABLE` made with no
/// query or `WITH SYSTEM VERSIONING`, or one built with
/// [`system_versioning`](crate::BitemporalTableBuilder::system_versioning).
impl BitemporalTable {
    /// Starts a transaction, once this table's other writes have finished. Queries do not wait for it.
    pub async fn begin(&self) -> Result<Transaction> {
        let table = self.writable()?;
        table.check_is_no_view()?;
        Transaction::begin(Arc::clone(table)).await
    }

    /// Writes the table to the empty folder `location`, and returns one whose commits go there too.
    /// `self` stays as it was, in memory, and counts against its pool until it is dropped.
    ///
    /// ```
    /// use datafusion::arrow::{array::record_batch, datatypes as arrow_schema};
    /// use datafusion::prelude::SessionContext;
    /// use datafusion_bitemporal::BitemporalTable;
    ///
    /// # #[tokio::main]
    /// # async fn main() -> datafusion::error::Result<()> {
    /// # let folder = tempfile::tempdir()?;
    /// # let location = folder.path().to_str().unwrap();
    /// let (ctx, batch) = (SessionContext::new(), record_batch!(("id", Int64, [1, 2]))?);
    /// let table = BitemporalTable::builder(batch.schema()).system_versioning(true).build([batch])?;
    /// let table = table.store(&ctx, location).await?;
    /// table.compact().await?;
    ///
    /// let again = BitemporalTable::open(&ctx, location).await?;
    /// assert_eq!(ctx.read_table(std::sync::Arc::new(again))?.count().await?, 2);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn store(&self, ctx: &SessionContext, location: &str) -> Result<Self> {
        self.clone().into_stored(ctx, location).await
    }

    pub(crate) async fn into_stored(self, ctx: &SessionContext, location: &str) -> Result<Self> {
        let (session, live) = (ctx.state(), self.writable()?);
        // A refresh must not come between the rows and the progress that goes with them.
        let (snapshot, progress) = match live.view() {
            Some(_) => {
                let paused = Transaction::begin(Arc::clone(live)).await?;
                (Arc::clone(paused.writes.base()), Some(live.view_progress().await?))
            }
            None => (self.source.latest().await?, None),
        };
        if snapshot.is_on_demand() {
            return plan_err!(
                "a table on demand is stored already: copy its folder, or open it eagerly to store it elsewhere"
            );
        }
        let definition = self.stored_form();
        // The rows are about to be counted again.
        drop(self);
        let log = Log::at(&session, location)?;
        let table =
            LiveTable::create(&session, log, definition, snapshot, progress, memory(&session))
                .await?;
        Ok(Self::live(table))
    }

    /// Reads and indexes the stored table at `location`. Its queries see what other processes commit.
    pub async fn open(ctx: &SessionContext, location: &str) -> Result<Self> {
        Self::open_in(&ctx.state(), location, false).await
    }

    /// Opens the stored table at `location` by reading its log alone. Each query fetches the partitions
    /// and columns that it needs, and those stay cached while the memory limit has room.
    pub async fn open_on_demand(ctx: &SessionContext, location: &str) -> Result<Self> {
        Self::open_in(&ctx.state(), location, true).await
    }

    /// Removes for good the rows whose system period ended at `time` or earlier, and counts them.
    ///
    /// ```
    /// # use datafusion::arrow::{array::record_batch, datatypes as arrow_schema};
    /// # use datafusion::prelude::*;
    /// # use datafusion_bitemporal::*;
    /// # #[tokio::main]
    /// # async fn main() -> datafusion::error::Result<()> {
    /// # let ctx = SessionContext::new();
    /// let rows = record_batch!(("from", Int64, [1, 3]), ("to", Int64, [Some(3), None]))?;
    /// let builder = BitemporalTable::builder(rows.schema()).system_time("from", "to");
    /// let table = builder.system_versioning(true).build([rows])?;
    /// assert_eq!(table.delete_history(3).await?, 1);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn delete_history(&self, time: impl Into<Time>) -> Result<u64> {
        let (table, snapshot) = (self.writable()?, self.source.snapshot());
        let axis = &snapshot.layout().system_period()?.time;
        let time =
            axis.bound_of("the time", &constant("the time", &time.into().0, axis.zone())?)?;
        table.delete_history(time).await
    }

    /// Rewrites a stored table as a few large Parquet files that hold every row's system end.
    /// Commits compact as much as quick opening needs, so this is for other tools that read the files.
    pub async fn compact(&self) -> Result<()> {
        self.writable()?.compact(CompactionScope::Whole).await
    }

    pub(crate) async fn open_in(
        session: &dyn Session,
        location: &str,
        on_demand: bool,
    ) -> Result<Self> {
        let cache = on_demand.then(|| TableCache::new(session, None)).transpose()?;
        LiveTable::open(session, Log::at(session, location)?, memory(session), cache)
            .await
            .map(Self::live)
    }

    pub(crate) fn stored_form(&self) -> Definition {
        let texts = self.live.as_ref().map(|live| live.defaults.texts()).unwrap_or_default();
        let (table, indexes) = (self.source.snapshot(), self.source.range_indexes().all());
        let mut definition = Definition::of(&table.layouts(), texts);
        definition.view = self.view().map(|view| view.statement.clone());
        definition.with_range_indexes(&indexes, table.layout())
    }

    pub(crate) fn view(&self) -> Option<&ViewState> {
        self.live.as_ref()?.view()
    }

    pub(crate) fn writable(&self) -> Result<&Arc<LiveTable>> {
        if self.is_on_cluster() {
            return plan_err!(
                "a table on a cluster cannot be written: open it in a session with no workers"
            );
        }
        self.live.as_ref().ok_or_else(|| {
            plan_datafusion_err!(
                "a loaded history cannot be changed: make a table from it with CREATE TABLE .. WITH SYSTEM VERSIONING AS SELECT .., or build it with system_versioning(true)"
            )
        })
    }
}

fn memory(session: &dyn Session) -> MemoryReservation {
    MemoryConsumer::new("BitemporalTable").register(&session.runtime_env().memory_pool)
}

pub(crate) fn state_of(session: &dyn Session) -> Result<&SessionState> {
    let state = session.as_any().downcast_ref();
    state.ok_or_else(|| {
        plan_datafusion_err!("a versioned table needs DataFusion's own SessionState")
    })
}
