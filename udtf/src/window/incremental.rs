//! Turns a `GROUP BY step` over `window_rows`, or over joins of it, into `window_aggregate`.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, LogicalPlanBuilder, ident};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion_bitemporal_physical::has_kernel;

use super::WindowFunction;
use super::span_view::{
    SpanView, joins_spans, metadata, over_result, reads_only_metadata, reads_only_rows,
};
use crate::Arguments;
use crate::nodes::CallNode;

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
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Aggregate(aggregate) = &plan else { return Ok(Transformed::no(plan)) };
        Ok(incremental(aggregate, config)?.map_or(Transformed::no(plan), Transformed::yes))
    }
}

fn incremental(aggregate: &Aggregate, config: &dyn OptimizerConfig) -> Result<Option<LogicalPlan>> {
    let names = config.alias_generator().as_ref();
    let Some(mut view) = SpanView::of(&aggregate.input, joins_spans(config).then_some(names))?
    else {
        return Ok(None);
    };
    let exprs =
        view.inline(aggregate.group_expr.iter().chain(&aggregate.aggr_expr), &aggregate.input);
    let Some(mut exprs) = exprs else { return Ok(None) };
    let group_count = aggregate.group_expr.len();

    let (groups, calls) = exprs.split_at(group_count);
    // Any other aggregate would gain nothing.
    let is_incremental =
        |expr: &Expr| matches!(expr, Expr::AggregateFunction(call) if has_kernel(&call.func));
    let applies = groups.contains(&metadata(0))
        && groups.iter().all(|group| reads_only_metadata(group) || reads_only_rows(group))
        && calls.iter().all(|call| is_incremental(call) && reads_only_rows(call));
    if !applies {
        return Ok(None);
    }

    let step_filter = conjunction(std::mem::take(&mut view.step_filters));
    let input = view.into_input(names, &mut exprs)?;
    let value = |place: usize| format!("value {place}");
    let named = |(place, expr): (usize, &Expr)| expr.clone().alias(value(place));
    let groups = &exprs[..group_count];
    let arguments = Arguments {
        group_by: groups
            .iter()
            .enumerate()
            .filter(|(_, it)| !reads_only_metadata(it))
            .map(named)
            .collect(),
        aggregates: exprs.iter().enumerate().skip(group_count).map(named).collect(),
        skips_empty_steps: true,
        ..Arguments::default()
    };
    let call = CallNode::of(WindowFunction::Aggregate, arguments, vec![input])?;

    let result = Arc::clone(call.columns());
    let mut plan = LogicalPlanBuilder::from(call.into_plan());
    if let Some(test) = step_filter {
        plan = plan.filter(over_result(&test, &result)?)?;
    }
    let columns = aggregate.schema.iter().enumerate().map(|(place, (qualifier, field))| {
        let expr = match groups.get(place) {
            Some(group) if reads_only_metadata(group) => over_result(group, &result)?,
            _ => ident(value(place)),
        };
        Ok(expr.alias_qualified(qualifier.cloned(), field.name()))
    });
    plan.project(columns.collect::<Result<Vec<_>>>()?)?.build().map(Some)
}
