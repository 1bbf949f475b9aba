//! Reads a chunk as the rows that change at each step, or as the rows that are inside.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, Int64Array, RecordBatch, UInt32Array};
use datafusion::common::Result;
use datafusion_bitemporal_index::Span;
use datafusion_bitemporal_table::{
    Projection, RowKey, ScatteredRows, Snapshot, batch_bytes, compact, lock, with_only,
};

use super::sweep::{MatchedRows, RowLocation, RowSource};
use super::top_rows::TopKeys;
use super::{StepReader, Sweep, TopRows};
use crate::by_step::ByStep;

/// A row entering or leaving. At one step, those that leave sort first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Change {
    enters: bool,
    row: RowKey,
}

/// Where the rows that keys stand for are.
enum RowStore {
    Table(Arc<Snapshot>),
    Batches(Vec<RecordBatch>),
}

impl RowStore {
    /// A function that fetches any column's values at `keys`.
    fn gather<'a>(&'a self, keys: &'a [RowKey]) -> Box<dyn Fn(usize) -> Result<ArrayRef> + 'a> {
        let batches = match self {
            Self::Table(snapshot) => return Box::new(snapshot.gather(keys)),
            Self::Batches(batches) => batches,
        };
        let rows = keys.iter().map(|key| Some((key.partition(), key.row() as usize)));
        let rows = ScatteredRows::new(batches, rows);
        Box::new(move |column| {
            rows.column(column, batches[keys[0].partition()].schema_ref().field(column))
        })
    }
}

/// Some steps at which a row is in the window.
#[derive(Clone, Copy)]
struct RowSpan {
    row: RowKey,
    span: Span,
}

/// The rows that are in the window during a chunk. Those that are there throughout may be left out
/// unless `with_steady`, and so may those that are not among the `top`. The window reads `columns`.
async fn collect(
    sweep: &Sweep,
    with_steady: bool,
    columns: &Projection,
    top: Option<TopRows>,
) -> Result<(RowStore, Vec<Vec<RowSpan>>)> {
    const BYTES_PER_ROW: usize = size_of::<RowSpan>() + 2 * size_of::<Change>();
    let steps = sweep.chunk.span().exit;
    let (memory, batches) = (Arc::clone(&sweep.memory), Arc::new(Mutex::new(Vec::new())));
    let kept = Arc::clone(&batches);
    let copied = match &sweep.source {
        RowSource::Fetched { table, columns, .. } => {
            Some((Arc::clone(table.schema()), columns.clone()))
        }
        _ => None,
    };
    let (own_top, read) = (top.clone(), columns.clone());
    let add = move |(runs, keys): &mut (Vec<RowSpan>, TopKeys), mut found: MatchedRows| {
        if let Some(top) = &own_top {
            let bytes;
            (found, bytes) = keys.add(top, found, &read, steps)?;
            memory.try_grow(bytes)?;
        }
        let keep = |batch: RecordBatch, place: Option<usize>| -> Result<_> {
            memory.try_grow(batch_bytes(&batch))?;
            let rows = UInt32Array::from_iter_values(0..batch.num_rows() as u32);
            let mut kept = lock(&kept);
            let place = place.unwrap_or(kept.len());
            if kept.len() <= place {
                kept.resize(place + 1, batch.slice(0, 0));
            }
            kept[place] = batch;
            Ok((place, rows))
        };
        let (number, rows) = match (found.location, &copied) {
            (RowLocation::Indexed { number, rows }, None) => (number, rows.rows().clone()),
            // A fetched partition is let go of, so its rows are copied. They keep its place and their order.
            (RowLocation::Indexed { number, rows }, Some((schema, columns))) => {
                let take = |&at: &usize| Ok((at, rows.column(at)?));
                let taken = columns.iter().map(take).collect::<Result<HashMap<_, _>>>()?;
                keep(
                    compact(&with_only(schema, rows.count(), |at| taken.get(&at).cloned())?)?,
                    Some(number),
                )?
            }
            (RowLocation::Batch(batch), _) => keep(batch, None)?,
        };
        memory.try_grow(rows.len() * BYTES_PER_ROW)?;
        let spans = rows.values().iter().zip(found.row_spans.into_spans(rows.len()));
        runs.extend(spans.map(|(&row, span)| RowSpan { row: RowKey::new(number, row), span }));
        Ok(())
    };
    let per_worker = sweep.fold(with_steady, || Ok(Default::default()), add).await?;
    let (runs, keys): (Vec<_>, Vec<_>) = per_worker.into_iter().unzip();
    let store = match &sweep.source {
        RowSource::Index(snapshot) => RowStore::Table(Arc::clone(snapshot)),
        _ => RowStore::Batches(std::mem::take(&mut lock(&batches))),
    };
    let Some(top) = top else { return Ok((store, runs)) };
    let (_timer, all) = (sweep.workers.compute_time.timer(), runs.concat());
    let narrowed = TopKeys::finish(&keys, &top, |place| all[place].span, steps)?.map(|spans| {
        spans.iter().map(|it| RowSpan { row: all[it.place as usize].row, span: it.span }).collect()
    });
    Ok((store, vec![narrowed.unwrap_or(all)]))
}

/// The changes at each step of a chunk. With `from_empty`, all the rows of its first step enter there.
fn changes(sweep: &Sweep, runs: &[Vec<RowSpan>], from_empty: bool) -> ByStep<Change> {
    let (_timer, steps) = (sweep.workers.compute_time.timer(), sweep.chunk.span().exit);
    ByStep::new(steps, || {
        runs.iter().flatten().flat_map(|&RowSpan { row, span: Span { enter, exit } }| {
            let enter = (from_empty || enter > 0).then_some((enter, Change { enters: true, row }));
            enter.into_iter().chain((exit < steps).then_some((exit, Change { enters: false, row })))
        })
    })
}

pub(super) struct ChangeReader {
    store: RowStore,
    /// Columns of `change` followed by the table's.
    columns: Projection,
    changes: ByStep<Change>,
    step: u32,
}

impl ChangeReader {
    pub async fn new(sweep: &Sweep, columns: Projection, from_empty: bool) -> Result<Self> {
        let (store, runs) = collect(sweep, from_empty, &columns, None).await?;
        let changes = changes(sweep, &runs, from_empty);
        Ok(Self { store, columns, changes, step: 0 })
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
        let gather = self.store.gather(&keys);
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
    store: RowStore,
    columns: Projection,
    changes: ByStep<Change>,
    /// In order, and so in order of row ID.
    inside: Vec<RowKey>,
    previous: Vec<RowKey>,
}

impl RowReader {
    pub async fn new(sweep: &Sweep, columns: Projection, top: Option<TopRows>) -> Result<Self> {
        let (store, runs) = collect(sweep, true, &columns, top).await?;
        let changes = changes(sweep, &runs, true);
        Ok(Self { store, columns, changes, inside: Vec::new(), previous: Vec::new() })
    }
}

/// How many of the sorted `rows` are before `row`. It gallops, since they are mostly few.
#[inline]
fn count_before(rows: &[RowKey], row: RowKey) -> usize {
    const STRIDE: usize = 64;
    let (mut passed, mut stride) = (0, STRIDE);
    while rows.get(passed + stride).is_some_and(|&other| other < row) {
        passed += stride;
        stride += stride / 2;
    }
    passed + rows[passed..rows.len().min(passed + stride)].partition_point(|&other| other < row)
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
            let (before, after) = rest.split_at(count_before(rest, change.row));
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
        self.columns.columns().iter().copied().map(self.store.gather(keys)).collect()
    }
}
