//! Keeps a window open, with a step for each commit.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::{Result, exec_err, internal_err};
use datafusion_bitemporal_index::{Axis, AxisPath, Endpoint, Path, Tick, Track, Window};
use datafusion_bitemporal_table::{Snapshot, TimeType};

use super::{Follow, StepContents, WindowQuery};

/// How many commits a reader that has fallen behind takes at a time.
const MAX_COMMITS: usize = 4096;

/// The windows of some consecutive steps.
#[derive(Debug)]
struct Commits {
    first_step: u64,
    windows: Vec<Window>,
}

impl Track for Commits {
    fn window(&self, step: u64) -> Option<Window> {
        self.windows.get(step.checked_sub(self.first_step)? as usize).copied()
    }

    fn windows(&self, steps: Range<u64>) -> Vec<Window> {
        steps.filter_map(|step| self.window(step)).collect()
    }
}

/// Turns the commits into one bounded query after another. The table's own history is its queue,
/// so all that it holds for a slow reader is the time of the last step.
pub(super) struct Follower {
    follow: Follow,
    query: WindowQuery,
    next_step: u64,
    last: Option<Window>,
}

impl Follower {
    pub fn new(follow: Follow, query: WindowQuery) -> Self {
        Self { follow, query, next_step: 0, last: None }
    }

    /// Waits for the next steps. `None` once the path has ended.
    pub async fn next_query(&mut self) -> Result<Option<WindowQuery>> {
        let (Follow { first_end, until, .. }, seen) =
            (&self.follow, self.last.map(|last| last.end));
        let is_past_until = |time: Tick| until.is_some_and(|until| time > until);
        if self.next_step >= self.query.steps.end
            || seen.is_some_and(|time| is_past_until(time + 1))
        {
            return Ok(None);
        }
        let mut ends = Vec::from_iter(*first_end);
        if self.next_step > 0 {
            let table = self.follow.source.later_than(seen).await?;
            let period = &self.query.snapshot.layout().period_name;
            let same = table.periods().find(|other| other.layout().period_name == *period);
            self.query.snapshot = Arc::clone(same.unwrap_or(&table));
            let limit = (self.query.steps.end - self.next_step).min(MAX_COMMITS as u64) as usize;
            ends = table.system_times(seen.map_or(Tick::MIN, |time| time + 1), limit).await?;
            check_history(&table, seen.map_or(Tick::MIN, |time| time + 1))?;
            check_erasures(&table, seen.unwrap_or(Tick::MIN), until.unwrap_or(Tick::MAX))?;
            if ends.is_empty() && table.commit_state().last_erasure.is_some_and(is_past_until) {
                return Ok(None);
            } else if ends.is_empty() {
                return internal_err!("a commit has left no trace");
            }
        }
        if ends.first().is_some_and(|&end| is_past_until(end)) {
            return Ok(None);
        }
        ends.retain(|&end| !is_past_until(end));
        self.query_for(&ends).map(Some)
    }

    fn query_for(&mut self, ends: &[Tick]) -> Result<WindowQuery> {
        let steps = self.next_step..self.next_step + ends.len().max(1) as u64;
        let mut query = self.query.clone();
        query.steps = steps.start.max(query.steps.start).min(steps.end)..steps.end;
        self.next_step = steps.end;
        let (Some(system), [first_end, ..]) = (&query.snapshot.layout().periods.system, ends)
        else {
            return Ok(query);
        };

        // Changes are relative to the step before, which for the first commit saw nothing.
        let earlier = self.last.unwrap_or_else(|| self.window(&system.time, first_end - 1));
        let mut windows = Vec::from_iter(Some(earlier).filter(|_| steps.start > 0));
        let first_step = steps.start - windows.len() as u64;
        for &end in ends {
            self.last = Some(self.window(&system.time, end));
            windows.extend(self.last);
        }
        let Follow { closed, matches, .. } = self.follow.clone();
        let track = Arc::new(Commits { first_step, windows });
        query.path.axes[Axis::System] = AxisPath::Sliding { track, closed, matches };

        let looks_back = matches!(query.reader, StepContents::Changes(_)) && query.steps.start > 0;
        if !query.steps.is_empty() {
            let needed = least_end(&query.path, query.steps.start - u64::from(looks_back));
            check_history(&query.snapshot, needed)?;
        }
        Ok(query)
    }

    fn window(&self, time: &TimeType, end: Tick) -> Window {
        let start =
            time.subtract(end, self.follow.range, &self.follow.zone).unwrap_or(time.edges().min);
        // A month before 31 March can be earlier than a month before the evening of the 30th.
        Window { start: self.last.map_or(start, |last| last.start.max(start)), end }
    }
}

/// The earliest system end that a row in the window at `step`, or at any later one, can have.
fn least_end(path: &Path, step: u64) -> Tick {
    let mut system_only = path.clone();
    system_only.axes[Axis::Application] = AxisPath::All;
    let region = *system_only.chunk(step..step + 1).hull();
    region[Endpoint::SystemTo].min.max(region[Endpoint::SystemFrom].min.saturating_add(1))
}

/// Fails if rows that ended at `needed` or later have been deleted.
fn check_history(table: &Snapshot, needed: Tick) -> Result<()> {
    match (table.commit_state().deleted_through, &table.layout().periods.system) {
        (Some(deleted), Some(system)) if deleted >= needed => exec_err!(
            "follow needs history that DELETE HISTORY has removed, through {}: start again with a window that lies after that",
            system.time.show(deleted)
        ),
        _ => Ok(()),
    }
}

/// Fails if rows that earlier steps may have given were erased after `seen`, and by `until`.
fn check_erasures(table: &Snapshot, seen: Tick, until: Tick) -> Result<()> {
    match (table.commit_state().erasure_within(seen, until), &table.layout().periods.system) {
        (Some(erased), Some(system)) => exec_err!(
            "follow cannot go past the ERASE at {}, which removed rows from earlier steps: start again at that time or later",
            system.time.show(erased)
        ),
        _ => Ok(()),
    }
}
