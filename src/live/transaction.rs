//! One commit in the making.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::{Result, ScalarValue};
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::{Changes, SnapshotSource};
use datafusion_bitemporal_udtf::constant;
use tokio::sync::OwnedMutexGuard;

use super::{LiveTable, WriteSet};
use crate::Time;
use crate::storage::ViewProgress;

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
    pub(crate) writes: WriteSet,
    _write_lock: OwnedMutexGuard<()>,
}

impl Transaction {
    pub(crate) async fn begin(table: Arc<LiveTable>) -> Result<Self> {
        let write_lock = Arc::clone(&table.write_lock).lock_owned().await;
        let writes = WriteSet::new(table.latest().await?, table.memory.new_empty());
        Ok(Self { table, writes, _write_lock: write_lock })
    }

    /// Adds rows, and returns the IDs that they will have. `batch` has the table's columns but for
    /// the system period and `row_id`, in any order. After an error the transaction is as it was.
    pub fn insert(&mut self, batch: &RecordBatch) -> Result<Range<u64>> {
        self.writes.insert(batch)
    }

    /// Ends the system period of current rows. A row that this transaction inserted is then never
    /// visible. After an error the transaction is as it was. On demand, a row that is not current
    /// fails the commit instead.
    pub fn close(&mut self, row_ids: impl IntoIterator<Item = u64>) -> Result<()> {
        self.writes.close(row_ids)
    }

    /// Commits at the present time, or one tick after the last commit if that is later or the axis
    /// holds integers. Returns the time, or `None` if there was nothing to record or the table has no
    /// system time.
    ///
    /// If another process has written to a stored table meanwhile, the error is a
    /// [`WriteConflict`](crate::WriteConflict). A commit to a stored table may still take effect if
    /// this future is dropped.
    pub async fn commit(self) -> Result<Option<ScalarValue>> {
        let time = self.writes.time(None)?;
        self.finish(time).await
    }

    /// Commits at `time`, which must be later than the last commit and not in the future.
    pub async fn commit_at(self, time: impl Into<Time>) -> Result<Option<ScalarValue>> {
        let zone = self.writes.base().layout().system_period()?.time.zone();
        let time = self.writes.time(Some(&constant("the commit time", &time.into().0, zone)?))?;
        self.finish(time).await
    }

    /// Fails with a conflict if a query has met another process's commit since it began.
    pub(crate) fn check_is_not_overtaken(&self) -> Result<()> {
        self.table.check_is_published(self.writes.base())
    }

    pub(crate) async fn finish(self, time: Option<Tick>) -> Result<Option<ScalarValue>> {
        self.finish_with(time, None).await
    }

    /// Commits the rows together with a view's `progress`. With no rows, that takes no system time.
    pub(crate) async fn finish_with(
        self,
        time: Option<Tick>,
        progress: Option<ViewProgress>,
    ) -> Result<Option<ScalarValue>> {
        if self.writes.is_empty() {
            if progress.is_some() {
                let base = self.writes.base();
                let changes = Changes { commit_state: base.commit_state(), ..Changes::default() };
                self.table.commit(base, changes, progress).await?;
            }
            return Ok(None);
        }
        let (base, changes) = (Arc::clone(self.writes.base()), self.writes.changes(time)?);
        let shown = base.layout().periods.system.as_ref().zip(time).map(|(period, time)| {
            ScalarValue::try_from_array(&period.time.array(vec![time].into())?, 0)
        });
        let shown = shown.transpose()?;
        // The commit counts the rows again.
        drop(self.writes);
        self.table.commit(&base, changes, progress).await?;
        Ok(shown)
    }
}
