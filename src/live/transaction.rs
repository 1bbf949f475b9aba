//! One commit in the making.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Int64Array, RecordBatch};
use datafusion::common::{Result, ScalarValue, exec_err};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::{
    BatchCounter, Changes, CommitState, RowEnd, Rows, Snapshot, SnapshotSource,
};
use datafusion_bitemporal_udtf::constant;
use tokio::sync::OwnedMutexGuard;

use super::{LiveTable, commit_time, conform};
use crate::Time;
use crate::memory::reserve;

/// Inserts and closes that take effect together, at one system time, or not at all.
///
/// Until it is committed or dropped, this process's other writes to the table wait. So a query made
/// meanwhile gives the row IDs to close, and the same task must not start a second write.
///
/// ```
/// use datafusion::arrow::{array::record_batch, datatypes as arrow_schema};
/// use datafusion_bitemporal::BitemporalTable;
///
/// # #[tokio::main]
/// # async fn main() -> datafusion::error::Result<()> {
/// let first = record_batch!(("balance", Int64, [50]))?;
/// let table = BitemporalTable::builder(first.schema()).system_versioning(true).build([])?;
///
/// let mut transaction = table.begin().await?;
/// let ids = transaction.insert(&first)?;
/// transaction.commit_at("2024-01-01").await?;
///
/// let mut correction = table.begin().await?;
/// correction.close(ids)?;
/// correction.insert(&record_batch!(("balance", Int64, [40]))?)?;
/// correction.commit().await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "nothing is written until it is committed"]
pub struct Transaction {
    table: Arc<LiveTable>,
    base: Arc<Snapshot>,
    inserts: Vec<Rows>,
    closes: BTreeSet<u64>,
    next_row_id: u64,
    memory: MemoryReservation,
    counter: BatchCounter,
    _turn: OwnedMutexGuard<()>,
}

impl Transaction {
    pub(crate) async fn begin(table: Arc<LiveTable>) -> Result<Self> {
        let write_lock = Arc::clone(&table.write_lock).lock_owned().await;
        let base = table.latest().await?;
        Ok(Self {
            next_row_id: base.commit_state().next_row_id,
            memory: table.memory.new_empty(),
            counter: BatchCounter::default(),
            inserts: Vec::new(),
            closes: BTreeSet::new(),
            table,
            base,
            _turn: write_lock,
        })
    }

    /// Adds rows, and returns the IDs that they will have. `batch` has the table's columns but for
    /// the system period and `row_id`, in any order. After an error the transaction is as it was.
    pub fn insert(&mut self, batch: &RecordBatch) -> Result<Range<u64>> {
        let (batch, first) = (conform(&self.base, batch)?, self.next_row_id);
        reserve(&self.memory, self.counter.add(&batch))?;
        self.next_row_id += batch.num_rows() as u64;
        self.inserts.extend(Some(Rows::new(batch, first)).filter(|rows| !rows.is_empty()));
        Ok(first..self.next_row_id)
    }

    /// Ends the system period of current rows. A row that this transaction inserted is then never
    /// visible. After an error the transaction is as it was. On demand, a row that is not current
    /// fails the commit instead.
    pub fn close(&mut self, row_ids: impl IntoIterator<Item = u64>) -> Result<()> {
        let mut ids: Vec<_> = row_ids.into_iter().collect();
        ids.sort_unstable();
        let repeated = ids.windows(2).find(|pair| pair[0] == pair[1]).map(|pair| &pair[0]);
        if let Some(id) = repeated.or_else(|| ids.iter().find(|id| self.closes.contains(id))) {
            return exec_err!("the row with row_id {id} is closed twice: close it once");
        }
        let own = self.base.commit_state().next_row_id..self.next_row_id;
        let others: Vec<_> = ids.iter().copied().filter(|id| !own.contains(id)).collect();
        if self.base.is_resident() {
            self.base.check_current(&others)?;
        }
        match self.closes.is_empty() {
            true => self.closes = ids.into_iter().collect(),
            false => self.closes.extend(ids),
        }
        Ok(())
    }

    /// Commits at the present time, or one tick after the last commit if that is later or the axis
    /// holds integers. Returns the time, or `None` if there was nothing to record.
    ///
    /// If another process has written to a stored table meanwhile, the error is a
    /// [`WriteConflict`](crate::WriteConflict). A commit to a stored table may still take effect if
    /// this future is dropped.
    pub async fn commit(self) -> Result<Option<ScalarValue>> {
        let time = self.time(None)?;
        self.finish(time).await
    }

    /// Commits at `time`, which must be later than the last commit and not in the future.
    pub async fn commit_at(self, time: impl Into<Time>) -> Result<Option<ScalarValue>> {
        let zone = self.base.layout().system_period()?.time.zone();
        let time = self.time(Some(&constant("the commit time", &time.into().0, zone)?))?;
        self.finish(time).await
    }

    /// The table that it changes.
    pub(crate) fn base(&self) -> &Arc<Snapshot> {
        &self.base
    }

    /// Fails with a conflict if a query has met another process's commit since it began.
    pub(crate) fn check_is_not_overtaken(&self) -> Result<()> {
        self.table.check_is_published(&self.base)
    }

    pub(crate) fn time(&self, asked: Option<&ScalarValue>) -> Result<Tick> {
        let period = self.base.layout().system_period()?;
        let axis = period.time.clone().with_open_end(period.types[1].open_from());
        commit_time(&axis, self.base.commit_state().last_commit, asked)
    }

    pub(crate) async fn finish(self, time: Tick) -> Result<Option<ScalarValue>> {
        if self.inserts.is_empty() && self.closes.is_empty() {
            return Ok(None);
        }
        let (period, before) = (self.base.layout().system_period()?, self.base.commit_state());
        let stamped = |rows: &Rows| {
            let [from, to] = period.columns.map(|column| Arc::clone(rows.batch.column(column)));
            let from = period.with_starts(from, &Int64Array::from_value(time, rows.len()))?;
            let closed = self.closes.range(rows.id(0)..=rows.id(rows.len() - 1));
            let to = period.with_ends_at(to, closed.map(|&id| (rows.before(id), time)))?;
            rows.with_column(period.columns[0], from)?.with_column(period.columns[1], to)
        };
        let changes = Changes {
            ends: self
                .closes
                .range(..before.next_row_id)
                .map(|&row_id| RowEnd { row_id, time })
                .collect(),
            rows: self.inserts.iter().map(stamped).collect::<Result<_>>()?,
            commit_state: CommitState {
                next_row_id: self.next_row_id,
                last_commit: Some(time),
                ..before
            },
        };
        let shown = ScalarValue::try_from_array(&period.time.array(vec![time].into())?, 0)?;
        self.memory.free();
        self.table.commit(&self.base, changes).await?;
        Ok(Some(shown))
    }
}
