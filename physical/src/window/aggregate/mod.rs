//! Computes a chunk's segments, and divides them into pieces to be read out.

mod collector;
mod grouping;
mod pages;
mod reader;
mod running;
mod step_slices;

use std::sync::Arc;

use arrow::array::ArrayRef;
use datafusion::common::{Result, internal_datafusion_err};

use self::collector::GroupedRows;
use self::grouping::{Grouped, SegmentNumbering, group, number_segments};
use self::reader::AggregateReader;
pub(super) use self::running::{RunningResult, RunningTotals};
use self::step_slices::StepSlices;
use super::Sweep;
use super::output_chunks::{OutputChunker, OutputChunks, OutputShape, ResultPiece};
use crate::aggregate::{Accumulators, Aggregation, Segments};

/// The aggregates at each step of a chunk.
pub(super) async fn aggregate(
    sweep: &Arc<Sweep>,
    aggregation: &Arc<Aggregation>,
    shape: OutputShape,
) -> Result<Vec<ResultPiece>> {
    let steps = sweep.chunk.span().exit;
    let reading = AggregateReading {
        sweep: Arc::clone(sweep),
        aggregation: Arc::clone(aggregation),
        batch_size: shape.batch_size,
    };
    if aggregation.groups.is_empty() {
        let per_worker = ungrouped(sweep, aggregation).await?;
        let segments = SegmentNumbering::Dense { groups: 1, steps };
        return Ok(vec![Box::new(move || reading.of_totals(Vec::new(), segments, per_worker))]);
    }

    let mut grouped = group(sweep, aggregation).await?;
    let groups = grouped.keys[0].len();
    if shape.divides(groups * steps as usize) && groups > 1 {
        let size = groups.div_ceil(shape.outputs).min(shape.batch_size);
        let pieces = grouped.divide(size, &sweep.workers).await?.into_iter();
        return Ok(pieces.map(|grouped| reading.clone().of_groups(grouped)).collect());
    } else if sweep.edges.is_some() {
        return Ok(vec![reading.of_groups(grouped)]);
    }
    let timer = sweep.workers.compute_time.timer();
    let segments = number_segments(&mut grouped.pieces, groups as u32, steps)?;
    timer.done();
    // Each worker has state for every segment, so it must have more rows than that to add.
    let Grouped { keys, pieces } = grouped;
    let rows: usize = pieces.iter().map(|piece| piece.spans.len()).sum();
    let mut workers = sweep.workers.clone();
    workers.limit = workers.limit.min(rows / segments.count().max(1));
    let start = || Accumulators::new(aggregation, segments.count(), &sweep.memory);
    let add = |accumulators: &mut Accumulators, piece: GroupedRows| piece.add_to(accumulators);
    let per_worker = workers.fold(pieces, start, add).await?;
    Ok(vec![Box::new(move || reading.of_totals(keys, segments, per_worker))])
}

/// Each worker's totals for each step of a chunk, where there are no groups.
async fn ungrouped(sweep: &Sweep, aggregation: &Arc<Aggregation>) -> Result<Vec<Accumulators>> {
    let segments = Segments::dense(1, sweep.chunk.span().exit, sweep.edges.as_ref());
    let start = || Accumulators::new(aggregation, segments.clone(), &sweep.memory);
    let input = aggregation.input.clone();
    sweep
        .fold(true, start, move |accumulators, found| {
            accumulators.add(&found.row_spans, &found.take(&input)?)
        })
        .await
}

fn merged(per_worker: Vec<Accumulators>) -> Result<Accumulators> {
    let mut per_worker = per_worker.into_iter();
    let first =
        per_worker.next().ok_or_else(|| internal_datafusion_err!("a chunk had no worker"))?;
    per_worker.try_fold(first, Accumulators::merge)
}

/// What the pieces of a chunk's result have in common.
#[derive(Clone)]
struct AggregateReading {
    sweep: Arc<Sweep>,
    aggregation: Arc<Aggregation>,
    batch_size: usize,
}

impl AggregateReading {
    /// The piece for some groups, which one thread works out.
    fn of_groups(self, mut grouped: Grouped) -> ResultPiece {
        Box::new(move || {
            let Self { sweep, aggregation, batch_size } = &self;
            if let Some(edges) = &sweep.edges {
                return Ok(Box::new(StepSlices::new(
                    sweep,
                    aggregation,
                    grouped,
                    edges,
                    *batch_size,
                )));
            }
            let (groups, steps) = (grouped.keys[0].len() as u32, sweep.chunk.span().exit);
            let segments = number_segments(&mut grouped.pieces, groups, steps)?;
            let mut totals = Accumulators::new(aggregation, segments.count(), &sweep.memory)?;
            grouped.pieces.into_iter().try_for_each(|piece| piece.add_to(&mut totals))?;
            self.of_totals(grouped.keys, segments, vec![totals])
        })
    }

    fn of_totals(
        &self,
        keys: Vec<ArrayRef>,
        segments: SegmentNumbering,
        per_worker: Vec<Accumulators>,
    ) -> Result<Box<dyn OutputChunks>> {
        let (Self { sweep, aggregation, batch_size }, totals) = (self, merged(per_worker)?);
        let reader =
            AggregateReader::new(aggregation, keys, segments, totals, &sweep.memory, *batch_size)?;
        Ok(OutputChunker::boxed(
            reader,
            0..sweep.chunk.span().exit,
            sweep.wanted.clone(),
            *batch_size,
        ))
    }
}
