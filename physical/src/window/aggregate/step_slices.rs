//! Grouped aggregates whose value changes at every step, though the group's rows stay the same.
//!
//! A group then needs a segment for each step of its life. So that those fit in memory, the chunk's
//! rows are kept, and aggregated for a few steps at a time.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::Span;

use super::grouping::{GroupSegment, Grouped, SegmentNumbering};
use super::reader::AggregateReader;
use crate::Aggregation;
use crate::aggregate::{Accumulators, SegmentWindows, Segments, WindowEdges};
use crate::by_step::ByStep;
use crate::window::output::OutputChunk;
use crate::window::output_chunks::{OutputChunker, OutputChunks};
use crate::window::{Sweep, WantedSteps};

/// A slice may have this many segments, or one for every [`ROWS_PER_SEGMENT`] rows that it looks at.
const SLICE_SEGMENTS: usize = 1 << 14;
const ROWS_PER_SEGMENT: usize = 16;

pub(super) struct StepSlices {
    aggregation: Arc<Aggregation>,
    grouped: Grouped,
    edges: Arc<WindowEdges>,
    /// For each group, the steps from its first row's entry to its last one's exit.
    lives: Vec<Span>,
    slices: std::vec::IntoIter<Span>,
    current: Option<Box<dyn OutputChunks>>,
    wanted: Option<Arc<WantedSteps>>,
    batch_size: usize,
    memory: MemoryReservation,
}

fn common(a: Span, b: Span) -> Option<Span> {
    Some(Span { enter: a.enter.max(b.enter), exit: a.exit.min(b.exit) })
        .filter(|it| it.enter < it.exit)
}

/// Cuts `steps` steps into slices in which `lives` have about `limit` steps in all.
fn slices(lives: &[Span], steps: u32, limit: usize) -> Vec<Span> {
    let mut changes = vec![0; steps as usize + 1];
    for life in lives {
        changes[life.enter as usize] += 1;
        changes[life.exit as usize] -= 1;
    }
    let (mut slices, mut enter, mut alive, mut segments) = (Vec::new(), 0, 0_usize, 0);
    for exit in 1..=steps {
        alive = alive.wrapping_add_signed(changes[exit as usize - 1]);
        segments += alive;
        if segments >= limit || exit == steps {
            slices.push(Span { enter, exit });
            (enter, segments) = (exit, 0);
        }
    }
    slices
}

impl StepSlices {
    pub fn new(
        sweep: &Sweep,
        aggregation: &Arc<Aggregation>,
        grouped: Grouped,
        edges: &Arc<WindowEdges>,
        batch_size: usize,
    ) -> Self {
        let (steps, mut rows) = (sweep.chunk.span().exit, 0);
        let mut lives = vec![Span { enter: steps, exit: 0 }; grouped.keys[0].len()];
        for (&group, span) in grouped.pieces.iter().flat_map(|it| it.groups.iter().zip(&it.spans)) {
            let life = &mut lives[group as usize];
            *life = Span { enter: life.enter.min(span.enter), exit: life.exit.max(span.exit) };
            rows += 1;
        }
        Self {
            aggregation: Arc::clone(aggregation),
            edges: Arc::clone(edges),
            slices: slices(&lives, steps, SLICE_SEGMENTS.max(rows / ROWS_PER_SEGMENT)).into_iter(),
            grouped,
            lives,
            current: None,
            wanted: sweep.wanted.clone(),
            batch_size,
            memory: sweep.memory.new_empty(),
        }
    }

    fn open(&self, slice: Span) -> Result<Box<dyn OutputChunks>> {
        // Each group ends with an empty segment. Its offset turns a step into its segment.
        let (mut offsets, mut steps, mut groups) =
            (vec![0; self.lives.len()], Vec::new(), Vec::new());
        for (group, &life) in self.lives.iter().enumerate() {
            if let Some(Span { enter, exit }) = common(life, slice) {
                offsets[group] = (steps.len() as u32).wrapping_sub(enter);
                steps.extend(enter..=exit);
                groups.resize(steps.len(), group as u32);
            }
        }
        let starts = ByStep::new(slice.exit + 1, || {
            let all = steps.iter().zip(&groups).zip(0..);
            all.map(|((&step, &group), segment)| (step, GroupSegment { group, segment }))
        });
        let (count, steps) =
            (steps.len(), steps.iter().map(|&it| it.min(slice.exit - 1)).collect());
        let windows = Some(SegmentWindows { edges: Arc::clone(&self.edges), steps });
        self.memory.try_resize(count * size_of::<(GroupSegment, u32)>())?;

        let mut totals =
            Accumulators::new(&self.aggregation, Segments { count, windows }, &self.memory)?;
        for piece in &self.grouped.pieces {
            let meeting =
                piece.spans.iter().zip(0..).filter(|(span, _)| common(**span, slice).is_some());
            let mut rows = piece.take(meeting.map(|(_, place)| place).collect())?;
            for (span, &group) in rows.spans.iter_mut().zip(&rows.groups) {
                let segment = |step: u32| offsets[group as usize].wrapping_add(step);
                *span = Span {
                    enter: segment(span.enter.max(slice.enter)),
                    exit: segment(span.exit.min(slice.exit)),
                };
            }
            rows.add_to(&mut totals)?;
        }
        let (keys, segments) =
            (self.grouped.keys.clone(), SegmentNumbering::Sparse { count, starts });
        let reader = AggregateReader::new(
            &self.aggregation,
            keys,
            segments,
            totals,
            &self.memory,
            self.batch_size,
        )?;
        Ok(OutputChunker::boxed(
            reader,
            slice.enter..slice.exit,
            self.wanted.clone(),
            self.batch_size,
        ))
    }
}

impl OutputChunks for StepSlices {
    fn next_output_chunk(&mut self) -> Result<Option<OutputChunk>> {
        loop {
            if let Some(current) = &mut self.current
                && let Some(output_chunk) = current.next_output_chunk()?
            {
                return Ok(Some(output_chunk));
            }
            self.current = None;
            let Some(slice) = self.slices.next() else { return Ok(None) };
            if self.wanted.as_ref().is_none_or(|wanted| wanted.meets(slice)) {
                self.current = Some(self.open(slice)?);
            }
        }
    }
}
