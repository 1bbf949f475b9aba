//! Works through an operator's units, and streams their results.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_plan::metrics::Time;
use datafusion_bitemporal_table::{blocking, free_memory, spawn};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::PreparedRows;
use super::spill::SpillDisk;
use super::units::{HashedInputs, Unit};

pub(super) struct DividedWork {
    inputs: HashedInputs,
    /// Each output takes every so many of these.
    units: Vec<Vec<Unit>>,
    outputs: usize,
    /// How many units an output may prepare at once.
    at_once: usize,
    memory: MemoryReservation,
}

impl DividedWork {
    /// Divides the work on `inputs` among so many `outputs`.
    pub fn new(
        inputs: HashedInputs,
        outputs: usize,
        disk: Option<&SpillDisk>,
        memory: MemoryReservation,
        context: &TaskContext,
    ) -> Result<Self> {
        let cores = context.session_config().target_partitions();
        // An output has the result of one unit while it prepares the next.
        let budget = free_memory(context.memory_pool().as_ref())
            .map_or(usize::MAX, |free| free / 2 / outputs);
        let at_once = if budget == usize::MAX { cores.div_ceil(outputs) } else { 1 };
        let units = inputs.units(budget, disk, &memory)?;
        Ok(Self { inputs, units, outputs, at_once, memory })
    }

    /// The result of one output. No batch is empty.
    pub fn batches(
        self: Arc<Self>,
        output: usize,
        context: &TaskContext,
        time: Time,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let (cores, batch_size) =
            (context.session_config().target_partitions(), context.session_config().batch_size());
        let units: Vec<_> =
            self.units.iter().skip(output).step_by(self.outputs).flatten().cloned().collect();
        let (at_once, timed) = (self.at_once, time.clone());
        let prepare = move |unit: Unit| {
            let (work, time) = (Arc::clone(&self), timed.clone());
            blocking(move || {
                let (_timer, memory) = (time.timer(), work.memory.new_empty());
                Ok((work.inputs.prepare(unit, &memory)?, Arc::new(memory)))
            })
        };
        let pieces = move |(all, memory): (Vec<PreparedRows>, Arc<MemoryReservation>)| {
            let pieces = all.into_iter().flat_map(move |PreparedRows { rows, make }| {
                let memory = Arc::clone(&memory);
                let piece = move |first| {
                    Ok((
                        Arc::clone(&make),
                        first..rows.min(first + batch_size),
                        Arc::clone(&memory),
                    ))
                };
                (0..rows).step_by(batch_size).map(piece)
            });
            stream::iter(pieces)
        };
        let batches =
            stream::iter(units).map(prepare).buffered(at_once).map_ok(pieces).try_flatten().map_ok(
                move |(make, rows, memory)| {
                    let time = time.clone();
                    spawn(async move {
                        let _held = (time.timer(), memory);
                        make(rows)
                    })
                },
            );
        let batches = batches.try_buffered(2 * cores);
        batches.try_filter(|batch| std::future::ready(batch.num_rows() > 0)).boxed()
    }
}
