//! The parts of a join's rows that have a partner, or that have none.

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_index::Period;

use super::KeyPartition;
use super::joined_rows::{JoinedRows, common};
use super::pairs::Pairs;
use super::timelines::{TimedRow, coalesce, parts};

/// The parts of one side's rows during which the other side has a partner, or with `inside` false
/// has none.
pub(super) fn on_one_axis(
    pairs: &Pairs,
    all_groups: u32,
    own: usize,
    inside: bool,
    memory: &MemoryReservation,
) -> Result<JoinedRows> {
    let (mut joined, mut covered, mut counted) = (JoinedRows::new(1), Vec::new(), 0);
    for group in 0..all_groups {
        coalesce(pairs.sides[1 - own].at(group).iter().map(TimedRow::period), &mut covered);
        for row in pairs.sides[own].at(group) {
            parts(row.period(), &covered, inside, |part| joined.push_alone(own, row.row, &[part]));
            joined.count_against(memory, &mut counted)?;
        }
    }
    Ok(joined)
}

/// The parts of one side's rows that have a partner, or that have none, as rectangles on two axes.
///
/// A row is cut wherever one of its partners begins or ends on the swept axis, and a part that is the
/// same in neighbouring slices is kept whole.
pub(super) fn on_both_axes(
    pairs: &Pairs,
    units: &[KeyPartition],
    own: usize,
    inside: bool,
    memory: &MemoryReservation,
) -> Result<JoinedRows> {
    const STRIDE: usize = 1 << 16;
    let rectangle =
        |side: usize, row: u32| [0, 1].map(|axis| units[side].periods[axis][row as usize]);
    let (mut overlaps, held) = (Vec::new(), memory.new_empty());
    for first in (0..pairs.len()).step_by(STRIDE) {
        pairs.for_each(first..pairs.len().min(first + STRIDE), |left, right| {
            let (a, b) = (rectangle(0, left.row), rectangle(1, right.row));
            let shared = [common(a[0], b[0]), common(a[1], b[1])];
            overlaps
                .extend((!shared[1].is_empty()).then_some(([left.row, right.row][own], shared)));
        });
        held.try_resize(size_of_val(overlaps.as_slice()))?;
    }
    overlaps.sort_unstable_by_key(|(row, shared)| (*row, shared[1].from));

    let (mut joined, mut rest, mut counted) = (JoinedRows::new(2), overlaps.as_slice(), 0);
    let (mut cuts, mut covered) = (Vec::new(), Vec::new());
    for row in 0..units[own].batch.num_rows() as u32 {
        let (partners, later) = rest.split_at(rest.partition_point(|(of, _)| *of == row));
        let [swept, other] = rectangle(own, row);
        cuts.clear();
        cuts.extend(
            partners
                .iter()
                .map(|(_, shared)| shared[0])
                .chain([swept])
                .flat_map(|it| [it.from, it.to]),
        );
        cuts.sort_unstable();
        cuts.dedup();
        // The parts of the slice before, each with where it began. After the last cut there are none.
        let mut open: Vec<(i64, Period)> = Vec::new();
        for &cut in &cuts {
            let present =
                partners.iter().filter(|(_, shared)| shared[0].from <= cut && cut < shared[0].to);
            coalesce(present.map(|(_, shared)| shared[1]), &mut covered);
            let mut now = Vec::new();
            if cut < swept.to {
                parts(other, &covered, inside, |part| now.push((cut, part)));
            }
            for (began, part) in open {
                match now.iter_mut().find(|(_, same)| *same == part) {
                    Some((from, _)) => *from = began,
                    None => joined.push_alone(own, row, &[Period { from: began, to: cut }, part]),
                }
            }
            open = now;
        }
        joined.count_against(memory, &mut counted)?;
        rest = later;
    }
    Ok(joined)
}
