//! Where queries get their snapshots.

use std::any::Any;
use std::fmt::Debug;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;
use datafusion_bitemporal_index::Tick;

use crate::{RangeIndexes, Snapshot};

/// A table over time.
#[async_trait]
pub trait SnapshotSource: Any + Debug + Send + Sync {
    /// Whether commits close its rows, so that its plain name stands for the current ones.
    fn is_versioned(&self) -> bool;

    /// Whether two of its snapshots can differ.
    fn can_change(&self) -> bool {
        !self.snapshot().is_resident()
    }

    /// Its range-aggregate indexes.
    fn range_indexes(&self) -> &RangeIndexes;

    /// The table as this process last saw it.
    fn snapshot(&self) -> Arc<Snapshot>;

    /// The table for a query to read, with every commit that any process has acknowledged.
    async fn latest(&self) -> Result<Arc<Snapshot>>;

    /// Takes in the columns that other processes have given it, before a statement is planned.
    async fn refresh(&self) -> Result<()> {
        Ok(())
    }

    /// Waits until the table has a commit later than `time`.
    async fn later_than(&self, time: Option<Tick>) -> Result<Arc<Snapshot>>;
}
