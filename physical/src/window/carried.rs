//! What a follower keeps of its last step, so that the next costs only a commit's changes.

use std::sync::Arc;

use datafusion::common::{Result, internal_err};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion_bitemporal_table::Snapshot;

use super::aggregate::{RunningResult, RunningTotals};
use super::output_chunks::{OutputSteps, ResultPiece};
use super::rows::running_rows;
use super::{StepContents, Sweep, WindowQuery};

pub(super) struct CarriedWindow {
    step: u64,
    /// The table's count then. A row that has since left for good cannot be seen to leave the window.
    deleted_rows: u64,
    contents: CarriedContents,
}

enum CarriedContents {
    Totals(RunningTotals),
    Rows { ids: Vec<u64>, _memory: MemoryReservation },
}

/// Whether `query` goes on from each step to the next.
pub(super) fn carries(query: &WindowQuery) -> bool {
    let can_carry = match &query.reader {
        StepContents::Aggregates(aggregation) => RunningTotals::suit(aggregation),
        // On demand, every step fetches its rows anyway.
        StepContents::Rows(_) => query.top.is_none() && query.snapshot.is_resident(),
        StepContents::Changes(_) => false,
    };
    can_carry && query.follow.is_some()
}

impl CarriedWindow {
    /// Whether a window over `table` can go on from it to `step`.
    pub fn leads_to(&self, step: u64, table: &Snapshot) -> bool {
        self.step + 1 == step && self.deleted_rows == table.commit_state().deleted_rows
    }

    /// The most steps that the next chunk should have.
    pub fn longest_chunk(&self) -> usize {
        match &self.contents {
            CarriedContents::Totals(totals) => totals.longest_chunk(),
            CarriedContents::Rows { .. } => 256,
        }
    }

    /// The result of a chunk, and what to keep of its last step. The chunk begins with the step of
    /// `earlier`, or else has just one. `None` if it must begin again with no earlier step.
    pub async fn after(
        earlier: Option<Self>,
        query: &WindowQuery,
        sweep: &Arc<Sweep>,
        output: OutputSteps,
    ) -> Result<Option<(ResultPiece, Self)>> {
        let of_totals = |it: RunningResult| (it.piece, CarriedContents::Totals(it.totals));
        let outcome = match (&query.reader, earlier.map(|it| it.contents)) {
            (StepContents::Aggregates(aggregation), Some(CarriedContents::Totals(totals))) => {
                totals.advance(sweep, aggregation, output).await?.map(of_totals)
            }
            (StepContents::Aggregates(aggregation), _) => {
                Some(of_totals(RunningTotals::first(sweep, aggregation, output).await?))
            }
            (StepContents::Rows(columns), earlier) => {
                let ids = match &earlier {
                    Some(CarriedContents::Rows { ids, .. }) => Some(ids.as_slice()),
                    _ => None,
                };
                let (piece, ids) =
                    running_rows(sweep, &query.snapshot, columns, ids, output).await?;
                let memory = sweep.memory.new_empty();
                memory.try_grow(size_of_val(ids.as_slice()))?;
                Some((piece, CarriedContents::Rows { ids, _memory: memory }))
            }
            (StepContents::Changes(_), _) => return internal_err!("changes carry nothing"),
        };
        let (step, deleted_rows) =
            (sweep.chunk.steps().end - 1, query.snapshot.commit_state().deleted_rows);
        Ok(outcome.map(|(piece, contents)| (piece, Self { step, deleted_rows, contents })))
    }
}
