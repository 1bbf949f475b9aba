//! Writes hashed rows to a temporary file, from which any bucket can be read back alone.

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::{Int64Type, SchemaRef};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::{DiskManager, SpillFile, TaskContext};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, SpillMetrics};
use datafusion_bitemporal_index::Period;
use datafusion_bitemporal_table::{Projection, compact};

use super::key_partition::{HashedBatch, KeyPartition};

/// Slices of a bucket are joined until they have this many rows.
const BATCH_ROWS: usize = 1 << 15;

/// Where an operator spills, and what counts that.
#[derive(Clone)]
pub(super) struct SpillDisk {
    pub manager: Arc<DiskManager>,
    pub metrics: SpillMetrics,
}

impl SpillDisk {
    /// `None` if the session allows no temporary files.
    pub fn of(context: &TaskContext, metrics: &ExecutionPlanMetricsSet) -> Option<Self> {
        let manager = Arc::clone(&context.runtime_env().disk_manager);
        manager
            .tmp_files_enabled()
            .then(|| Self { manager, metrics: SpillMetrics::new(metrics, 0) })
    }
}

/// A file with an Arrow stream for each batch, in order of bucket.
pub(super) struct SpilledRun {
    file: Arc<dyn SpillFile>,
    schema: SchemaRef,
    batches: Vec<SpilledBatch>,
}

pub(super) struct SpilledBatch {
    bucket: usize,
    pub rows: usize,
    /// Where it is in the file.
    pub bytes: Range<u64>,
}

/// The rows' columns, and then the start and end of each period.
fn to_bytes(rows: KeyPartition) -> Result<Vec<u8>> {
    let ticks = rows.periods.iter().flat_map(|all| {
        [|it: &Period| it.from, |it: &Period| it.to]
            .map(|side| Arc::new(Int64Array::from_iter_values(all.iter().map(side))) as ArrayRef)
    });
    let columns = rows.batch.columns().iter().cloned().chain(ticks).map(|values| ("", values));
    let batch = compact(&RecordBatch::try_from_iter(columns)?)?;
    let mut writer = StreamWriter::try_new(Vec::new(), batch.schema_ref())?;
    writer.write(&batch)?;
    Ok(writer.into_inner()?)
}

impl SpilledRun {
    /// Writes `hashed`, which is not empty.
    pub fn write(hashed: &[HashedBatch], disk: &SpillDisk) -> Result<Self> {
        let (schema, axes) = (hashed[0].batch.schema(), hashed[0].periods.len());
        let file = disk.manager.create_tmp_file("a temporal operator")?;
        let (mut out, mut batches, mut end) = (file.open_writer()?, Vec::new(), 0);
        for bucket in 0..hashed[0].starts.len() - 1 {
            let mut slices =
                hashed.iter().filter_map(|it| it.slice(&(bucket..bucket + 1))).peekable();
            while slices.peek().is_some() {
                let (mut pieces, mut rows) = (Vec::new(), 0);
                while let Some(slice) = slices.next_if(|_| rows < BATCH_ROWS) {
                    rows += slice.batch.num_rows();
                    pieces.push(slice);
                }
                let bytes = to_bytes(KeyPartition::concat(&schema, axes, pieces)?)?;
                out.write_all(&bytes)?;
                batches.push(SpilledBatch { bucket, rows, bytes: end..end + bytes.len() as u64 });
                end += bytes.len() as u64;
            }
        }
        out.finish()?;
        disk.metrics.spill_file_count.add(1);
        disk.metrics.spilled_bytes.add(end as usize);
        disk.metrics.spilled_rows.add(batches.iter().map(|it| it.rows).sum());
        Ok(Self { file, schema, batches })
    }

    pub fn batches_in(&self, buckets: &Range<usize>) -> &[SpilledBatch] {
        let [start, end] = [buckets.start, buckets.end]
            .map(|at| self.batches.partition_point(|it| it.bucket < at));
        &self.batches[start..end]
    }

    /// The rows of one batch. Their keys are left to be worked out.
    pub fn read(&self, batch: &SpilledBatch) -> Result<KeyPartition> {
        let no_path = || {
            exec_datafusion_err!(
                "a temporal operator spills only to local files: raise the memory limit"
            )
        };
        let mut file = File::open(self.file.path().ok_or_else(no_path)?)?;
        file.seek(SeekFrom::Start(batch.bytes.start))?;
        let mut reader = StreamReader::try_new(
            BufReader::new(file.take(batch.bytes.end - batch.bytes.start)),
            None,
        )?;
        let all = reader
            .next()
            .ok_or_else(|| exec_datafusion_err!("a temporary file has been cut short"))??;
        let width = self.schema.fields().len();
        let periods = all.columns()[width..].chunks_exact(2).map(|sides| {
            let [starts, ends] =
                [0, 1].map(|side| sides[side].as_primitive::<Int64Type>().values());
            starts.iter().zip(ends).map(|(&from, &to)| Period { from, to }).collect()
        });
        let columns = Projection::new(&self.schema, (0..width).collect())?;
        let batch = columns.batch(all.num_rows(), |at| Ok(Arc::clone(all.column(at))))?;
        Ok(KeyPartition { batch, keys: Vec::new(), periods: periods.collect() })
    }
}
