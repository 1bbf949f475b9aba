//! What the steps of one incremental refresh share: its tables, and its limits on rows and memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::RecordBatch;
use datafusion::catalog::MemTable;
use datafusion::common::{DFSchemaRef, DataFusionError, Result, exec_datafusion_err, internal_err};
use datafusion::datasource::source_as_provider;
use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::logical_expr::LogicalPlan;
use datafusion_bitemporal_table::{Selection, Snapshot, own_bytes, spawn};
use futures::TryStreamExt;
use futures::future::try_join_all;

use super::dataflow::TableRead;
use super::held_rows::{Delta, HeldRows};
use super::pinned::{PinnedContents, PinnedTable};
use crate::live::ViewState;
use crate::storage::TableReadPosition;
use crate::write::execute_optimized;

/// A row that is looked up, matched and run twice costs about as much as this many in a plain scan.
const TABLE_ROW_COST: usize = 32;
/// It costs about as much as this many rows of the view, all of which a recomputation compares.
const VIEW_ROW_COST: usize = 8;
/// Fewer rows than this take less time than planning does.
const FEW_ROWS: usize = 1 << 12;

pub(super) struct Propagation<'a> {
    pub view: &'a ViewState,
    /// The view's rows before the refresh.
    pub own_rows: &'a Snapshot,
    pub tables: &'a [PinnedTable],
    /// The same tables at the last refresh.
    pub earlier: &'a [TableReadPosition],
    pub state: Arc<SessionState>,
    /// How many more rows can be read before recomputing would be quicker.
    room: AtomicUsize,
    rows_read: AtomicUsize,
    memory: MemoryReservation,
}

pub(super) fn too_many_rows() -> DataFusionError {
    exec_datafusion_err!("the changes reach so many rows that recomputing is quicker")
}

impl<'a> Propagation<'a> {
    pub fn new(
        view: &'a ViewState,
        own_rows: &'a Snapshot,
        tables: &'a [PinnedTable],
        earlier: &'a [TableReadPosition],
        state: &SessionState,
    ) -> Self {
        let table_rows: usize = tables.iter().map(PinnedTable::rows).sum();
        let room = table_rows / TABLE_ROW_COST + own_rows.current_row_count() / VIEW_ROW_COST;
        let memory =
            MemoryConsumer::new("BitemporalRefresh").register(&state.runtime_env().memory_pool);
        // The rows are few, and the two signs already run side by side.
        let mut state = state.clone();
        state.config_mut().options_mut().execution.target_partitions = 1;
        let (room, rows_read) = (room.max(FEW_ROWS).into(), 0.into());
        Self { view, own_rows, tables, earlier, state: Arc::new(state), room, rows_read, memory }
    }

    pub fn room(&self) -> usize {
        self.room.load(Relaxed)
    }

    /// How many rows it has read of the tables.
    pub fn rows_read(&self) -> usize {
        self.rows_read.load(Relaxed)
    }

    /// Counts work that costs as much as looking up so many `rows`.
    pub fn spend(&self, rows: usize) -> Result<()> {
        let left = self.room.fetch_update(Relaxed, Relaxed, |room| room.checked_sub(rows));
        left.map(drop).map_err(|_| too_many_rows())
    }

    pub fn snapshot(&self, read: &TableRead) -> Result<&'a Arc<Snapshot>> {
        match &self.tables[read.place].contents {
            PinnedContents::Ours { snapshot, .. } => Ok(snapshot),
            _ => internal_err!("a table of ours was not pinned"),
        }
    }

    pub fn keep(&self, schema: &DFSchemaRef, batches: Vec<RecordBatch>) -> Result<HeldRows> {
        self.memory.try_grow(batches.iter().flat_map(RecordBatch::columns).map(own_bytes).sum())?;
        HeldRows::new(schema, batches)
    }

    /// The selected rows of `table`, which is that of `read` by any of its periods. `None` if they are over `most`.
    pub async fn select_up_to(
        &self,
        table: &Snapshot,
        read: &TableRead,
        schema: &DFSchemaRef,
        selection: Selection,
        most: usize,
    ) -> Result<Option<HeldRows>> {
        let Some(batches) = table.select(selection, &read.columns, most).await? else {
            return Ok(None);
        };
        let rows = self.keep(schema, batches)?;
        self.rows_read.fetch_add(rows.len(), Relaxed);
        self.spend(rows.len()).map(|()| Some(rows))
    }

    pub async fn select(
        &self,
        read: &TableRead,
        schema: &DFSchemaRef,
        selection: Selection,
    ) -> Result<HeldRows> {
        let rows = self.select_up_to(self.snapshot(read)?, read, schema, selection, self.room());
        rows.await?.ok_or_else(too_many_rows)
    }

    /// Runs `plans`, whose rows together are those of `schema`.
    pub async fn hold(&self, schema: &DFSchemaRef, plans: Vec<LogicalPlan>) -> Result<HeldRows> {
        let each = plans.into_iter().map(|plan| async move {
            if let Some(batches) = already_held(&plan).await {
                return HeldRows::new(schema, batches);
            }
            let (state, memory) = (Arc::clone(&self.state), self.memory.new_empty());
            let batches = spawn(async move {
                let (mut rows, mut batches) = (execute_optimized(&plan, &state).await?, Vec::new());
                while let Some(batch) = rows.try_next().await? {
                    memory.try_grow(batch.columns().iter().map(own_bytes).sum())?;
                    batches.push(batch);
                }
                Ok(batches)
            });
            self.keep(schema, batches.await?)
        });
        let each = try_join_all(each.collect::<Vec<_>>()).await?;
        HeldRows::new(schema, each.into_iter().flat_map(|rows| rows.batches))
    }

    /// Runs both signs.
    pub async fn hold_delta(
        &self,
        schema: &DFSchemaRef,
        delta: Delta<Vec<LogicalPlan>>,
    ) -> Result<Delta<HeldRows>> {
        let (inserted, deleted) = futures::try_join!(
            self.hold(schema, delta.inserted),
            self.hold(schema, delta.deleted)
        )?;
        Ok(Delta { inserted, deleted })
    }
}

/// The batches that `plan` gives, if it is a whole scan of some in memory.
async fn already_held(plan: &LogicalPlan) -> Option<Vec<RecordBatch>> {
    let LogicalPlan::TableScan(scan) = plan else { return None };
    let provider = source_as_provider(&scan.source).ok().filter(|_| scan.projection.is_none())?;
    let [batches] = provider.downcast_ref::<MemTable>()?.batches.as_slice() else { return None };
    Some(batches.read().await.clone())
}
