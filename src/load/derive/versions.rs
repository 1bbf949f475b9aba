//! System ends, for rows that say only when they were recorded.

use datafusion::common::Result;
use datafusion_bitemporal_index::{OPEN, Period, Tick};
use rayon::slice::ParallelSliceMut;

use super::rows::HistoryRows;
use crate::load::Versions;

/// Sorts each fact's versions next to each other, oldest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct DerivedVersion {
    entity: u32,
    application: Tick,
    recorded: Tick,
    row: u32,
}

/// Each row's system period. `application` tells an entity's facts apart.
pub(super) fn periods(
    rows: &HistoryRows,
    versions: Versions,
    starts: &[Tick],
    application: Option<&[Tick]>,
) -> Result<Vec<Period>> {
    let mut periods: Vec<_> = starts.iter().map(|&from| Period { from, to: OPEN }).collect();
    // Snapshots need no key, and without one equal times mean nothing.
    if versions == Versions::Changes || rows.has_key {
        let version = |row: usize| DerivedVersion {
            entity: rows.entities[row],
            application: application.map_or(0, |times| times[row]),
            recorded: starts[row],
            row: row as u32,
        };
        let mut sorted: Vec<_> = (0..rows.len()).map(version).collect();
        sorted.par_sort_unstable();
        for (old, new) in sorted.iter().zip(sorted.iter().skip(1)) {
            if (old.entity, old.application) == (new.entity, new.application) {
                if old.recorded == new.recorded {
                    return Err(rows.unique_violation(old.row, new.row));
                }
                periods[old.row as usize].to = new.recorded;
            }
        }
    }
    if versions == Versions::Snapshots {
        let mut times = starts.to_vec();
        times.par_sort_unstable();
        times.dedup();
        for period in &mut periods {
            period.to = times
                .get(times.partition_point(|&time| time <= period.from))
                .copied()
                .unwrap_or(OPEN);
        }
    }
    Ok(periods)
}
