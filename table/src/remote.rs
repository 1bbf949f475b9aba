//! What planning needs to know of rows that may be on other machines.

use std::any::Any;
use std::sync::Arc;

use datafusion_bitemporal_index::{PerAxis, Region};

use crate::AxisMinMax;

/// The size and bounds of a partition.
#[derive(Clone, Copy, Debug)]
pub struct PartitionStats {
    /// How many rows it holds.
    pub rows: usize,
    /// The memory that they hold.
    pub data_bytes: usize,
    /// The first row's ID, and the last's.
    pub ids: [u64; 2],
    /// A region that holds every indexed row.
    pub extent: Region,
    /// The first and last finite times of the rows with no empty period.
    pub times: PerAxis<AxisMinMax>,
    /// Whether an open end is ever written as a time, rather than as NULL.
    pub has_sentinels: PerAxis<bool>,
    /// Whether any row has an empty period.
    pub has_timeless_rows: bool,
}

/// Stands in for the partitions of a table that workers hold.
#[derive(Debug)]
pub struct RemotePartitions {
    /// In order of row ID.
    pub partitions: Vec<PartitionStats>,
    /// How many NULLs each stored column has.
    pub null_counts: Vec<usize>,
    /// Which of the table's application periods the statistics describe.
    pub period: usize,
    /// What the cluster knows of where the rows are.
    pub origin: Arc<dyn Any + Send + Sync>,
}
