//! Finds a chunk's groups, and numbers their segments.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, new_empty_array};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::logical_expr::EmitTo;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use datafusion_bitemporal_index::Span;
use datafusion_bitemporal_table::{evaluate_all, own_bytes};

use crate::Aggregation;
use crate::by_step::ByStep;
use crate::window::Sweep;

/// Rows that wait for their segments to be numbered.
pub(super) struct GroupedRows {
    pub batch: RecordBatch,
    /// Steps at first, and segments in the end.
    pub spans: Vec<Span>,
    groups: Vec<u32>,
}

/// A step at which a group's segment begins.
#[derive(Clone, Copy, Default)]
pub(crate) struct GroupSegment {
    pub group: u32,
    pub segment: u32,
}

/// How a chunk's segments are numbered.
pub(super) enum SegmentNumbering {
    /// Each group has one for every step.
    Dense { groups: u32, steps: u32 },
    /// A group has a new one only when a row of it enters or leaves.
    Sparse { count: usize, starts: ByStep<GroupSegment> },
}

impl SegmentNumbering {
    pub fn count(&self) -> usize {
        match self {
            Self::Dense { groups, steps } => *groups as usize * *steps as usize,
            Self::Sparse { count, .. } => *count,
        }
    }
}

pub(super) struct Grouped {
    /// Each group's values.
    pub keys: Vec<ArrayRef>,
    pub segments: SegmentNumbering,
    pub pieces: Vec<GroupedRows>,
}

struct GroupCollector {
    groups: Box<dyn GroupValues>,
    pieces: Vec<GroupedRows>,
    ids: Vec<usize>,
}

pub(super) async fn group(sweep: &Sweep, aggregation: &Arc<Aggregation>) -> Result<Grouped> {
    /// A row's span and group, and its two starts while they are sorted.
    const BYTES_PER_ROW: usize = 48;
    let new_groups =
        || new_group_values(Arc::clone(&aggregation.group_schema), &GroupOrdering::None);
    let start =
        || Ok(GroupCollector { groups: new_groups()?, pieces: Vec::new(), ids: Vec::new() });
    let (plan, memory) = (Arc::clone(aggregation), Arc::clone(&sweep.memory));
    let collectors = sweep
        .fold(true, start, move |collector, found| {
            let batch = found.take(&plan.input)?;
            let before = collector.groups.size();
            collector.ids.clear();
            collector.groups.intern(&evaluate_all(&plan.groups, &batch)?, &mut collector.ids)?;
            let values: usize = batch.columns().iter().map(own_bytes).sum();
            let grown = collector.groups.size().saturating_sub(before);
            memory.try_grow(grown + values + batch.num_rows() * BYTES_PER_ROW)?;
            let groups = collector.ids.iter().map(|&id| id as u32).collect();
            collector.pieces.push(GroupedRows {
                spans: found.row_spans.into_spans(batch.num_rows()),
                groups,
                batch,
            });
            Ok(())
        })
        .await?;

    let _timer = sweep.workers.compute_time.timer();
    let (mut all, mut pieces) = (None::<Box<dyn GroupValues>>, Vec::new());
    for mut collector in collectors.into_iter().filter(|collector| !collector.pieces.is_empty()) {
        if let Some(all) = &mut all {
            collector.ids.clear();
            all.intern(&collector.groups.emit(EmitTo::All)?, &mut collector.ids)?;
            let groups = collector.pieces.iter_mut().flat_map(|piece| &mut piece.groups);
            groups.for_each(|group| *group = collector.ids[*group as usize] as u32);
        } else {
            all = Some(collector.groups);
        }
        pieces.append(&mut collector.pieces);
    }
    let keys = match all {
        Some(mut all) => all.emit(EmitTo::All)?,
        None => aggregation
            .group_schema
            .fields()
            .iter()
            .map(|key| new_empty_array(key.data_type()))
            .collect(),
    };

    let rows: usize = pieces.iter().map(|piece| piece.spans.len()).sum();
    let too_many = |_| {
        exec_datafusion_err!(
            "a window holds {rows} rows, too many to group: narrow it with a filter"
        )
    };
    let events = u32::try_from(2 * rows).map_err(too_many)?;
    let (groups, steps) = (keys[0].len() as u32, sweep.chunk.span().exit);
    let segments = match groups.checked_mul(steps) {
        Some(cells) if cells <= events => dense(&mut pieces, groups, steps),
        _ => sparse(&mut pieces, groups, steps),
    };
    Ok(Grouped { keys, segments, pieces })
}

/// Calls `visit` with each row's group and span, always in the same order.
fn for_each_row(pieces: &mut [GroupedRows], mut visit: impl FnMut(u32, &mut Span)) {
    for piece in pieces {
        piece.groups.iter().zip(&mut piece.spans).for_each(|(&group, span)| visit(group, span));
    }
}

fn dense(pieces: &mut [GroupedRows], groups: u32, steps: u32) -> SegmentNumbering {
    for_each_row(pieces, |group, span| {
        *span = Span { enter: group * steps + span.enter, exit: group * steps + span.exit };
    });
    SegmentNumbering::Dense { groups, steps }
}

fn sparse(pieces: &mut [GroupedRows], groups: u32, steps: u32) -> SegmentNumbering {
    // Leaving at the chunk's end is a start too, so that each group's last segment is empty.
    let mut starts = ByStep::new(steps + 1, || {
        pieces.iter().flat_map(|piece| piece.groups.iter().zip(&piece.spans)).flat_map(
            |(&group, span)| {
                [span.enter, span.exit].map(|step| (step, GroupSegment { group, segment: 0 }))
            },
        )
    });

    #[derive(Clone)]
    struct SegmentCounter {
        last_step: u32,
        segments: u32,
    }
    let mut counters = vec![SegmentCounter { last_step: u32::MAX, segments: 0 }; groups as usize];
    for step in 0..=steps {
        for start in starts.at_mut(step) {
            let group = &mut counters[start.group as usize];
            group.segments += u32::from(std::mem::replace(&mut group.last_step, step) != step);
            start.segment = group.segments - 1;
        }
    }
    let mut count = 0;
    let firsts: Vec<u32> = counters
        .iter()
        .map(|group| {
            count += group.segments;
            count - group.segments
        })
        .collect();

    // The sort is stable, so a second visit in the same order meets each row's own starts.
    let mut visited = vec![0; steps as usize + 1];
    let mut segment_at = |step: u32| {
        let start = &mut starts.at_mut(step)[visited[step as usize]];
        visited[step as usize] += 1;
        start.segment += firsts[start.group as usize];
        start.segment
    };
    for_each_row(pieces, |_, span| {
        *span = Span { enter: segment_at(span.enter), exit: segment_at(span.exit) }
    });
    SegmentNumbering::Sparse { count: count as usize, starts }
}
