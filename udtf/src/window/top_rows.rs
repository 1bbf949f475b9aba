//! Tells `window_rows` that a filter on a rank above it needs only the top rows of each step.

use std::sync::Arc;

use arrow::compute::SortOptions;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, Result, ScalarValue};
use datafusion::functions_window::rank::rank_udwf;
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    BinaryExpr, Expr, Filter, LogicalPlan, Operator, Window, WindowFunctionDefinition,
};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion_bitemporal_physical::Ranking;

use super::span_joins::expanded;
use super::span_view::{SpanView, joins_spans, metadata, reads_only_metadata, reads_only_rows};
use crate::Arguments;

/// Applies to `row_number()` or `rank()` over partitions by `step`. DataFusion's own operator stays
/// above, and ranks the few rows that are left.
#[derive(Debug)]
pub struct TopRowsPushdown;

impl OptimizerRule for TopRowsPushdown {
    fn name(&self) -> &str {
        "bitemporal_top_rows"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Filter(filter) = &plan else { return Ok(Transformed::no(plan)) };
        let LogicalPlan::Window(window) = filter.input.as_ref() else {
            return Ok(Transformed::no(plan));
        };
        let Some(input) = top_rows(window, &filter.predicate, config)? else {
            return Ok(Transformed::no(plan));
        };
        let window = LogicalPlan::Window(Window { input: Arc::new(input), ..window.clone() });
        let filter = Filter::try_new(filter.predicate.clone(), Arc::new(window))?;
        Ok(Transformed::yes(LogicalPlan::Filter(filter)))
    }
}

/// The greatest `rank` that `test` lets through, if it sets one.
fn greatest_rank(test: &Expr, rank: &Column) -> Option<u32> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = test else { return None };
    let (op, limit) = match (left.try_as_col(), right.try_as_col()) {
        (Some(column), _) if column == rank => (*op, right),
        (_, Some(column)) if column == rank => (op.swap()?, left),
        _ => return None,
    };
    let &ScalarValue::UInt64(Some(limit)) = limit.as_literal()? else { return None };
    let limit = match op {
        Operator::Eq | Operator::LtEq => limit,
        Operator::Lt => limit.checked_sub(1)?,
        _ => return None,
    };
    u32::try_from(limit).ok().filter(|&limit| limit > 0)
}

/// The input of `window`, less rows that `predicate` would then drop.
fn top_rows(
    window: &Window,
    predicate: &Expr,
    config: &dyn OptimizerConfig,
) -> Result<Option<LogicalPlan>> {
    // Any other function in the same node would miss those rows.
    let [only] = window.window_expr.as_slice() else { return Ok(None) };
    let Expr::WindowFunction(call) = only.clone().unalias() else { return Ok(None) };
    let shares_ranks = match &call.fun {
        WindowFunctionDefinition::WindowUDF(it) if *it == row_number_udwf() => false,
        WindowFunctionDefinition::WindowUDF(it) if *it == rank_udwf() => true,
        _ => return Ok(None),
    };
    let rank = Column::from(window.schema.qualified_field(window.schema.fields().len() - 1));
    let limit =
        split_conjunction(predicate).into_iter().filter_map(|it| greatest_rank(it, &rank)).min();
    let names = config.alias_generator().as_ref();
    let view = SpanView::of(&window.input, joins_spans(config).then_some(names))?;
    let Some((limit, view)) = limit.zip(view) else { return Ok(None) };

    let groups = view.inline(&call.params.partition_by, &window.input);
    let sorts = &call.params.order_by;
    let Some((mut groups, keys)) =
        groups.zip(view.inline(sorts.iter().map(|it| &it.expr), &window.input))
    else {
        return Ok(None);
    };
    let is_by_step = groups.contains(&metadata(0));
    groups.retain(|group| !reads_only_metadata(group));
    if !is_by_step || keys.is_empty() || !groups.iter().chain(&keys).all(reads_only_rows) {
        return Ok(None);
    }
    let order = groups.iter().map(|_| SortOptions::default());
    let order =
        order.chain(sorts.iter().map(|it| SortOptions::new(!it.asc, it.nulls_first))).collect();
    let arguments = Arguments {
        ranking: Some(Ranking { group_keys: groups.len(), order, limit, shares_ranks }),
        columns: groups.into_iter().chain(keys).collect(),
        ..Arguments::default()
    };
    expanded(&window.input, view, |_| true, arguments, names)
}
