//! Aggregates over time in slices, for keys that have more rows than memory holds.
//!
//! A row is kept for the slices in which it starts and ends. The slices between are to it what steps
//! are to a window's row, so it is folded into a partial result for each of those, and forgotten.

use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::take;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::{OPEN, Period, Span, Tick};
use datafusion_bitemporal_table::{Projection, batch_bytes, lock};

use super::hashed_rows::HashedRows;
use super::joined_rows::common;
use super::key_partition::HashedBatch;
use super::over_time::Runs;
use super::segments::TimeSegments;
use super::spill::SpillDisk;
use super::timed_results::TimedResults;
use super::{AggregateOverTime, Grouper, KeyPartition, OperatorInput, PreparedRows, period_column};
use crate::aggregate::{Accumulators, PartialStates, RowSpans};
use crate::by_step::ByStep;

/// How many rows are sampled for each slice, to place its ends.
const SAMPLE_PER_SLICE: usize = 256;

/// One bucket's rows, by slice of time.
pub(super) struct TimeSlices {
    aggregate: AggregateOverTime,
    side: OperatorInput,
    /// Where each slice begins, and where the last ends.
    bounds: Vec<Tick>,
    /// Each group's values.
    keys: Vec<ArrayRef>,
    /// The rows that are kept, with a bucket for each slice.
    rows: HashedRows,
    /// The partial results of the others, each with its segment: its group × slices + its slice.
    covering: Option<(Vec<u32>, PartialStates)>,
    open: Mutex<TimedResults>,
}

fn take_rows(batch: &RecordBatch, rows: Vec<u32>) -> Result<RecordBatch> {
    let (all, rows) = (
        Projection::new(batch.schema_ref(), (0..batch.num_columns()).collect())?,
        UInt32Array::from(rows),
    );
    all.batch(rows.len(), |column| Ok(take(batch.column(column), &rows, None)?))
}

impl TimeSlices {
    /// About `count` slices of the `rows` rows that `pieces` gives, as often as it is called. They go to
    /// `disk` whenever they take more than `budget`.
    pub fn new<I: Iterator<Item = Result<KeyPartition>>>(
        aggregate: &AggregateOverTime,
        side: &OperatorInput,
        pieces: impl Fn() -> I,
        [rows, count, budget]: [usize; 3],
        disk: &SpillDisk,
        memory: &MemoryReservation,
    ) -> Result<Self> {
        let (stride, mut times) = (rows.div_ceil(count * SAMPLE_PER_SLICE) | 1, Vec::new());
        let mut slices = Self {
            aggregate: aggregate.clone(),
            side: side.clone(),
            bounds: Vec::new(),
            keys: Vec::new(),
            rows: HashedRows::new(memory.new_empty()),
            covering: None,
            open: Mutex::default(),
        };
        let mut grouper = Grouper::new(&slices.gather(Vec::new())?)?;
        for piece in pieces() {
            let piece = aggregate.with_range(piece?);
            grouper.number(&piece)?;
            let sample = piece.periods[0].iter().step_by(stride);
            times.extend(sample.flat_map(|it| [it.from, it.to]).filter(|&time| time != OPEN));
        }
        times.sort_unstable();
        let inner = times.into_iter().step_by((rows / stride * 2 / count).max(1));
        slices.bounds = [Tick::MIN].into_iter().chain(inner).chain([OPEN]).collect();
        slices.bounds.dedup();

        let segments = grouper.groups() as usize * slices.len();
        let folds = aggregate.aggregation.calls_stream() && segments < u32::MAX as usize;
        let mut totals = folds
            .then(|| Accumulators::new(&aggregate.aggregation, segments, memory))
            .transpose()?;
        for piece in pieces() {
            let piece = aggregate.with_range(piece?);
            let kept = slices.divide(&piece, &grouper.number(&piece)?, totals.as_mut())?;
            let grown = slices
                .rows
                .memory
                .try_grow(batch_bytes(&kept.batch) + size_of_val(kept.periods[0].as_slice()));
            slices.rows.batches.push(kept);
            if grown.is_err() || slices.rows.memory.size() > budget {
                slices.rows.spill(disk)?;
            }
        }
        slices.rows.spill(disk)?;
        if let Some(totals) = totals {
            let (has_rows, states) = totals.into_states()?;
            slices.rows.memory.try_grow(states.bytes())?;
            slices.covering = Some((has_rows.values().set_indices_u32().collect(), states));
        }
        Ok(Self { keys: grouper.into_keys()?, ..slices })
    }

    pub fn len(&self) -> usize {
        self.bounds.len() - 1
    }

    fn slice(&self, number: u32) -> Period {
        Period { from: self.bounds[number as usize], to: self.bounds[number as usize + 1] }
    }

    fn gather(&self, pieces: Vec<KeyPartition>) -> Result<KeyPartition> {
        KeyPartition::concat(self.side.columns.schema(), 1, pieces)?.with_keys(&self.side.keys)
    }

    /// Folds into `totals` the slices that each row covers, and gives the row for each other slice that it is in.
    fn divide(
        &self,
        piece: &KeyPartition,
        groups: &[u32],
        totals: Option<&mut Accumulators>,
    ) -> Result<HashedBatch> {
        let (mut kept, mut folded, mut spans) = (Vec::new(), Vec::new(), Vec::new());
        let holding = |time: Tick| self.bounds.partition_point(|&bound| bound <= time) as u32 - 1;
        for (row, (&period, &group)) in (0_u32..).zip(piece.periods[0].iter().zip(groups)) {
            let (first, last) = (holding(period.from), holding(period.to - 1));
            let enter = first + u32::from(period.from > self.slice(first).from);
            let exit = last + u32::from(period.to == self.slice(last).to);
            if totals.is_some() && enter < exit {
                let base = group * self.len() as u32;
                folded.push(row);
                spans.push(Span { enter: base + enter, exit: base + exit });
                kept.extend((first..enter).chain(exit..=last).map(|slice| (slice, row)));
            } else {
                kept.extend((first..=last).map(|slice| (slice, row)));
            }
        }
        if let Some(totals) = totals.filter(|_| !folded.is_empty()) {
            totals.add(&RowSpans::Each(spans), &take_rows(&piece.batch, folded)?)?;
        }
        let (rows, starts) = ByStep::new(self.len() as u32, || kept.iter().copied()).into_parts();
        let periods = vec![rows.iter().map(|&row| piece.periods[0][row as usize]).collect()];
        Ok(HashedBatch {
            batch: take_rows(&piece.batch, rows)?,
            periods,
            starts,
            extent: Period::ALWAYS,
        })
    }

    /// The results that end in one slice. Each must follow the one before.
    pub fn prepare(
        self: Arc<Self>,
        number: usize,
        memory: &MemoryReservation,
    ) -> Result<Vec<PreparedRows>> {
        let (slice, plan) = (self.slice(number as u32), &self.aggregate.aggregation);
        let mut unit = self.gather(self.rows.pieces(number..number + 1).collect::<Result<_>>()?)?;
        memory.try_grow(unit.working_bytes())?;
        unit.periods[0].iter_mut().for_each(|period| *period = common(*period, slice));
        let mut grouper = Grouper::with_keys(&unit, &self.keys)?;
        let (mut groups, rows) = (grouper.number(&unit)?, unit.batch.num_rows());
        let segments = self.covering.iter().flat_map(|(segments, _)| segments).zip(0_u32..);
        let own = segments.filter(|&(&segment, _)| segment as usize % self.len() == number);
        let (covered, places): (Vec<_>, Vec<_>) =
            own.map(|(segment, at)| (segment / self.len() as u32, at)).unzip();
        groups.extend(covered);
        unit.periods[0].resize(groups.len(), slice);

        let mut next = TimedResults::default();
        if !groups.is_empty() {
            let mut segments = TimeSegments::new(&unit.periods[0], &groups, grouper.groups());
            let mut totals = Accumulators::new(plan, segments.starts.len(), memory)?;
            let whole = RowSpans::Each(segments.spans.split_off(rows));
            totals.add(&RowSpans::Each(std::mem::take(&mut segments.spans)), &unit.batch)?;
            drop(unit);
            if let Some((_, states)) = &self.covering {
                totals.add_states(&whole, &states.take(&places.into())?)?;
            }
            let runs = Runs::new(plan, totals, segments, grouper, memory)?;
            let results = (0..plan.results.len()).map(|column| runs.result(column, 0..runs.len()));
            next = TimedResults {
                results: results.collect::<Result<_>>()?,
                periods: runs.periods(0..runs.len()).collect(),
            };
        }
        let TimedResults { results, periods } = lock(&self.open).advance(next, slice)?;
        Ok(vec![PreparedRows::new(periods.len(), move |rows| {
            let AggregateOverTime { output, output_time, .. } = &self.aggregate;
            output.batch(rows.len(), |column| match results.get(column) {
                Some(result) => Ok(result.slice(rows.start, rows.len())),
                None => period_column(
                    output_time,
                    column - results.len(),
                    periods[rows.clone()].iter().copied(),
                ),
            })
        })])
    }
}
