//! Aggregates that go on from the step before, so that a follower reads only the rows that a commit moves.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array};
use arrow::compute::{filter_record_batch, not, take_arrays};
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::Span;
use datafusion_bitemporal_table::{chosen, evaluate_all, own_bytes};

use super::AggregateReader;
use super::grouping::{Grouped, SegmentNumbering, group};
use crate::aggregate::{Accumulators, Aggregation, PartialStates, Removal, RowSpans};
use crate::group_numbers::GroupNumbers;
use crate::window::Sweep;
use crate::window::output_chunks::{OutputSteps, ResultPiece};

/// A chunk has a segment for each group at each step, and is kept to about this many.
const MAX_SEGMENTS: usize = 1 << 20;

/// The partial result of each group that has rows at one step.
pub(in crate::window) struct RunningTotals {
    keys: Vec<ArrayRef>,
    states: PartialStates,
    _memory: MemoryReservation,
}

/// A chunk's result, and the totals at its last step.
pub(in crate::window) struct RunningResult {
    pub piece: ResultPiece,
    pub totals: RunningTotals,
}

/// Rows that enter or leave during a chunk.
struct MovingRows {
    batch: RecordBatch,
    spans: Vec<Span>,
    groups: Vec<usize>,
}

impl MovingRows {
    fn filter(&self, mask: &BooleanArray) -> Result<Self> {
        Ok(Self {
            batch: filter_record_batch(&self.batch, mask)?,
            spans: chosen(&self.spans, mask),
            groups: chosen(&self.groups, mask),
        })
    }

    /// The segments of each row, where each group has `steps` of them and the row has the `part`.
    fn segments(&self, steps: u32, part: impl Fn(Span) -> Span) -> Vec<Span> {
        let spans = self.spans.iter().map(|&span| part(span));
        self.groups.iter().zip(spans).map(|(&group, span)| in_group(group, steps, span)).collect()
    }
}

fn in_group(group: usize, steps: u32, Span { enter, exit }: Span) -> Span {
    let first = group as u32 * steps;
    Span { enter: first + enter, exit: first + exit }
}

impl RunningTotals {
    /// Whether rows can leave the totals of `aggregation`.
    pub fn suit(aggregation: &Aggregation) -> bool {
        aggregation.calls.iter().all(|call| call.removal() != Removal::Rereads)
    }

    /// The most steps that the next chunk should have.
    pub fn longest_chunk(&self) -> usize {
        // A commit may bring many groups, and a short chunk costs little.
        (MAX_SEGMENTS / self.states.len().max(1)).clamp(1, 256)
    }

    /// Reads the whole window, for a chunk of one step.
    pub async fn first(
        sweep: &Arc<Sweep>,
        aggregation: &Arc<Aggregation>,
        output: OutputSteps,
    ) -> Result<RunningResult> {
        if aggregation.groups.is_empty() {
            let totals = super::ungrouped(sweep, aggregation).await?;
            let totals = super::merged(totals)?;
            return finish(sweep, aggregation, Vec::new(), totals, output);
        }
        let Grouped { keys, pieces } = group(sweep, aggregation).await?;
        let mut totals = Accumulators::new(aggregation, keys[0].len(), &sweep.memory)?;
        for mut piece in pieces {
            piece.number_densely(1);
            piece.add_to(&mut totals)?;
        }
        finish(sweep, aggregation, keys, totals, output)
    }

    /// Goes on through a chunk whose first step is the one of these totals. `None` if the window
    /// must be read again, since a row that leaves is some group's extreme.
    pub async fn advance(
        self,
        sweep: &Arc<Sweep>,
        aggregation: &Arc<Aggregation>,
        output: OutputSteps,
    ) -> Result<Option<RunningResult>> {
        let (input, memory) = (aggregation.input.clone(), Arc::clone(&sweep.memory));
        let per_worker = sweep.fold(
            false,
            || Ok(Vec::new()),
            move |all, found| {
                let batch = found.take(&input)?;
                memory.try_grow(batch.columns().iter().map(own_bytes).sum())?;
                let (spans, groups) = (found.row_spans.into_spans(batch.num_rows()), Vec::new());
                all.push(MovingRows { groups, spans, batch });
                Ok(())
            },
        );
        let mut moving: Vec<_> = per_worker.await?.into_iter().flatten().collect();
        let (_timer, steps) = (sweep.workers.compute_time.timer(), sweep.chunk.span().exit);
        let keys = self.number_groups(aggregation, &mut moving)?;
        let groups = keys.first().map_or(1, |key| key.len());
        if u32::try_from(groups * steps as usize).is_err() {
            return Ok(None);
        }

        let mut totals = Accumulators::new(aggregation, groups * steps as usize, &sweep.memory)?;
        let throughout = (0..self.states.len()).map(|it| in_group(it, steps, sweep.chunk.span()));
        totals.add_states(&RowSpans::Each(throughout.collect()), &self.states)?;
        let mut gone = Accumulators::new(aggregation, self.states.len(), &sweep.memory)?;
        for rows in moving {
            let was_in: Vec<_> = rows.spans.iter().map(|span| span.enter == 0).collect();
            let was_in = BooleanArray::from(was_in);
            let (leaving, entering) = (rows.filter(&was_in)?, rows.filter(&not(&was_in)?)?);
            totals.add(&RowSpans::Each(entering.segments(steps, |span| span)), &entering.batch)?;
            let after = leaving.segments(steps, |span| Span { enter: span.exit, exit: steps });
            totals.subtract(&after, &leaving.batch)?;
            let own = leaving.segments(1, |_| Span { enter: 0, exit: 1 });
            gone.add(&RowSpans::Each(own), &leaving.batch)?;
        }
        let (has_lost, gone) = gone.into_states()?;
        let before = self.states.take(&has_lost.values().set_indices_u32().collect())?;
        if before.loses_a_choice(&gone, aggregation)? {
            return Ok(None);
        }
        finish(sweep, aggregation, keys, totals, output).map(Some)
    }

    /// Gives each of the `moving` rows its group, and returns all groups' keys. Its own keep their numbers.
    fn number_groups(
        &self,
        aggregation: &Aggregation,
        moving: &mut [MovingRows],
    ) -> Result<Vec<ArrayRef>> {
        if aggregation.groups.is_empty() {
            moving.iter_mut().for_each(|rows| rows.groups = vec![0; rows.spans.len()]);
            return Ok(Vec::new());
        }
        let mut numbers = GroupNumbers::new(Arc::clone(&aggregation.group_schema))?;
        numbers.number(&self.keys, &mut Vec::new())?;
        for rows in moving {
            numbers.number(&evaluate_all(&aggregation.groups, &rows.batch)?, &mut rows.groups)?;
        }
        match numbers.len() {
            0 => Ok(self.keys.clone()),
            _ => numbers.into_keys(),
        }
    }
}

/// Reads out `totals`, which has a segment for each group at each step.
fn finish(
    sweep: &Arc<Sweep>,
    aggregation: &Arc<Aggregation>,
    keys: Vec<ArrayRef>,
    totals: Accumulators,
    output: OutputSteps,
) -> Result<RunningResult> {
    let (steps, groups) = (sweep.chunk.span().exit, keys.first().map_or(1, |key| key.len()));
    let (has_rows, states) = totals.into_states()?;
    let filled: Vec<_> = has_rows.values().set_indices_u32().collect();
    let mut totals = Accumulators::new(aggregation, has_rows.len(), &sweep.memory)?;
    let own = filled.iter().map(|&segment| Span { enter: segment, exit: segment + 1 });
    totals.add_states(&RowSpans::Each(own.collect()), &states)?;

    let last = filled.iter().zip(0..).filter(|(segment, _)| *segment % steps == steps - 1);
    let (kept, places): (Vec<_>, Vec<u32>) =
        last.map(|(segment, at)| (segment / steps, at)).unzip();
    let (states, memory) = (states.take(&places.into())?, sweep.memory.new_empty());
    let kept = take_arrays(&keys, &UInt32Array::from(kept), None)?;
    memory.try_grow(states.bytes() + kept.iter().map(own_bytes).sum::<usize>())?;

    let segments = SegmentNumbering::Dense { groups: groups as u32, steps };
    let reader = AggregateReader::new(
        aggregation,
        keys,
        segments,
        totals,
        &sweep.memory,
        output.batch_size,
    )?;
    Ok(RunningResult {
        piece: output.piece(reader),
        totals: RunningTotals { keys: kept, states, _memory: memory },
    })
}
