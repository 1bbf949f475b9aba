//! Turns a `GROUP BY step` over `window_rows` into `window_aggregate`.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, LogicalPlanBuilder, ident};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion_bitemporal_physical::MetadataColumn;

use super::function::spans_of;
use super::{Spans, WindowFunction};
use crate::nodes::{CallNode, node_of};
use crate::{Arguments, can_evaluate};

/// Any other aggregate would gain nothing.
const INCREMENTAL: [&str; 9] =
    ["count", "sum", "avg", "min", "max", "var", "var_pop", "stddev", "stddev_pop"];

/// Makes an aggregate over `window_rows` follow the changes, instead of reading every row of every
/// window. It runs after DataFusion has pushed `HAVING` down, and before it splits `DISTINCT`
/// aggregates in two.
#[derive(Debug)]
pub struct IncrementalAggregates;

impl OptimizerRule for IncrementalAggregates {
    fn name(&self) -> &str {
        "bitemporal_incremental_aggregates"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Aggregate(aggregate) = &plan else { return Ok(Transformed::no(plan)) };
        Ok(incremental(aggregate)?.map_or(Transformed::no(plan), Transformed::yes))
    }
}

/// A plan that only filters, renames and computes from the result of `window_rows`.
struct RowsView<'a> {
    call: &'a CallNode<WindowFunction>,
    /// Each of the plan's columns, as an expression over the function's result.
    columns: Vec<Expr>,
    filters: Vec<Expr>,
}

impl<'a> RowsView<'a> {
    fn of(plan: &'a LogicalPlan) -> Result<Option<Self>> {
        let (LogicalPlan::Filter(_) | LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_)) =
            plan
        else {
            return Ok(Self::of_call(plan));
        };
        let input = plan.inputs()[0];
        let Some(mut view) = Self::of(input)? else { return Ok(None) };
        match plan {
            LogicalPlan::Filter(filter) => {
                let tests = view.inline(split_conjunction(&filter.predicate), input)?;
                view.filters.extend(tests);
            }
            LogicalPlan::Projection(projection) => {
                view.columns = view.inline(&projection.expr, input)?
            }
            _ => {}
        }
        Ok(Some(view).filter(|view| view.columns.iter().chain(&view.filters).all(can_evaluate)))
    }

    fn of_call(plan: &'a LogicalPlan) -> Option<Self> {
        let call = node_of::<CallNode<WindowFunction>>(plan)?;
        let columns = call.columns().fields().iter().map(|field| ident(field.name())).collect();
        let filters = call.arguments.result_filters.clone();
        (call.function == WindowFunction::Rows).then_some(Self { call, columns, filters })
    }

    /// Rewrites expressions over `plan`, of which this is the view, to be over the function's result.
    fn inline<'e>(
        &self,
        exprs: impl IntoIterator<Item = &'e Expr>,
        plan: &LogicalPlan,
    ) -> Result<Vec<Expr>> {
        let replace = |node: Expr| match node {
            Expr::Column(column) => {
                Ok(Transformed::yes(self.columns[plan.schema().index_of_column(&column)?].clone()))
            }
            other => Ok(Transformed::no(other)),
        };
        exprs
            .into_iter()
            .map(|expr| expr.clone().unalias_nested().data.transform_up(replace).data())
            .collect()
    }
}

fn incremental(aggregate: &Aggregate) -> Result<Option<LogicalPlan>> {
    let Some(view) = RowsView::of(&aggregate.input)? else { return Ok(None) };
    let groups = view.inline(&aggregate.group_expr, &aggregate.input)?;
    let calls = view.inline(&aggregate.aggr_expr, &aggregate.input)?;

    let rows = view.call.columns();
    let metadata = |column: &Column| {
        rows.index_of(&column.name).ok().filter(|&place| place < MetadataColumn::ALL.len())
    };
    let is_of_table =
        |expr: &Expr| expr.column_refs().into_iter().all(|column| metadata(column).is_none());
    let is_of_step =
        |expr: &Expr| expr.column_refs().into_iter().all(|column| metadata(column).is_some());
    let is_incremental = |expr: &Expr| matches!(expr, Expr::AggregateFunction(call) if INCREMENTAL.contains(&call.func.name()));
    let applies = groups.contains(&ident(rows.field(0).name()))
        && groups.iter().chain(&calls).all(can_evaluate)
        && groups.iter().chain(&view.filters).all(|expr| is_of_step(expr) || is_of_table(expr))
        && calls.iter().all(|call| is_incremental(call) && is_of_table(call));
    if !applies {
        return Ok(None);
    }

    let (step_filters, table_filters): (Vec<_>, Vec<_>) =
        view.filters.into_iter().partition(is_of_step);
    let value = |place: usize| format!("value {place}");
    let spans = spans_of(&view.call.inputs[0])?;
    let mut path = Arguments::clone(&spans.arguments);
    path.inputs[0].filter =
        conjunction(path.inputs[0].filter.take().into_iter().chain(table_filters));
    let spans = CallNode::of(Spans, path, spans.inputs.clone())?;
    let table_groups = groups.iter().enumerate().filter(|(_, group)| !is_of_step(group));
    let arguments = Arguments {
        group_by: table_groups.map(|(place, group)| group.clone().alias(value(place))).collect(),
        aggregates: (groups.len()..)
            .zip(calls)
            .map(|(place, call)| call.alias(value(place)))
            .collect(),
        skips_empty_steps: true,
        ..Arguments::default()
    };
    let call = CallNode::of(WindowFunction::Aggregate, arguments, vec![spans.into_plan()])?;

    // The metadata columns keep their places, but may lose underscores that avoided a user's names.
    let result = Arc::clone(call.columns());
    let renamed = |expr: &Expr| {
        let rename = |node: Expr| match node.try_as_col().and_then(metadata) {
            Some(place) => Ok(Transformed::yes(ident(result.field(place).name()))),
            None => Ok(Transformed::no(node)),
        };
        expr.clone().transform_up(rename).data()
    };
    let mut plan = LogicalPlanBuilder::from(call.into_plan());
    if let Some(test) = conjunction(step_filters) {
        plan = plan.filter(renamed(&test)?)?;
    }
    let columns = aggregate.schema.iter().enumerate().map(|(place, (qualifier, field))| {
        let expr = match groups.get(place) {
            Some(group) if is_of_step(group) => renamed(group)?,
            _ => ident(value(place)),
        };
        Ok(expr.alias_qualified(qualifier.cloned(), field.name()))
    });
    plan.project(columns.collect::<Result<Vec<_>>>()?)?.build().map(Some)
}
