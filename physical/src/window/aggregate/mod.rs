//! Computes a chunk's segments, and reads them out step by step.

mod collector;
mod grouping;
mod pages;
mod running;
mod step_slices;

use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_table::{evaluate_all, own_bytes};

use self::collector::GroupedRows;
use self::grouping::{GroupSegment, Grouped, SegmentNumbering, group, number_segments};
use self::pages::{Edit, Pages, ValueSource};
pub(super) use self::running::{RunningResult, RunningTotals};
use self::step_slices::StepSlices;
use super::output_chunks::{OutputChunker, OutputChunks, OutputShape, ResultPiece};
use super::{StepReader, Sweep};
use crate::aggregate::{Accumulators, Aggregation, SegmentResults, Segments};

const ABSENT: u32 = u32::MAX;

struct AggregateReader {
    aggregation: Arc<Aggregation>,
    keys: Vec<ArrayRef>,
    segments: SegmentNumbering,
    results: SegmentResults,
    /// The groups that have a row at this step, each with its segment.
    current: Vec<GroupSegment>,
    /// Where each group is in `current`, when segments are sparse.
    places: Vec<u32>,
    pages: Pages,
}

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

impl AggregateReader {
    fn new(
        aggregation: &Arc<Aggregation>,
        keys: Vec<ArrayRef>,
        segments: SegmentNumbering,
        totals: Accumulators,
        memory: &MemoryReservation,
        batch_size: usize,
    ) -> Result<Self> {
        let results = totals.finish()?;
        let values: usize = results.values.iter().map(own_bytes).sum();
        memory.try_grow(values + size_of_val(results.rows.as_slice()))?;
        Ok(Self {
            aggregation: Arc::clone(aggregation),
            places: vec![ABSENT; keys.first().map_or(0, |key| key.len())],
            keys,
            segments,
            results,
            current: Vec::new(),
            pages: Pages::new(batch_size),
        })
    }

    fn source(&self, column: usize) -> ValueSource<'_> {
        match self.keys.get(column) {
            Some(key) => ValueSource::ByGroup(key),
            None => ValueSource::BySegment(&self.results.values[column - self.keys.len()]),
        }
    }
}

impl StepReader for AggregateReader {
    type Item = GroupSegment;

    fn advance(&mut self, step: u32) -> Result<()> {
        let keeps_empty = self.aggregation.keeps_empty_steps && self.keys.is_empty();
        let has_row =
            |start: &GroupSegment| keeps_empty || self.results.rows[start.segment as usize] > 0;
        match &self.segments {
            SegmentNumbering::Dense { groups, steps } => {
                let all =
                    (0..*groups).map(|group| GroupSegment { group, segment: group * steps + step });
                self.current.clear();
                self.current.extend(all.filter(has_row));
            }
            SegmentNumbering::Sparse { starts, .. } => {
                // These reads miss the cache, and only overlap in a loop with no branches.
                let have_rows: Vec<bool> = starts.at(step).iter().map(has_row).collect();
                for (start, has_row) in starts.at(step).iter().zip(have_rows) {
                    let place = &mut self.places[start.group as usize];
                    match (*place, has_row) {
                        (ABSENT, false) => {}
                        (ABSENT, true) => {
                            *place = self.current.len() as u32;
                            self.pages.mark(self.current.len(), Edit::Group);
                            self.current.push(*start);
                        }
                        (place, true) => {
                            self.current[place as usize] = *start;
                            self.pages.mark(place as usize, Edit::Segment);
                        }
                        (vacated, false) => {
                            *place = ABSENT;
                            self.current.swap_remove(vacated as usize);
                            if let Some(moved) = self.current.get(vacated as usize) {
                                self.places[moved.group as usize] = vacated;
                                self.pages.mark(vacated as usize, Edit::Group);
                            }
                        }
                    }
                }
            }
        }
        Ok(())
    }

    fn items(&self) -> &[GroupSegment] {
        &self.current
    }

    fn columns(&self, starts: &[GroupSegment]) -> Result<Vec<ArrayRef>> {
        let values = self
            .aggregation
            .values
            .batch(starts.len(), |column| self.source(column).take(starts))?;
        evaluate_all(&self.aggregation.results, &values)
    }

    fn page(&mut self, number: usize, items: Range<usize>) -> Result<Vec<ArrayRef>> {
        if matches!(self.segments, SegmentNumbering::Dense { .. }) {
            return self.columns(&self.current[items]);
        }
        let mut pages = std::mem::take(&mut self.pages);
        let values =
            pages.refresh(number, &self.current[items], &self.aggregation.values, |column| {
                self.source(column)
            });
        self.pages = pages;
        evaluate_all(&self.aggregation.results, &values?)
    }
}
