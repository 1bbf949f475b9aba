//! Counts how a plan got the partitions of a table on demand.

use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder};
use datafusion_bitemporal_table::{Partition, Snapshot};

#[derive(Clone, Debug, Default)]
pub(crate) struct FetchMetrics {
    loaded: Count,
    reused: Count,
}

impl FetchMetrics {
    /// Counters that `metrics` shows, if `table` is on demand.
    pub fn new(table: &Snapshot, metrics: &ExecutionPlanMetricsSet, output: usize) -> Self {
        let counter = |name: &'static str| MetricBuilder::new(metrics).counter(name, output);
        match table.is_on_demand() {
            true => {
                Self { loaded: counter("partitions_loaded"), reused: counter("partitions_reused") }
            }
            false => Self::default(),
        }
    }

    pub fn count(&self, partition: &Partition) {
        if partition.was_read() == Some(false) { &self.reused } else { &self.loaded }.add(1);
    }
}
