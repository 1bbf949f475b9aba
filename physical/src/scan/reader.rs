//! The batches of one output partition of a scan.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{BatchCoalescer, filter_record_batch};
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryLimit, MemoryReservation};
use datafusion::execution::{TaskContext, memory_pool::MemoryConsumer};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, Count, ExecutionPlanMetricsSet, MetricBuilder,
};
use datafusion_bitemporal_table::{
    FetchedPartitions, Partition, Projection, Snapshot, has_narrow_keys,
};
use futures::stream::Fuse;
use futures::{StreamExt, TryStreamExt};

use super::ScanLookup;
use super::lookup::{Access, KeyValues};
use crate::fetch_metrics::FetchMetrics;

/// What one output partition reads.
pub(super) struct OutputScan<'a> {
    pub snapshot: &'a Snapshot,
    pub partitions: FetchedPartitions,
    pub columns: Projection,
    pub lookup: Option<Arc<ScanLookup>>,
    pub key_values: Option<KeyValues>,
    pub limit: Option<usize>,
}

pub(super) struct ScanReader {
    partitions: Fuse<FetchedPartitions>,
    current: Option<PartitionCursor>,
    columns: Projection,
    lookup: Option<Arc<ScanLookup>>,
    key_values: Option<KeyValues>,
    batch_size: usize,
    /// Operators count the whole buffer behind a slice, so under a limit they get copies.
    copies: bool,
    /// Joins the few rows that a scan may keep of each batch.
    kept: BatchCoalescer,
    remaining: usize,
    memory: MemoryReservation,
    metrics: ScanMetrics,
}

struct PartitionCursor {
    partition: Arc<Partition>,
    /// The rows that an index has found. `unread` then counts among these.
    found: Option<UInt32Array>,
    unread: Range<usize>,
}

struct ScanMetrics {
    baseline: BaselineMetrics,
    pruned: Count,
    looked_up: Count,
    scanned: Count,
    fetches: FetchMetrics,
}

impl ScanReader {
    pub fn new(
        scan: OutputScan<'_>,
        output: usize,
        context: &TaskContext,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Self {
        let OutputScan { snapshot, partitions, columns, lookup, key_values, limit } = scan;
        let counter = |name: &'static str| MetricBuilder::new(metrics).counter(name, output);
        let batch_size = context.session_config().batch_size();
        // Two partitions' dictionaries could outgrow narrow keys, so such batches stay apart.
        let schema = Arc::clone(columns.schema());
        let is_narrow = schema.fields().iter().any(|it| has_narrow_keys(it.data_type()));
        Self {
            partitions: partitions.fuse(),
            current: None,
            columns,
            lookup,
            key_values,
            batch_size,
            copies: matches!(context.memory_pool().memory_limit(), MemoryLimit::Finite(_)),
            kept: BatchCoalescer::new(schema, batch_size)
                .with_biggest_coalesce_batch_size(Some(if is_narrow { 0 } else { batch_size / 2 })),
            remaining: limit.unwrap_or(usize::MAX),
            memory: MemoryConsumer::new(format!("BitemporalScanExec[{output}]"))
                .register(context.memory_pool()),
            metrics: ScanMetrics {
                baseline: BaselineMetrics::new(metrics, output),
                pruned: counter("partitions_pruned"),
                looked_up: counter("partitions_looked_up"),
                scanned: counter("partitions_scanned"),
                fetches: FetchMetrics::new(snapshot, metrics, output),
            },
        }
    }

    pub async fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        while self.remaining > 0 {
            if let Some(batch) = self.kept.next_completed_batch() {
                let batch = batch.slice(0, batch.num_rows().min(self.remaining));
                self.remaining -= batch.num_rows();
                datafusion::physical_plan::metrics::RecordOutput::record_output(
                    &batch,
                    &self.metrics.baseline,
                );
                return Ok(Some(batch));
            }
            // The partition that has been read goes before the next one comes.
            self.current.take_if(|cursor| cursor.unread.is_empty());
            let next =
                if self.current.is_none() { self.partitions.try_next().await? } else { None };
            let is_done = self.current.is_none() && next.is_none();
            let compute_time = self.metrics.baseline.elapsed_compute().clone();
            let timer = compute_time.timer();
            match next {
                Some(Some(partition)) => self.current = Some(self.open(partition)?),
                Some(None) => self.metrics.pruned.add(1),
                None => self.read_some()?,
            }
            timer.done();
            if is_done && self.kept.is_empty() {
                break;
            }
            if is_done || self.kept.get_buffered_rows() >= self.remaining {
                self.kept.finish_buffered_batch()?;
            }
            tokio::task::consume_budget().await;
        }
        Ok(None)
    }

    /// Reads one batch's worth of the current partition.
    fn read_some(&mut self) -> Result<()> {
        let Some(cursor) = &mut self.current else { return Ok(()) };
        let rows =
            cursor.unread.start..cursor.unread.end.min(cursor.unread.start + self.batch_size);
        cursor.unread.start = rows.end;
        let partition = &cursor.partition;
        if let Some(found) = &cursor.found {
            self.kept
                .push_batch(partition.take(&self.columns, &found.slice(rows.start, rows.len()))?)?;
            return Ok(());
        }
        let is_current = self.lookup.as_ref().is_some_and(|lookup| lookup.is_current);
        let slice = |column| match is_current {
            true => Ok(partition.stored_slice(column, rows.clone())),
            false => partition.slice(column, rows.clone()),
        };
        let mask = match self.lookup.as_ref().and_then(|it| Some((it, it.predicate.as_ref()?))) {
            None => None,
            Some((lookup, predicate)) => match predicate.test(rows.len(), slice) {
                Ok(mask) if is_current => Some(partition.without_closed(mask, &rows)),
                // Testing closed rows too is quicker than picking out the others, unless one fails.
                Err(_) if is_current => {
                    let all = (rows.start as u32..rows.end as u32).collect();
                    let found = lookup.passing(partition, Some(predicate), all)?;
                    self.kept.push_batch(partition.take(&self.columns, &found.into())?)?;
                    return Ok(());
                }
                outcome => Some(outcome?),
            },
        };
        if mask.as_ref().is_some_and(|mask| mask.true_count() == 0) {
            return Ok(());
        }
        let batch = match self.copies {
            true => {
                partition.take(&self.columns, &(rows.start as u32..rows.end as u32).collect())?
            }
            false => self.columns.batch(rows.len(), slice)?,
        };
        self.kept.push_batch(match mask {
            Some(mask) => filter_record_batch(&batch, &mask)?,
            None => batch,
        })?;
        Ok(())
    }

    fn open(&self, partition: Arc<Partition>) -> Result<PartitionCursor> {
        let access = match &self.lookup {
            Some(lookup) => lookup.access(&partition, self.key_values.as_ref())?,
            None => Access::Scan(0..partition.rows()),
        };
        let (counter, unread, found) = match access {
            Access::Pruned => (&self.metrics.pruned, 0..0, None),
            Access::Found(rows) => (&self.metrics.looked_up, 0..rows.len(), Some(rows)),
            Access::Scan(rows) => (&self.metrics.scanned, rows, None),
        };
        counter.add(1);
        self.metrics.fetches.count(&partition);
        self.memory.try_resize(found.as_ref().map_or(0, |rows| size_of_val(&**rows.values())))?;
        Ok(PartitionCursor { partition, found, unread })
    }
}
