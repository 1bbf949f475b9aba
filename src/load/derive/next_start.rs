//! Application periods that last until the key's next one, as that was known at each system time.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use datafusion::common::Result;
use datafusion_bitemporal_index::{OPEN, Period, Tick};
use rayon::slice::ParallelSliceMut;

use super::rows::HistoryRows;

/// A row, for a stretch of system time over which its derived application time stays the same.
#[derive(Clone, Copy)]
pub(super) struct DerivedRow {
    pub row: u32,
    pub system: Period,
    /// The exclusive end, or the start if that is what was left out.
    pub derived: Tick,
}

/// A row being recorded or withdrawn. At one time, rows are withdrawn before others are recorded.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct SystemEvent {
    entity: u32,
    time: Tick,
    is_recorded: bool,
    row: u32,
}

/// Replays each entity's history. An event changes the end of one neighbour at most, so there are
/// at most three pieces for each row. They come in order of row and then of system time.
pub(super) fn pieces(
    rows: &HistoryRows,
    starts: &[Tick],
    system_of: impl Fn(u32) -> Period,
) -> Result<Vec<DerivedRow>> {
    let (mut pieces, mut events) =
        (Vec::with_capacity(rows.len()), Vec::with_capacity(2 * rows.len()));
    for (row, &entity) in (0..).zip(&rows.entities) {
        match system_of(row) {
            system if system.is_empty() => pieces.push(DerivedRow { row, system, derived: OPEN }),
            Period { from, to } => {
                events.extend([(from, true), (to, false)].map(|(time, is_recorded)| SystemEvent {
                    entity,
                    time,
                    is_recorded,
                    row,
                }))
            }
        }
    }
    events.par_sort_unstable();

    // The unfinished piece of each visible row, by application start.
    let mut visible: BTreeMap<Tick, DerivedRow> = BTreeMap::new();
    for together in events.chunk_by(|a, b| (a.entity, a.time) == (b.entity, b.time)) {
        let now = together[0].time;
        let until_now =
            |piece: DerivedRow| DerivedRow { system: Period { to: now, ..piece.system }, ..piece };
        for &SystemEvent { row, is_recorded, .. } in together {
            let start = starts[row as usize];
            if !is_recorded {
                pieces.extend(visible.remove(&start).map(until_now));
            } else if let Some(rival) = visible.insert(
                start,
                DerivedRow { row, system: Period { from: now, to: OPEN }, derived: OPEN },
            ) {
                return Err(rows.unique_violation(rival.row, row));
            }
        }
        for changed in together.iter().map(|event| starts[event.row as usize]) {
            let mut end = visible
                .range((Excluded(changed), Unbounded))
                .next()
                .map_or(OPEN, |(&start, _)| start);
            for (&start, piece) in visible.range_mut(..=changed).rev().take(2) {
                if piece.derived != end {
                    pieces.extend((piece.system.from < now).then(|| until_now(*piece)));
                    (piece.system.from, piece.derived) = (now, end);
                }
                end = start;
            }
        }
    }
    pieces.par_sort_unstable_by_key(|piece| (piece.row, piece.system.from));
    Ok(pieces)
}
