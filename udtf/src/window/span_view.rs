//! Restates a plan over `window_rows` as one over its spans.
//!
//! A row of `window_rows` is repeated for each step of its span. A filter, projection or join that
//! does not look at the step treats every copy alike, so it can be applied to the row once.

use arrow::datatypes::Schema;
use datafusion::common::alias::AliasGenerator;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, JoinType, Result, internal_datafusion_err};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    Expr, Join, JoinConstraint, LogicalPlan, LogicalPlanBuilder, ident, when,
};
use datafusion::optimizer::OptimizerConfig;
use datafusion_bitemporal_physical::MetadataColumn;

use super::function::{all_spans, spans_of};
use super::spans_table::SpansTable;
use super::{Spans, WindowFunction};
use crate::nodes::{CallNode, is_prepare, node_of};
use crate::{Arguments, Settings, can_evaluate};

/// Qualifies the stand-ins for `step` and the window's edges, which spans do not have.
const METADATA: &str = "bitemporal_step";

/// The stand-in for the column at `place` in [`MetadataColumn::ALL`].
pub(super) fn metadata(place: usize) -> Expr {
    Expr::Column(Column::new(Some(METADATA), place.to_string()))
}

/// The place that `column` stands for, if it is a [`metadata`] column.
fn metadata_place(column: &Column) -> Option<usize> {
    column
        .relation
        .as_ref()
        .filter(|it| it.table() == METADATA)
        .and_then(|_| column.name.parse().ok())
}

pub(super) fn reads_only_metadata(expr: &Expr) -> bool {
    expr.column_refs().into_iter().all(|column| metadata_place(column).is_some())
}

pub(super) fn reads_only_rows(expr: &Expr) -> bool {
    expr.column_refs().into_iter().all(|column| metadata_place(column).is_none())
}

/// `expr`, with each column replaced by what `value_of` gives. `None` if that gives nothing for one.
fn substitute(expr: &Expr, value_of: impl Fn(&Column) -> Option<Expr>) -> Option<Expr> {
    let mut is_whole = true;
    let replaced = expr.clone().unalias_nested().data.transform_up(|node| {
        let Expr::Column(column) = &node else { return Ok(Transformed::no(node)) };
        let value = value_of(column);
        is_whole &= value.is_some();
        Ok(value.map_or(Transformed::no(node), Transformed::yes))
    });
    replaced.data().ok().filter(|expr| is_whole && can_evaluate(expr))
}

/// `expr`, which is over a view's relation and the metadata, over the `result` of a window function on it.
pub(super) fn over_result(expr: &Expr, result: &Schema) -> Result<Expr> {
    let name = |column: &Column| match metadata_place(column) {
        Some(place) => Some(ident(result.field(place).name())),
        None => Some(ident(&column.name)),
    };
    substitute(expr, name).ok_or_else(|| internal_datafusion_err!("{expr} cannot be moved"))
}

/// Whether joins may be moved onto spans. Under `PREPARE` the rules that follow would move them further.
pub(super) fn joins_spans(config: &dyn OptimizerConfig) -> bool {
    Settings::of(&config.options()).span_joins && !is_prepare(config)
}

/// A plan as rows with spans, each of which stands for one row at each step of its span.
pub(super) struct SpanView {
    relation: LogicalPlan,
    /// The first step of each row of `relation`, and the step after its last.
    span: [Expr; 2],
    /// Tests of `relation` that are still to be applied.
    row_filters: Vec<Expr>,
    /// Tests of the [`metadata`] columns.
    pub step_filters: Vec<Expr>,
    /// Each of the plan's columns, over `relation` and the metadata. The edges of a second window
    /// have no such form.
    columns: Vec<Option<Expr>>,
}

impl SpanView {
    /// Looks through joins only if there are `names` for their columns.
    #[recursive::recursive]
    pub fn of(plan: &LogicalPlan, names: Option<&AliasGenerator>) -> Result<Option<Self>> {
        let input = match plan {
            LogicalPlan::Filter(_) | LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => {
                plan.inputs()[0]
            }
            LogicalPlan::Join(join) => {
                return names.map_or(Ok(None), |names| Self::of_join(join, names));
            }
            _ => return Ok(Self::of_call(plan)),
        };
        let Some(mut view) = Self::of(input, names)? else { return Ok(None) };
        Ok(match plan {
            LogicalPlan::Filter(filter) => {
                let tests = view.inline(split_conjunction(&filter.predicate), input);
                tests.and_then(|tests| view.filtered(tests))
            }
            LogicalPlan::Projection(projection) => {
                let inline = |expr| view.inline([expr], input).and_then(|mut all| all.pop());
                view.columns = projection.expr.iter().map(inline).collect();
                Some(view)
            }
            _ => Some(view),
        })
    }

    fn of_call(plan: &LogicalPlan) -> Option<Self> {
        let call = node_of::<CallNode<WindowFunction>>(plan)
            .filter(|it| it.function == WindowFunction::Rows && it.arguments.ranking.is_none())?;
        // One that is over a join already has nothing more to gain.
        node_of::<CallNode<Spans>>(&call.inputs[0])?;
        let relation = call.inputs[0].clone();
        let mut own: Vec<_> = relation.schema().columns().into_iter().map(Expr::Column).collect();
        let (exit, enter) = (own.pop()?, own.pop()?);
        let columns = (0..MetadataColumn::ALL.len()).map(metadata).chain(own).map(Some).collect();
        let view = Self {
            relation,
            span: [enter, exit],
            row_filters: Vec::new(),
            step_filters: Vec::new(),
            columns,
        };
        view.filtered(call.arguments.result_filters.clone())
    }

    pub fn has_join(&self) -> bool {
        node_of::<CallNode<Spans>>(&self.relation).is_none()
    }

    fn filtered(mut self, tests: Vec<Expr>) -> Option<Self> {
        for test in tests {
            match (reads_only_metadata(&test), reads_only_rows(&test)) {
                _ if !can_evaluate(&test) => return None,
                (true, _) => self.step_filters.push(test),
                (_, true) => self.row_filters.push(test),
                _ => return None,
            }
        }
        Some(self)
    }

    /// Expressions over `plan`, of which this is the view, as ones over the relation and the metadata.
    pub fn inline<'e>(
        &self,
        exprs: impl IntoIterator<Item = &'e Expr>,
        plan: &LogicalPlan,
    ) -> Option<Vec<Expr>> {
        let value_of =
            |column: &Column| self.columns[plan.schema().maybe_index_of_column(column)?].clone();
        exprs.into_iter().map(|expr| substitute(expr, value_of)).collect()
    }

    fn of_join(join: &Join, names: &AliasGenerator) -> Result<Option<Self>> {
        use JoinType::{
            Inner, Left, LeftAnti, LeftMark, LeftSemi, Right, RightAnti, RightMark, RightSemi,
        };
        let mut views = [None, None];
        for (view, input) in views.iter_mut().zip([&join.left, &join.right]) {
            // A window that follows commits has no last step at which to cut its spans.
            let is_bounded =
                |view: &Self| spans_of(&view.relation).is_ok_and(|it| !it.arguments.follow);
            let found = Self::of(input, Some(names))?.filter(is_bounded);
            *view = found.map(|view| view.renamed(names, &mut [])).transpose()?;
        }
        let is_on_step = |left: &Self, right: &Self| {
            join.on
                .iter()
                .any(|(a, b)| left.is_step(a, &join.left) && right.is_step(b, &join.right))
        };
        match (views, join.join_type) {
            ([Some(left), Some(right)], Inner) if is_on_step(&left, &right) => {
                left.intersect(right, join)
            }
            ([Some(left), _], Inner | Left | LeftSemi | LeftAnti | LeftMark) => left.join(join, 0),
            ([_, Some(right)], Inner | Right | RightSemi | RightAnti | RightMark) => {
                right.join(join, 1)
            }
            _ => Ok(None),
        }
    }

    fn is_step(&self, key: &Expr, plan: &LogicalPlan) -> bool {
        self.inline([key], plan) == Some(vec![metadata(0)])
    }

    /// The view of `join`, whose input at `side` this is the view of. The other has no step.
    fn join(self, join: &Join, side: usize) -> Result<Option<Self>> {
        let mut inputs = [&join.left, &join.right].map(|input| input.as_ref().clone());
        if !is_repeatable(&inputs[1 - side])? || has_outer_spans(&inputs[1 - side])? {
            return Ok(None);
        }
        let viewed = std::mem::replace(&mut inputs[side], self.relation);
        let value_of = |column: &Column| match viewed.schema().maybe_index_of_column(column) {
            Some(place) => self.columns[place].clone(),
            None => Some(Expr::Column(column.clone())),
        };
        let Some(JoinCondition { on, filter }) =
            JoinCondition::new(&join.on, join.filter.as_ref(), value_of)
        else {
            return Ok(None);
        };
        let columns = join.schema.columns().iter().map(value_of).collect();
        Ok(Some(Self {
            relation: rejoined(join, inputs, JoinCondition { on, filter })?,
            columns,
            ..self
        }))
    }

    /// The view of an inner `join` of this and `right` on `step`. A pair lasts while both its rows do.
    fn intersect(mut self, right: Self, join: &Join) -> Result<Option<Self>> {
        let lacks_edges = |expr: &Expr| {
            expr.column_refs().into_iter().all(|it| metadata_place(it).is_none_or(|at| at == 0))
        };
        if !right.step_filters.iter().all(lacks_edges) {
            return Ok(None);
        }
        let mut keys = join.on.clone();
        keys.retain(|(a, b)| !(self.is_step(a, &join.left) && right.is_step(b, &join.right)));
        self.columns.extend(right.columns.into_iter().map(|column| column.filter(lacks_edges)));
        self.step_filters.extend(right.step_filters);
        let value_of =
            |column: &Column| self.columns[join.schema.maybe_index_of_column(column)?].clone();
        let Some(JoinCondition { on, filter }) =
            JoinCondition::new(&keys, join.filter.as_ref(), value_of)
        else {
            return Ok(None);
        };

        let ([enter, exit], [other_enter, other_exit]) = (self.span, right.span);
        let overlap =
            enter.clone().lt(other_exit.clone()).and(other_enter.clone().lt(exit.clone()));
        // The rest of the condition may fail on a pair that never shares a step.
        let rest = filter.map(|test| when(overlap.clone(), test).end()).transpose()?;
        let condition =
            JoinCondition { on, filter: conjunction([overlap].into_iter().chain(rest)) };
        let span = [
            when(enter.clone().gt(other_enter.clone()), enter).otherwise(other_enter)?,
            when(exit.clone().lt(other_exit.clone()), exit).otherwise(other_exit)?,
        ];
        Ok(Some(Self {
            relation: rejoined(join, [self.relation, right.relation], condition)?,
            span,
            ..self
        }))
    }

    /// The same view with its row filters applied, over a relation whose columns have names of
    /// their own and end with the span. `exprs` over the old relation are moved to the new.
    fn renamed(mut self, names: &AliasGenerator, exprs: &mut [Expr]) -> Result<Self> {
        let old = self.relation.schema().columns();
        let fresh = |name: &str| names.next(&format!("__{name}"));
        let (new, span): (Vec<_>, _) =
            (old.iter().map(|it| fresh(&it.name)).collect(), ["enter", "exit"].map(fresh));
        let mut plan = LogicalPlanBuilder::from(self.relation);
        if let Some(test) = conjunction(std::mem::take(&mut self.row_filters)) {
            plan = plan.filter(test)?;
        }
        let values = old.iter().cloned().map(Expr::Column).chain(self.span);
        self.relation = plan
            .project(values.zip(new.iter().chain(&span)).map(|(value, name)| value.alias(name)))?
            .build()?;
        self.span = span.map(ident);
        let rename = |node: Expr| match node
            .try_as_col()
            .and_then(|column| old.iter().position(|it| it == column))
        {
            Some(place) => Ok(Transformed::yes(ident(&new[place]))),
            None => Ok(Transformed::no(node)),
        };
        for expr in self.columns.iter_mut().flatten().chain(exprs) {
            *expr = std::mem::take(expr).transform_up(rename)?.data;
        }
        Ok(self)
    }

    /// An input for a window function that has these rows and spans. `exprs` are moved to match.
    pub fn into_input(self, names: &AliasGenerator, exprs: &mut [Expr]) -> Result<LogicalPlan> {
        let Some(spans) = node_of::<CallNode<Spans>>(&self.relation) else {
            return Ok(self.renamed(names, exprs)?.relation);
        };
        // With nothing between the spans and the window, the two are fused.
        let mut arguments = Arguments::clone(&spans.arguments);
        let filter = &mut arguments.inputs[0].filter;
        *filter = conjunction(filter.take().into_iter().chain(self.row_filters));
        Ok(CallNode::of(Spans, arguments, spans.inputs.clone())?.into_plan())
    }
}

/// A join's keys and filter, over spans.
struct JoinCondition {
    on: Vec<(Expr, Expr)>,
    filter: Option<Expr>,
}

impl JoinCondition {
    /// `None` if it looks at the step or the window.
    fn new(
        on: &[(Expr, Expr)],
        filter: Option<&Expr>,
        value_of: impl Fn(&Column) -> Option<Expr> + Copy,
    ) -> Option<Self> {
        let moved = |expr| substitute(expr, value_of).filter(reads_only_rows);
        let on =
            on.iter().map(|(left, right)| moved(left).zip(moved(right))).collect::<Option<_>>()?;
        Some(Self { on, filter: filter.map_or(Some(None), |test| moved(test).map(Some))? })
    }
}

fn rejoined(
    join: &Join,
    [left, right]: [LogicalPlan; 2],
    JoinCondition { on, filter }: JoinCondition,
) -> Result<LogicalPlan> {
    let Join { join_type, null_equality, null_aware, .. } = *join;
    Join::try_new(
        left.into(),
        right.into(),
        on,
        filter,
        join_type,
        JoinConstraint::On,
        null_equality,
        null_aware,
    )
    .map(LogicalPlan::Join)
}

/// Whether `plan` has the spans of a window above it, into which it has been moved already.
fn has_outer_spans(plan: &LogicalPlan) -> Result<bool> {
    let is_planned = |node: &LogicalPlan| {
        let LogicalPlan::TableScan(scan) = node else { return Ok(false) };
        Ok(source_as_provider(&scan.source).is_ok_and(|it| it.is::<SpansTable>()))
    };
    Ok(!all_spans(plan).is_empty() || plan.exists(is_planned)?)
}

/// Whether `plan` gives the same rows each time that it runs, as it does for each chunk of a long path.
fn is_repeatable(plan: &LogicalPlan) -> Result<bool> {
    let varies = |node: &LogicalPlan| {
        let is_fixed = |expr: &Expr| {
            let varies = |part: &Expr| {
                matches!(part, Expr::ScalarSubquery(_) | Expr::OuterReferenceColumn(..))
                    || part.is_volatile_node()
            };
            Ok(if expr.exists(|part| Ok(varies(part)))? {
                TreeNodeRecursion::Stop
            } else {
                TreeNodeRecursion::Continue
            })
        };
        Ok(match node {
            LogicalPlan::Limit(_) | LogicalPlan::RecursiveQuery(_) => true,
            LogicalPlan::TableScan(scan) if scan.fetch.is_some() => true,
            LogicalPlan::TableScan(scan) => {
                source_as_provider(&scan.source).is_ok_and(|it| it.is::<CteWorkTable>())
            }
            _ if node_of::<CallNode<Spans>>(node).is_some_and(|it| it.arguments.follow) => true,
            _ => node.apply_expressions(is_fixed)? == TreeNodeRecursion::Stop,
        })
    };
    Ok(!plan.exists(varies)?)
}
