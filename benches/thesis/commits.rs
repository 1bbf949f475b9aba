//! The history regrouped into commits of many scenarios each.

use std::ops::Range;
use std::time::{Duration, Instant};

use datafusion_bitemporal_index::{OPEN, Tick};

use super::timeline_index::TimelineIndex;
use super::{Row, history};

#[derive(Clone, Default)]
pub struct Commit {
    pub inserts: Range<usize>,
    pub closes: Vec<u64>,
}

pub struct Commits {
    pub rows: Vec<Row>,
    /// At the system times 1, 2, 3 and so on. The first is the initial load.
    pub commits: Vec<Commit>,
    /// How long the Timeline Index takes to append their events and take its checkpoints.
    pub timeline_upkeep: Duration,
}

pub fn in_commits(rows: usize, count: usize) -> Commits {
    let mut history = history::generate(rows);
    let scenarios = history.last.system - 1;
    let coarse = |time: Tick| match time {
        1 | OPEN => time,
        _ => 2 + (time - 2) * count as Tick / scenarios,
    };
    for row in &mut history.rows {
        (row.system.from, row.system.to) = (coarse(row.system.from), coarse(row.system.to));
    }
    let (mut commits, mut inserted) = (vec![Commit::default(); count + 1], 0);
    for (time, event) in &mut history.log {
        *time = coarse(*time);
        let commit = &mut commits[*time as usize - 1];
        if event.at(0).enters {
            inserted += 1;
            commit.inserts = inserted - commit.inserts.len() - 1..inserted;
        } else {
            commit.closes.push(event.row().into());
        }
    }
    history.last.system = coarse(history.last.system);
    let started = Instant::now();
    let index = TimelineIndex::new(&history);
    let timeline_upkeep = started.elapsed();
    drop(index);
    Commits { rows: history.rows, commits, timeline_upkeep }
}
