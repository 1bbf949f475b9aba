//! Reads a chunk as the rows that change at each step, or as the rows that are inside.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, Int64Array, RecordBatch, UInt32Array};
use datafusion::common::Result;
use datafusion_bitemporal_index::Span;
use datafusion_bitemporal_table::{
    Projection, RowKey, ScatteredRows, Snapshot, batch_bytes, compact, lock, with_only,
};

use super::output_chunks::{OutputChunker, OutputShape, OutputSteps, ResultPiece};
use super::sweep::{MatchedRows, RowLocation, RowSource};
use super::top_rows::TopKeys;
use super::{StepReader, Sweep, TopRows, WantedSteps};
use crate::by_step::ByStep;

/// A row entering or leaving. At one step, those that leave sort first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Change {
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

/// Cuts `runs` into ranges of rows, if their result is large. That has `result_rows` for each span.
fn divide(
    sweep: &Sweep,
    runs: Vec<Vec<RowSpan>>,
    result_rows: impl Fn(Span) -> usize,
    shape: OutputShape,
) -> Vec<Vec<Vec<RowSpan>>> {
    const SAMPLE: usize = 1 << 12;
    const PIECE_BATCHES: usize = 16;
    let (_timer, all) = (sweep.workers.compute_time.timer(), || runs.iter().flatten());
    let stride = runs.iter().map(Vec::len).sum::<usize>().div_ceil(SAMPLE).max(1);
    let sample = || runs.iter().flat_map(|run| run.iter().step_by(stride));
    if !shape.divides(sample().map(|it| result_rows(it.span)).sum::<usize>() * stride) {
        return vec![runs];
    }
    let mut sample: Vec<_> = sample().map(|it| it.row).collect();
    sample.sort_unstable();
    let most = (PIECE_BATCHES * shape.batch_size / stride).min(sample.len() / shape.outputs);
    let (mut bounds, mut since) = (Vec::new(), 0);
    for pair in sample.windows(2) {
        since += 1;
        // Columns are fetched sooner from one partition than from two.
        let start = Some(RowKey::new(pair[1].partition(), 0)).filter(|&it| it > pair[0]);
        if since >= most || start.is_some() && since >= most / 8 {
            bounds.push(start.unwrap_or(pair[1]));
            since = 0;
        }
    }
    let mut pieces: Vec<_> = (0..=bounds.len()).map(|_| Vec::new()).collect();
    all().for_each(|it| pieces[bounds.partition_point(|&bound| bound <= it.row)].push(*it));
    pieces.into_iter().map(|piece| vec![piece]).collect()
}

/// The changes at each of `steps` steps. With `from_empty`, all the rows of the first enter there.
fn changes_by_step(runs: &[Vec<RowSpan>], steps: u32, from_empty: bool) -> ByStep<Change> {
    ByStep::new(steps, || {
        runs.iter().flatten().flat_map(|&RowSpan { row, span: Span { enter, exit } }| {
            let enter = (from_empty || enter > 0).then_some((enter, Change { enters: true, row }));
            enter.into_iter().chain((exit < steps).then_some((exit, Change { enters: false, row })))
        })
    })
}

/// The rows that enter and leave at those of the chunk's `steps` that are `wanted`.
pub(super) async fn changes(
    sweep: &Sweep,
    columns: &Projection,
    steps: Range<u32>,
    wanted: Option<Arc<WantedSteps>>,
    shape: OutputShape,
) -> Result<Vec<ResultPiece>> {
    let from_empty = steps.start == 0;
    let (store, runs) = collect(sweep, from_empty, columns, None).await?;
    let store = Arc::new(store);
    let piece = |runs: Vec<Vec<RowSpan>>| -> ResultPiece {
        let (store, columns) = (Arc::clone(&store), columns.clone());
        let (steps, wanted) = (steps.clone(), wanted.clone());
        Box::new(move || {
            let changes = changes_by_step(&runs, steps.end, from_empty);
            let reader = ChangeReader { store, columns, changes, step: 0 };
            Ok(OutputChunker::boxed(reader, steps, wanted, shape.batch_size))
        })
    };
    Ok(divide(sweep, runs, |_| 2, shape).into_iter().map(piece).collect())
}

/// The rows that are inside at the chunk's `steps`, or the `top` ones of those.
pub(super) async fn rows(
    sweep: &Sweep,
    columns: &Projection,
    top: Option<TopRows>,
    steps: Range<u32>,
    shape: OutputShape,
) -> Result<Vec<ResultPiece>> {
    let (store, runs) = collect(sweep, true, columns, top).await?;
    let store = Arc::new(store);
    let piece = |runs: Vec<Vec<RowSpan>>| -> ResultPiece {
        let (store, columns) = (Arc::clone(&store), columns.clone());
        let (steps, wanted) = (steps.clone(), sweep.wanted.clone());
        Box::new(move || {
            let (changes, [inside, previous]) =
                (changes_by_step(&runs, steps.end, true), [Vec::new(), Vec::new()]);
            let reader = RowReader { store, columns, changes, inside, previous };
            Ok(OutputChunker::boxed(reader, steps, wanted, shape.batch_size))
        })
    };
    let length = |span: Span| (span.exit - span.enter) as usize;
    Ok(divide(sweep, runs, length, shape).into_iter().map(piece).collect())
}

/// The rows that are inside at a chunk's steps, and the IDs of those at its last. If `earlier` has the
/// IDs of those at its first step, that is left out and only the rows that move are looked for.
pub(super) async fn running_rows(
    sweep: &Sweep,
    table: &Snapshot,
    columns: &Projection,
    earlier: Option<&[u64]>,
    output: OutputSteps,
) -> Result<(ResultPiece, Vec<u64>)> {
    let (store, runs) = collect(sweep, earlier.is_none(), columns, None).await?;
    let (_timer, steps) = (sweep.workers.compute_time.timer(), sweep.chunk.span().exit);
    sweep.memory.try_grow(4 * size_of_val(earlier.unwrap_or_default()))?;
    // A merge of partitions moves rows, so they are remembered by ID.
    let inside = table.keys_of(earlier.unwrap_or_default())?;
    let (mut last, mut spare) = (inside.clone(), Vec::new());
    let mut moves = Vec::from_iter(runs.iter().flatten().filter_map(|&RowSpan { row, span }| {
        let (was_in, is_in) = (earlier.is_some() && span.enter == 0, span.exit == steps);
        (was_in != is_in).then_some(Change { enters: is_in, row })
    }));
    apply(&mut moves, &mut last, &mut spare);

    let changes = changes_by_step(&runs, steps, earlier.is_none());
    let (store, columns) = (Arc::new(store), columns.clone());
    let reader = RowReader { store, columns, changes, inside, previous: spare };
    Ok((output.piece(reader), table.row_ids(&last).values().to_vec()))
}

struct ChangeReader {
    store: Arc<RowStore>,
    /// Columns of `change` followed by the table's.
    columns: Projection,
    changes: ByStep<Change>,
    step: u32,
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

struct RowReader {
    store: Arc<RowStore>,
    columns: Projection,
    changes: ByStep<Change>,
    /// In order, and so in order of row ID.
    inside: Vec<RowKey>,
    previous: Vec<RowKey>,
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

/// Makes `changes` to the sorted rows `inside`. `spare` is working memory.
fn apply(changes: &mut [Change], inside: &mut Vec<RowKey>, spare: &mut Vec<RowKey>) {
    if changes.is_empty() {
        return;
    }
    changes.sort_unstable_by_key(|change| change.row);
    std::mem::swap(inside, spare);
    inside.clear();
    let mut rest = spare.as_slice();
    for change in changes {
        let (before, after) = rest.split_at(count_before(rest, change.row));
        inside.extend_from_slice(before);
        inside.extend(change.enters.then_some(change.row));
        rest = if change.enters { after } else { after.get(1..).unwrap_or_default() };
    }
    inside.extend_from_slice(rest);
}

impl StepReader for RowReader {
    type Item = RowKey;

    fn advance(&mut self, step: u32) -> Result<()> {
        apply(self.changes.at_mut(step), &mut self.inside, &mut self.previous);
        Ok(())
    }

    fn items(&self) -> &[RowKey] {
        &self.inside
    }

    fn columns(&self, keys: &[RowKey]) -> Result<Vec<ArrayRef>> {
        self.columns.columns().iter().copied().map(self.store.gather(keys)).collect()
    }
}
