//! Finds a chunk's groups, and numbers their segments.

use std::sync::Arc;

use arrow::array::{ArrayRef, new_empty_array};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion_bitemporal_index::Span;

use super::collector::{GroupCollector, GroupedRows};
use crate::Aggregation;
use crate::by_step::ByStep;
use crate::group_numbers::GroupNumbers;
use crate::window::Sweep;
use crate::workers::Workers;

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
    pub pieces: Vec<GroupedRows>,
}

impl Grouped {
    /// The same rows in parts of `size` groups, each of which numbers its groups from 0.
    pub async fn divide(self, size: usize, workers: &Workers) -> Result<Vec<Self>> {
        let groups = self.keys[0].len();
        let parts = groups.div_ceil(size);
        let start = || Ok((0..parts).map(|_| Vec::new()).collect::<Vec<_>>());
        let deal = move |all: &mut Vec<Vec<GroupedRows>>, piece: GroupedRows| {
            let numbers: Vec<_> = piece.groups.iter().map(|group| group / size as u32).collect();
            let places = ByStep::new(parts as u32, || numbers.iter().copied().zip(0..));
            for (part, own) in (0..).zip(all).filter(|(part, _)| !places.at(*part).is_empty()) {
                let mut rows = piece.take(places.at(part).to_vec())?;
                rows.groups.iter_mut().for_each(|group| *group -= part * size as u32);
                own.push(rows);
            }
            Ok(())
        };
        let mut per_worker = workers.fold(self.pieces, start, deal).await?;
        let part = |part: usize| Self {
            keys: self
                .keys
                .iter()
                .map(|it| it.slice(part * size, size.min(groups - part * size)))
                .collect(),
            pieces: per_worker.iter_mut().flat_map(|own| std::mem::take(&mut own[part])).collect(),
        };
        Ok((0..parts).map(part).collect())
    }
}

pub(super) async fn group(sweep: &Sweep, aggregation: &Arc<Aggregation>) -> Result<Grouped> {
    let input = aggregation.input.clone();
    let start = || GroupCollector::new(aggregation, sweep);
    let collectors = sweep
        .fold(true, start, move |collector, found| {
            collector.add(found.take(&input)?, found.row_spans)
        })
        .await?;

    let _timer = sweep.workers.compute_time.timer();
    let (mut all, mut pieces) = (None::<GroupNumbers>, Vec::new());
    for collector in collectors {
        let (groups, mut own) = collector.finish()?;
        match &mut all {
            _ if own.is_empty() => {}
            Some(all) => {
                let mut ids = Vec::new();
                all.number(&groups.into_keys()?, &mut ids)?;
                let groups = own.iter_mut().flat_map(|piece| &mut piece.groups);
                groups.for_each(|group| *group = ids[*group as usize] as u32);
            }
            None => all = Some(groups),
        }
        pieces.append(&mut own);
    }
    let keys = match all {
        Some(all) => all.into_keys()?,
        None => aggregation
            .group_schema
            .fields()
            .iter()
            .map(|key| new_empty_array(key.data_type()))
            .collect(),
    };
    Ok(Grouped { keys, pieces })
}

/// Turns the steps of `pieces`, of which there are `steps`, into the segments of their `groups` groups.
pub(super) fn number_segments(
    pieces: &mut [GroupedRows],
    groups: u32,
    steps: u32,
) -> Result<SegmentNumbering> {
    let rows: usize = pieces.iter().map(|piece| piece.spans.len()).sum();
    let too_many = |_| {
        exec_datafusion_err!(
            "a window holds {rows} rows, too many to group: narrow it with a filter"
        )
    };
    let events = u32::try_from(2 * rows).map_err(too_many)?;
    Ok(match groups.checked_mul(steps) {
        Some(cells) if cells <= events => dense(pieces, groups, steps),
        _ => sparse(pieces, groups, steps),
    })
}

fn dense(pieces: &mut [GroupedRows], groups: u32, steps: u32) -> SegmentNumbering {
    pieces.iter_mut().for_each(|piece| piece.number_densely(steps));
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
    for span in pieces.iter_mut().flat_map(|piece| &mut piece.spans) {
        *span = Span { enter: segment_at(span.enter), exit: segment_at(span.exit) };
    }
    SegmentNumbering::Sparse { count: count as usize, starts }
}
