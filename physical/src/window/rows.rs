//! Reads a chunk as the rows that change at each step, or as the rows that are inside.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array};
use datafusion::common::Result;
use datafusion_bitemporal_index::Span;
use datafusion_bitemporal_table::{Projection, RowKey, Snapshot};

use super::{StepReader, Sweep};
use crate::by_step::ByStep;

/// A row entering or leaving. At one step, those that leave sort first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Change {
    enters: bool,
    row: RowKey,
}

/// The changes at each step of a chunk. With `from_empty`, all the rows of its first step enter there.
async fn changes(sweep: &Sweep, from_empty: bool) -> Result<ByStep<Change>> {
    const BYTES_PER_ROW: usize = size_of::<(RowKey, Span)>() + 2 * size_of::<Change>();
    let memory = Arc::clone(&sweep.memory);
    let runs: Vec<Vec<(RowKey, Span)>> = sweep
        .fold(
            from_empty,
            || Ok(Vec::new()),
            move |runs, found| {
                memory.try_grow(found.rows.len() * BYTES_PER_ROW)?;
                let keys = found.rows.values().iter().map(|&row| RowKey::new(found.number, row));
                runs.extend(keys.zip(found.row_spans.into_spans(found.rows.len())));
                Ok(())
            },
        )
        .await?;
    let _timer = sweep.workers.compute_time.timer();
    let steps = sweep.chunk.span().exit;
    Ok(ByStep::new(steps, || {
        runs.iter().flatten().flat_map(|&(row, Span { enter, exit })| {
            let enter = (from_empty || enter > 0).then_some((enter, Change { enters: true, row }));
            enter.into_iter().chain((exit < steps).then_some((exit, Change { enters: false, row })))
        })
    }))
}

pub(super) struct ChangeReader {
    snapshot: Arc<Snapshot>,
    /// Columns of `change` followed by the table's.
    columns: Projection,
    changes: ByStep<Change>,
    step: u32,
}

impl ChangeReader {
    pub async fn new(sweep: &Sweep, columns: Projection, from_empty: bool) -> Result<Self> {
        let changes = changes(sweep, from_empty).await?;
        Ok(Self { snapshot: Arc::clone(&sweep.snapshot), columns, changes, step: 0 })
    }
}

impl StepReader for ChangeReader {
    type Item = Change;

    fn advance(&mut self, step: u32) -> Result<()> {
        self.step = step;
        self.changes.at_mut(step).sort_unstable();
        Ok(())
    }

    fn items(&self) -> &[Change] {
        self.changes.at(self.step)
    }

    fn columns(&self, changes: &[Change]) -> Result<Vec<ArrayRef>> {
        let keys: Vec<_> = changes.iter().map(|change| change.row).collect();
        let gather = self.snapshot.gather(&keys);
        let signs =
            || Int64Array::from_iter_values(changes.iter().map(|c| if c.enters { 1 } else { -1 }));
        let column = |&column: &usize| match column {
            0 => Ok(Arc::new(signs()) as ArrayRef),
            _ => gather(column - 1),
        };
        self.columns.columns().iter().map(column).collect()
    }
}

pub(super) struct RowReader {
    snapshot: Arc<Snapshot>,
    columns: Projection,
    changes: ByStep<Change>,
    /// In order, and so in order of row ID.
    inside: Vec<RowKey>,
    previous: Vec<RowKey>,
}

impl RowReader {
    pub async fn new(sweep: &Sweep, columns: Projection) -> Result<Self> {
        let changes = changes(sweep, true).await?;
        let snapshot = Arc::clone(&sweep.snapshot);
        Ok(Self { snapshot, columns, changes, inside: Vec::new(), previous: Vec::new() })
    }
}

impl StepReader for RowReader {
    type Item = RowKey;

    fn advance(&mut self, step: u32) -> Result<()> {
        let changes = self.changes.at_mut(step);
        if changes.is_empty() {
            return Ok(());
        }
        changes.sort_unstable_by_key(|change| change.row);
        std::mem::swap(&mut self.inside, &mut self.previous);
        self.inside.clear();
        let mut rest = self.previous.as_slice();
        for change in changes {
            let (before, after) = rest.split_at(rest.partition_point(|&row| row < change.row));
            self.inside.extend_from_slice(before);
            self.inside.extend(change.enters.then_some(change.row));
            rest = if change.enters { after } else { after.get(1..).unwrap_or_default() };
        }
        self.inside.extend_from_slice(rest);
        Ok(())
    }

    fn items(&self) -> &[RowKey] {
        &self.inside
    }

    fn columns(&self, keys: &[RowKey]) -> Result<Vec<ArrayRef>> {
        self.columns.columns().iter().copied().map(self.snapshot.gather(keys)).collect()
    }
}
