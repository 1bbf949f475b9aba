//! Keeps only the first few rows of each step and group.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray};
use arrow::compute::{SortOptions, concat};
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExpr;
use datafusion_bitemporal_index::Span;
use datafusion_bitemporal_table::{Projection, evaluate_all, own_bytes};

use super::sweep::MatchedRows;
use crate::aggregate::filter_all;
use crate::row_order::RowOrder;

/// Ranking gives up after this many steps for each row: in one batch, and over the whole chunk. It
/// would then leave out little, and its caller ranks the rows again in any case.
const BATCH_STEPS_PER_ROW: usize = 4;
const CHUNK_STEPS_PER_ROW: usize = 256;

/// How the rows of a step are ranked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ranking {
    /// How many of the keys make up a group. The others order its rows.
    pub group_keys: usize,
    /// The order of each key.
    pub order: Vec<SortOptions>,
    /// The greatest rank that is wanted.
    pub limit: u32,
    /// Whether rows that tie have one rank.
    pub shares_ranks: bool,
}

/// Says that only the top rows of each step are needed. A window may still give others.
#[derive(Clone, Debug)]
pub struct TopRows {
    /// Which rows those are.
    pub ranking: Ranking,
    /// The columns that `keys` are bound to, chosen from those that the window reads.
    pub input: Projection,
    /// The groups, and then what orders their rows.
    pub keys: Vec<Arc<dyn PhysicalExpr>>,
}

/// Some steps at which the row at `place` is among the top.
pub(super) struct TopSpan {
    pub place: u32,
    pub span: Span,
}

/// How many rows one group has taken at each step.
struct StepCounts {
    counts: Vec<u32>,
    /// A union-find forest, in which each step leads to the first from it on that still has room.
    next: Vec<u32>,
    /// The steps that have a row.
    used: Vec<u32>,
}

impl StepCounts {
    #[inline]
    fn first_with_room(&mut self, mut step: u32) -> u32 {
        while self.next[step as usize] != step {
            let beyond = self.next[self.next[step as usize] as usize];
            (self.next[step as usize], step) = (beyond, beyond);
        }
        step
    }

    fn clear(&mut self) {
        for step in self.used.drain(..) {
            (self.counts[step as usize], self.next[step as usize]) = (0, step);
        }
    }
}

impl Ranking {
    /// Goes through the rows from the best on, and gives each the steps of its span that have room.
    /// `None` if they take more than `budget` steps in all.
    fn top_spans(
        &self,
        keys: &[ArrayRef],
        span_of: impl Fn(usize) -> Span,
        steps: u32,
        mut budget: usize,
    ) -> Result<Option<Vec<TopSpan>>> {
        let order = RowOrder::new(keys, &self.order)?;
        let groups = &keys[..self.group_keys];
        let groups =
            (!groups.is_empty()).then(|| RowOrder::new(groups, &self.order)).transpose()?;
        let mut taken = StepCounts {
            counts: vec![0; steps as usize],
            next: (0..=steps).collect(),
            used: Vec::new(),
        };
        let (mut top, mut filled) = (Vec::<TopSpan>::new(), Vec::new());
        let in_one_group =
            |&a: &u32, &b: &u32| groups.as_ref().is_none_or(|it| it.compare(a, b).is_eq());
        for group in order.sorted().chunk_by(in_one_group) {
            taken.clear();
            for peers in group.chunk_by(|&a, &b| self.shares_ranks && order.compare(a, b).is_eq()) {
                for &place in peers {
                    let Span { enter, exit } = span_of(place as usize);
                    let mut step = taken.first_with_room(enter);
                    while step < exit {
                        let Some(left) = budget.checked_sub(1) else { return Ok(None) };
                        budget = left;
                        match top.last_mut().filter(|it| it.place == place && it.span.exit == step)
                        {
                            Some(last) => last.span.exit += 1,
                            None => top.push(TopSpan {
                                place,
                                span: Span { enter: step, exit: step + 1 },
                            }),
                        }
                        let count = &mut taken.counts[step as usize];
                        *count += 1;
                        taken.used.extend((*count == 1).then_some(step));
                        filled.extend((*count == self.limit).then_some(step));
                        step = taken.first_with_room(step + 1);
                    }
                }
                filled.drain(..).for_each(|step| taken.next[step as usize] = step + 1);
            }
        }
        Ok(Some(top))
    }
}

/// The keys of the rows that one worker has kept.
#[derive(Default)]
pub(super) struct TopKeys {
    batches: Vec<Vec<ArrayRef>>,
    /// Whether ranking a batch by itself has been too much work.
    keeps_all: bool,
}

impl TopKeys {
    /// Keeps the keys of those of `found` that may be among the top. Gives those rows, and the memory
    /// that ranking them will take. The window reads `columns`, and has `steps` steps.
    pub fn add<'a>(
        &mut self,
        top: &TopRows,
        mut found: MatchedRows<'a>,
        columns: &Projection,
        steps: u32,
    ) -> Result<(MatchedRows<'a>, usize)> {
        let batch = found.take(&top.input.moved_to(|&place| columns.columns()[place]))?;
        let (mut keys, rows) = (evaluate_all(&top.keys, &batch)?, batch.num_rows());
        let budget = BATCH_STEPS_PER_ROW * rows;
        if !self.keeps_all && (steps as usize).saturating_mul(top.ranking.limit as usize) <= budget
        {
            match top.ranking.top_spans(&keys, |row| found.row_spans.of(row), steps, budget)? {
                Some(spans) => {
                    let mut is_kept = vec![false; rows];
                    spans.iter().for_each(|it| is_kept[it.place as usize] = true);
                    let mask = BooleanArray::from(is_kept);
                    (found, keys) = (found.filter(&mask)?, filter_all(&keys, &mask)?);
                }
                None => self.keeps_all = true,
            }
        }
        let bytes = keys.iter().map(|it| 2 * own_bytes(it) + 3 * size_of::<u64>() * it.len()).sum();
        self.batches.push(keys);
        Ok((found, bytes))
    }

    /// The top of the rows that `all` the workers have kept, unless that is much of them.
    pub fn finish(
        all: &[Self],
        top: &TopRows,
        span_of: impl Fn(usize) -> Span,
        steps: u32,
    ) -> Result<Option<Vec<TopSpan>>> {
        let batches: Vec<_> = all.iter().flat_map(|it| &it.batches).collect();
        if batches.is_empty() {
            return Ok(None);
        }
        let key =
            |at: usize| Ok(concat(&batches.iter().map(|it| it[at].as_ref()).collect::<Vec<_>>())?);
        let keys = (0..top.keys.len()).map(key).collect::<Result<Vec<_>>>()?;
        let budget = CHUNK_STEPS_PER_ROW * (keys[0].len() + steps as usize);
        top.ranking.top_spans(&keys, span_of, steps, budget)
    }
}
