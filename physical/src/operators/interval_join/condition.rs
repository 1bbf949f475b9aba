//! Reads a join's condition as equal keys, an overlap of two intervals, and the rest.

use std::sync::Arc;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{JoinSide, JoinType, NullEquality, Result};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::BinaryExpr;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExpr, conjunction_opt, split_conjunction};
use datafusion::physical_expr_common::physical_expr::{fmt_sql, is_volatile};
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec};
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::{Predicate, Projection, evaluate, mask, with_columns_moved};

use super::Plan;
use crate::Details;

type Expr = Arc<dyn PhysicalExpr>;

/// What an inner join tests and gives. Its columns are the left input's, and then the right's.
#[derive(Debug)]
pub(super) struct Condition {
    pub left: SideCondition,
    pub right: SideCondition,
    /// Every test but those of the keys.
    pub filter: Predicate,
    /// The tests that are left once the intervals are known to overlap.
    pub residual: Option<Predicate>,
    pub output: Projection,
}

/// The parts of the condition that read one input.
#[derive(Debug)]
pub(super) struct SideCondition {
    pub keys: Vec<Expr>,
    low: Limit,
    high: Limit,
}

/// One end of an interval.
#[derive(Clone, Debug)]
struct Limit {
    value: Expr,
    /// What to add to the limit, which turns `<` into `<=`.
    offset: Tick,
    /// The rows that have no limit, as in `high IS NULL OR low < high`.
    unless: Option<Expr>,
}

/// The intervals of some rows. Two rows pair if each one's low is at most the other's high, even if
/// an interval is reversed.
pub(super) struct Intervals {
    pub lows: Vec<Tick>,
    pub highs: Vec<Tick>,
    /// Whether the limits are exact. If not, some rows that pair here may fail the join's filter.
    pub is_exact: bool,
}

impl Limit {
    /// Each row's limit, and whether all are exact. `widest` stands for none, and NULL gives the
    /// opposite extreme.
    fn read(&self, batch: &RecordBatch, widest: Tick) -> Result<(Vec<Tick>, bool)> {
        let values = cast(&evaluate(self.value.as_ref(), batch)?, &DataType::Int64)?;
        let values = values.as_primitive::<Int64Type>();
        let is_exact = !values.values().iter().any(|&tick| tick == Tick::MIN || tick == Tick::MAX);
        let mut ticks: Vec<_> =
            values.values().iter().map(|tick| tick.saturating_add(self.offset)).collect();
        if let Some(nulls) = values.nulls() {
            (!nulls.inner()).set_indices().for_each(|row| ticks[row] = !widest);
        }
        if let Some(unless) = &self.unless {
            mask(unless.as_ref(), batch)?
                .values()
                .set_indices()
                .for_each(|row| ticks[row] = widest);
        }
        Ok((ticks, is_exact))
    }
}

impl SideCondition {
    pub fn intervals(&self, batch: &RecordBatch) -> Intervals {
        // The join would meet an error only in a row that has a partner, so leave it to the filter.
        let [(lows, low_is_exact), (highs, high_is_exact)] =
            [(&self.low, Tick::MIN), (&self.high, Tick::MAX)].map(|(limit, widest)| {
                limit
                    .read(batch, widest)
                    .unwrap_or_else(|_| (vec![widest; batch.num_rows()], false))
            });
        Intervals { lows, highs, is_exact: low_is_exact && high_is_exact }
    }
}

/// `low < high` or `low <= high`, each over one input's own columns.
struct Inequality {
    low: Limit,
    low_side: JoinSide,
    high: Limit,
    data_type: DataType,
}

impl Inequality {
    /// Reads `test` as an inequality. It may be written either way round, and after or before an `OR`
    /// with a test of one input.
    fn of(test: &Expr, filter: &JoinFilter) -> Option<Self> {
        let test = test.downcast_ref::<BinaryExpr>()?;
        let (low, high) = match test.op() {
            Operator::Lt | Operator::LtEq => (test.left(), test.right()),
            Operator::Gt | Operator::GtEq => (test.right(), test.left()),
            Operator::Or => {
                let waived = |test, unless| Self::comparison(test, filter)?.unless(unless, filter);
                return waived(test.right(), test.left())
                    .or_else(|| waived(test.left(), test.right()));
            }
            _ => return None,
        };
        let data_type = low.data_type(filter.schema()).ok()?;
        let is_time =
            matches!(data_type, DataType::Date32 | DataType::Date64 | DataType::Timestamp(..));
        let has_ticks = is_time || data_type.is_integer() && data_type != DataType::UInt64;
        let ((low_side, low), (high_side, high)) =
            (on_its_side(low, filter)?, on_its_side(high, filter)?);
        let is_strict = matches!(test.op(), Operator::Lt | Operator::Gt);
        (has_ticks && low_side != high_side).then(|| Self {
            low: Limit { value: low, offset: is_strict.into(), unless: None },
            low_side,
            high: Limit { value: high, offset: 0, unless: None },
            data_type,
        })
    }

    fn comparison(test: &Expr, filter: &JoinFilter) -> Option<Self> {
        let is_plain = *test.downcast_ref::<BinaryExpr>()?.op() != Operator::Or;
        is_plain.then(|| Self::of(test, filter))?
    }

    fn unless(mut self, test: &Expr, filter: &JoinFilter) -> Option<Self> {
        let (side, test) = on_its_side(test, filter)?;
        if side == self.low_side { &mut self.low } else { &mut self.high }.unless = Some(test);
        Some(self)
    }
}

/// `expr` over the one input whose columns it reads.
fn on_its_side(expr: &Expr, filter: &JoinFilter) -> Option<(JoinSide, Expr)> {
    let sources = filter.column_indices();
    let sides: Vec<_> = collect_columns(expr).iter().map(|it| sources[it.index()].side).collect();
    let side = *sides.first().filter(|first| sides.iter().all(|side| side == *first))?;
    Some((side, with_columns_moved(expr, |column| sources[column].index).ok()?))
}

/// `expr`, which is part of `filter`, over just the columns that it reads.
fn predicate(expr: &Expr, filter: &JoinFilter, left_width: usize) -> Result<Predicate> {
    let mut read: Vec<_> = collect_columns(expr).iter().map(|column| column.index()).collect();
    read.sort_unstable();
    let expr = with_columns_moved(expr, |column| read.partition_point(|&other| other < column))?;
    let input = Projection::new(filter.schema(), read)?.moved_to(|&column| {
        let source = &filter.column_indices()[column];
        source.index + if source.side == JoinSide::Left { 0 } else { left_width }
    });
    Ok(Predicate { input, expr })
}

/// An inner hash join or nested loop join with a filter.
struct InnerJoin<'a> {
    keys: &'a [(Expr, Expr)],
    filter: &'a JoinFilter,
    projection: Option<&'a [usize]>,
}

impl<'a> InnerJoin<'a> {
    fn of(plan: &'a Plan) -> Option<Self> {
        let (kind, keys, filter, projection) = match plan.downcast_ref::<HashJoinExec>() {
            Some(join) if join.null_equality() != NullEquality::NullEqualsNothing => return None,
            Some(join) => (join.join_type(), join.on(), join.filter()?, &join.projection),
            None => {
                let join = plan.downcast_ref::<NestedLoopJoinExec>()?;
                (join.join_type(), [].as_slice(), join.filter()?, join.projection())
            }
        };
        (*kind == JoinType::Inner).then_some(Self {
            keys,
            filter,
            projection: projection.as_deref(),
        })
    }
}

impl Condition {
    /// The condition of `plan`, if that is a join on overlapping intervals.
    pub fn of(plan: &Plan) -> Result<Option<Self>> {
        let Some(InnerJoin { keys, filter, projection }) = InnerJoin::of(plan) else {
            return Ok(None);
        };
        let tests = split_conjunction(filter.expression());
        let inequalities = tests.iter().enumerate();
        let inequalities: Vec<_> = inequalities
            .filter_map(|(at, test)| Some((at, Inequality::of(test, filter)?)))
            .collect();
        let with_low_on = |side| inequalities.iter().filter(move |(_, it)| it.low_side == side);
        let found = with_low_on(JoinSide::Left).find_map(|first| {
            let is_alike = |second: &&(_, Inequality)| second.1.data_type == first.1.data_type;
            Some((first, with_low_on(JoinSide::Right).find(is_alike)?))
        });
        let (left_keys, right_keys): (Vec<_>, Vec<_>) = keys.iter().cloned().unzip();
        let is_steady =
            !left_keys.iter().chain(&right_keys).chain([filter.expression()]).any(is_volatile);
        let found = found.filter(|_| is_steady);
        let Some(((first_at, first), (second_at, second))) = found else { return Ok(None) };

        let others = (0..tests.len()).filter(|at| at != first_at && at != second_at);
        let residual = conjunction_opt(others.map(|at| Arc::clone(tests[at])));
        let (schema, left_width) = (plan.schema(), plan.children()[0].schema().fields().len());
        let output = Projection::new(&schema, (0..schema.fields().len()).collect())?;
        let side = |keys, own: &Inequality, other: &Inequality| SideCondition {
            keys,
            low: own.low.clone(),
            high: other.high.clone(),
        };
        Ok(Some(Self {
            left: side(left_keys, first, second),
            right: side(right_keys, second, first),
            filter: predicate(filter.expression(), filter, left_width)?,
            residual: residual.map(|it| predicate(&it, filter, left_width)).transpose()?,
            output: output.moved_to(|&place| projection.map_or(place, |columns| columns[place])),
        }))
    }

    pub fn details(&self) -> Details {
        let mut details = Details::default();
        details.add("function", "interval join");
        details.add_list("keys", self.left.keys.iter().map(|key| fmt_sql(key.as_ref())));
        details.add("filter", fmt_sql(self.filter.expr.as_ref()));
        details
    }
}
