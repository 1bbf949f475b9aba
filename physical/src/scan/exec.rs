//! The plan of a table scan.

use std::fmt::{self, Formatter};
use std::ops::Bound;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, UInt32Array, make_comparator};
use arrow::compute::{SortOptions, take};
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, ScalarValue, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_expr_common::physical_expr::fmt_sql;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
};
use datafusion_bitemporal_table::{
    FetchRequest, FetchedPartitions, KeyRange, Partition, Predicate, Projection, Rectangle,
    Snapshot, sorted_places,
};

use super::ScanLookup;
use super::lookup::{Access, KeyValues};
use super::reader::{OutputScan, ScanReader};
use crate::Details;

/// Reads the rows of a table that pass a filter.
///
/// Each partition is pruned by its bounds, looked up in the time index or a key index, or scanned,
/// whichever is expected to read least. Its rows come out in the order of their IDs.
#[derive(Clone, Debug)]
pub struct ScanExec {
    snapshot: Arc<Snapshot>,
    columns: Projection,
    lookup: Option<Arc<ScanLookup>>,
    key_values: Option<KeyValues>,
    limit: Option<usize>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl ScanExec {
    /// A scan with up to `target_partitions` outputs, each of which stops after `limit` rows.
    pub fn new(
        snapshot: Arc<Snapshot>,
        columns: Projection,
        lookup: Option<ScanLookup>,
        limit: Option<usize>,
        target_partitions: usize,
    ) -> Self {
        // With one output, a glance at a table by `LIMIT` shows its first rows.
        let is_glance = limit.is_some() && lookup.as_ref().is_none_or(|lookup| lookup.is_implicit);
        let outputs = match snapshot.remote() {
            _ if is_glance => 1,
            // With several, DataFusion plans partial aggregates, which can join the scan on the workers.
            Some(_) => target_partitions.max(2),
            None => target_partitions.min(snapshot.partition_count()).max(1),
        };
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(columns.schema())),
            Partitioning::UnknownPartitioning(outputs),
            EmissionType::Incremental,
            Boundedness::Bounded,
        )
        .with_scheduling_type(SchedulingType::Cooperative);
        Self {
            snapshot,
            columns,
            lookup: lookup.map(Arc::new),
            key_values: None,
            limit,
            properties: Arc::new(properties),
            metrics: ExecutionPlanMetricsSet::new(),
        }
    }

    /// The same scan of another table with this layout. They share their metrics.
    pub fn over(&self, snapshot: Arc<Snapshot>, outputs: usize) -> Self {
        let properties = PlanProperties::clone(&self.properties)
            .with_partitioning(Partitioning::UnknownPartitioning(outputs));
        Self { snapshot, properties: Arc::new(properties), ..self.clone() }
    }

    /// Whether searching each partition's key index for so many values is quicker than a scan.
    pub fn pays_to_look_up(&self, values: usize) -> bool {
        /// A search costs about as much as scanning this many rows.
        const SEARCH_ROWS: usize = 64;
        let rows = self.snapshot.partition_stats().map(|it| it.rows).max().unwrap_or(0);
        values <= SEARCH_ROWS.max(rows / SEARCH_ROWS)
    }

    /// The same scan, which may leave out the rows whose key `column` is not among `values`. They
    /// share their metrics.
    pub fn with_key_values(&self, column: usize, values: &ArrayRef) -> Result<Self> {
        let (nulls, order) = (values.logical_null_count(), SortOptions::default());
        let mut places = sorted_places(values)?.values()[nulls..].to_vec();
        let compare = make_comparator(values, values, order)?;
        places.dedup_by(|a, b| compare(*a as usize, *b as usize).is_eq());
        let values = take(values, &UInt32Array::from(places), None)?;
        let Some(last) = values.len().checked_sub(1) else { return Ok(self.clone()) };
        let bound = |at| ScalarValue::try_from_array(&values, at).map(Bound::Included);
        let mut lookup = self.lookup().cloned().unwrap_or_default();
        lookup.keys.push(KeyRange { column, low: bound(0)?, high: bound(last)? });
        let key_values = Some(KeyValues { column, values });
        Ok(Self { lookup: Some(Arc::new(lookup)), key_values, ..self.clone() })
    }

    /// The rows that it gives of a resident `partition`, in order.
    pub(crate) fn rows_of(&self, partition: &Partition) -> Result<UInt32Array> {
        let Some(lookup) = &self.lookup else { return Ok((0..partition.rows() as u32).collect()) };
        Ok(match lookup.access(partition, self.key_values.as_ref())? {
            Access::Pruned => Vec::<u32>::new().into(),
            Access::Found(rows) => rows,
            Access::Scan(rows) => {
                let rows = rows.map(|row| row as u32).collect();
                lookup.passing(partition, self.predicate(), rows)?.into()
            }
        })
    }

    /// The table.
    pub fn snapshot(&self) -> &Arc<Snapshot> {
        &self.snapshot
    }

    /// The columns that it gives.
    pub fn columns(&self) -> &Projection {
        &self.columns
    }

    /// How it finds its rows, unless they are all.
    pub fn lookup(&self) -> Option<&ScanLookup> {
        self.lookup.as_deref()
    }

    /// The most rows in each output.
    pub fn limit(&self) -> Option<usize> {
        self.limit
    }

    /// Its rows, in the terms of each range-aggregate index that has exactly those.
    pub(crate) fn rectangles(&self) -> &[Arc<Rectangle>] {
        self.lookup
            .as_ref()
            .filter(|_| self.limit.is_none())
            .map_or(&[], |lookup| &lookup.rectangles)
    }

    fn predicate(&self) -> Option<&Predicate> {
        self.lookup.as_ref()?.predicate.as_ref()
    }

    /// The table's partitions that one output reads. Dealing them out in turn spreads the
    /// neighbours that survive pruning.
    fn partitions(&self, output: usize) -> FetchedPartitions {
        let outputs = self.properties.partitioning.partition_count();
        let columns = self.columns.columns().to_vec();
        let request = match &self.lookup {
            Some(lookup) => {
                lookup.request(self.snapshot.layout(), columns, self.key_values.as_ref())
            }
            None => FetchRequest { columns, ..FetchRequest::default() },
        };
        let own = (output..self.snapshot.partition_count()).step_by(outputs);
        self.snapshot.fetch(own, request, if self.limit.is_some() { 1 } else { 2 })
    }

    /// What `EXPLAIN` shows of it.
    pub fn details(&self) -> Details {
        let mut details = Details::default();
        if self.snapshot.remote().is_none() {
            details.add("partitions", self.snapshot.partition_count());
        }
        details.add_list(
            "projection",
            self.columns.schema().fields().iter().map(|field| field.name()),
        );
        if let Some(predicate) = self.predicate() {
            details.add("filter", fmt_sql(predicate.expr.as_ref()));
        }
        if let Some(lookup) = &self.lookup {
            let indexes = [("time", lookup.region.is_some()), ("key", !lookup.keys.is_empty())];
            details.add_list(
                "indexes",
                indexes.iter().filter(|(_, used)| *used).map(|(name, _)| name),
            );
        }
        if let Some(limit) = self.limit {
            details.add("limit", limit);
        }
        details
    }
}

impl DisplayAs for ScanExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> fmt::Result {
        self.details().write(self.name(), format, f)
    }
}

impl ExecutionPlan for ScanExec {
    fn name(&self) -> &str {
        "BitemporalScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.predicate().map_or(Ok(TreeNodeRecursion::Continue), |predicate| visit(&predicate.expr))
    }

    fn execute(
        &self,
        output: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        self.snapshot.check_is_here()?;
        let scan = OutputScan {
            snapshot: &self.snapshot,
            partitions: self.partitions(output),
            columns: self.columns.clone(),
            lookup: self.lookup.clone(),
            key_values: self.key_values.clone(),
            limit: self.limit,
        };
        let reader = ScanReader::new(scan, output, &context, &self.metrics);
        let batches = futures::stream::try_unfold(reader, |mut reader| async {
            Ok(reader.next_batch().await?.map(|batch| (batch, reader)))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let mut statistics =
            self.snapshot.statistics().project(Some(&self.columns.columns().to_vec()));
        if let Some(output) = args.partition() {
            statistics = statistics.to_inexact();
            let outputs = self.properties.partitioning.partition_count();
            let share = self.snapshot.partition_stats().skip(output).step_by(outputs);
            statistics.num_rows = Precision::Inexact(share.map(|it| it.rows).sum());
        }
        if self.lookup.is_some() {
            // DataFusion assumes the same of a filter that it cannot analyse.
            const SELECTIVITY: f64 = 0.2;
            statistics = statistics.to_inexact();
            statistics.num_rows = statistics.num_rows.with_estimated_selectivity(SELECTIVITY);
            statistics.total_byte_size =
                statistics.total_byte_size.with_estimated_selectivity(SELECTIVITY);
        }
        Ok(Arc::new(statistics.with_fetch(self.limit, 0, 1)?))
    }
}
