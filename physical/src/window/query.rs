//! What a window's plan is to compute.

use std::ops::Range;
use std::sync::Arc;

use datafusion_bitemporal_index::{Closed, Match, Path, StepChunk, Tick};
use datafusion_bitemporal_table::{Length, Predicate, Projection, Snapshot, SnapshotSource, Zone};

use super::{Output, TopRows, WantedSteps};
use crate::{Aggregation, Details};

/// The system window of a query that follows a table.
#[derive(Clone, Debug)]
pub struct Follow {
    /// The table.
    pub source: Arc<dyn SnapshotSource>,
    /// Where the first window ends, unless the table has had no commit.
    pub first_end: Option<Tick>,
    /// No step ends later than this.
    pub until: Option<Tick>,
    /// Whether no argument ends the path.
    pub is_endless: bool,
    /// How far back from its commit each window reaches.
    pub range: Length,
    /// The zone of that length.
    pub zone: Zone,
    /// Which edges belong to the window.
    pub closed: Closed,
    /// The tests.
    pub matches: Vec<Match>,
}

/// What to report of each step.
#[derive(Clone, Debug)]
pub enum StepContents {
    /// These columns of the table, for the rows in the window.
    Rows(Projection),
    /// These columns of `change` followed by the table's, for the rows that entered or left.
    Changes(Projection),
    /// Aggregates over the rows in the window.
    Aggregates(Arc<Aggregation>),
}

/// A call of a window function, with everything resolved.
#[derive(Clone, Debug)]
pub struct WindowQuery {
    /// The table. For a window that reads spans from a plan, it has only the layout.
    pub snapshot: Arc<Snapshot>,
    /// Where the window goes.
    pub path: Path,
    /// If given, commits move the system window, and the path has none of its own.
    pub follow: Option<Follow>,
    /// The steps of the path that are wanted.
    pub steps: Range<u64>,
    /// A test on the metadata columns. The steps in that range that fail it may be skipped.
    pub step_filter: Option<Predicate>,
    /// Which rows of the table count.
    pub filter: Option<Predicate>,
    /// What to report.
    pub reader: StepContents,
    /// If given, no other rows are needed.
    pub top: Option<TopRows>,
    /// What to return of that.
    pub output: Output,
    /// The most rows to return.
    pub limit: Option<usize>,
    /// What `EXPLAIN` shows.
    pub details: Details,
}

impl StepContents {
    /// The input's columns that it reads, and the same contents over a batch of just those.
    pub fn narrowed(mut self) -> (Vec<usize>, Self) {
        let (projection, own) = match &mut self {
            Self::Rows(columns) => (columns, 0),
            Self::Changes(columns) => (columns, 1),
            Self::Aggregates(aggregation) => (&mut Arc::make_mut(aggregation).input, 0),
        };
        let mut read = Vec::new();
        *projection = projection.moved_to(|&column| match column.checked_sub(own) {
            Some(input) => {
                read.push(input);
                own + read.len() - 1
            }
            None => column,
        });
        (read, self)
    }
}

impl WindowQuery {
    /// Whether parts of the table could give nothing shorter than their rows at every step.
    pub fn needs_every_row(&self) -> bool {
        self.top.is_some()
            || matches!(&self.reader, StepContents::Aggregates(it) if it.needs_every_row())
    }

    /// The steps of `chunk` that pass the `step_filter`. `None` if every step has to be computed.
    pub(super) fn wanted_steps(&self, chunk: &StepChunk) -> Option<WantedSteps> {
        WantedSteps::new(self.step_filter.as_ref()?, chunk, self.snapshot.layout())
    }

    pub(super) fn reads_changes(&self) -> bool {
        matches!(self.reader, StepContents::Changes(_))
    }

    /// Where the chunk that reports on `step` first begins. Changes are relative to the step before.
    pub fn chunk_start(&self, step: u64) -> u64 {
        step.saturating_sub(self.reads_changes().into())
    }

    pub(super) fn is_endless(&self) -> bool {
        self.follow
            .as_ref()
            .is_some_and(|follow| follow.is_endless && self.steps.end == self.path.steps)
    }
}
