//! Joins the rows of `window_rows` once, and repeats the result for each step.

use std::collections::HashSet;

use datafusion::common::Result;
use datafusion::common::alias::AliasGenerator;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, ident};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::WindowFunction;
use super::span_view::{SpanView, joins_spans, over_result, reads_only_rows};
use crate::Arguments;
use crate::nodes::CallNode;

/// Moves `window_rows` above the joins that treat all of a row's steps alike. It follows
/// [`IncrementalAggregates`](super::IncrementalAggregates), which does better where it applies.
#[derive(Debug)]
pub struct SpanJoins;

impl OptimizerRule for SpanJoins {
    fn name(&self) -> &str {
        "bitemporal_span_joins"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let may_join = matches!(
            plan,
            LogicalPlan::Join(_) | LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_)
        );
        if !may_join || !joins_spans(config) {
            return Ok(Transformed::no(plan));
        }
        let names = config.alias_generator().as_ref();
        let rewritten = match &plan {
            LogicalPlan::Join(_) | LogicalPlan::Projection(_) => {
                expanded_last(&plan, |_| true, names)?
            }
            // Spans lack a second window's edges, which an aggregate mostly does not read.
            LogicalPlan::Aggregate(aggregate) => {
                let (exprs, schema) = (plan.expressions(), aggregate.input.schema());
                let columns = exprs.iter().flat_map(Expr::column_refs);
                let read: HashSet<_> =
                    columns.filter_map(|it| schema.maybe_index_of_column(it)).collect();
                let input = expanded_last(&aggregate.input, |place| read.contains(&place), names)?;
                input.map(|input| plan.with_new_exprs(exprs, vec![input])).transpose()?
            }
            _ => None,
        };
        Ok(rewritten.map_or(Transformed::no(plan), Transformed::yes))
    }
}

/// The columns of `plan` at the places that are `wanted`, from a `window_rows` over joined spans.
fn expanded_last(
    plan: &LogicalPlan,
    wanted: impl Fn(usize) -> bool,
    names: &AliasGenerator,
) -> Result<Option<LogicalPlan>> {
    let Some(view) = SpanView::of(plan, Some(names))?.filter(SpanView::has_join) else {
        return Ok(None);
    };
    expanded(plan, view, wanted, Arguments::default(), names)
}

/// The same for any `view` of `plan`. The `columns` of `arguments` are over the view's relation.
pub(super) fn expanded(
    plan: &LogicalPlan,
    mut view: SpanView,
    wanted: impl Fn(usize) -> bool,
    mut arguments: Arguments,
    names: &AliasGenerator,
) -> Result<Option<LogicalPlan>> {
    // A chunk's joined rows are held in memory, and a join with no key may give very many.
    let lacks_key =
        |node: &LogicalPlan| Ok(matches!(node, LogicalPlan::Join(it) if it.on.is_empty()));
    let columns = plan.schema().columns().into_iter().enumerate();
    let columns: Vec<_> = columns.filter(|(place, _)| wanted(*place)).map(|(_, it)| it).collect();
    let exprs: Vec<_> = columns.iter().cloned().map(Expr::Column).collect();
    let Some(mut exprs) = view.inline(&exprs, plan) else { return Ok(None) };
    if exprs.is_empty() || view.has_join() && plan.exists(lacks_key)? {
        return Ok(None);
    }

    let step_filter = conjunction(std::mem::take(&mut view.step_filters));
    let has_join = view.has_join();
    exprs.append(&mut arguments.columns);
    let mut input = view.into_input(names, &mut exprs)?;
    arguments.columns = exprs.split_off(columns.len());
    // With no join, anything between the spans and the window would keep the two from being fused.
    if has_join {
        let mut computed = Vec::new();
        for expr in exprs.iter_mut().filter(|it| it.try_as_col().is_none() && reads_only_rows(it)) {
            let name = names.next("__computed");
            computed.push(std::mem::replace(expr, ident(&name)).alias(name));
        }
        let given = input.schema().columns().into_iter().map(Expr::Column);
        input =
            LogicalPlanBuilder::from(input).project(computed.into_iter().chain(given))?.build()?;
    }

    let call = CallNode::of(WindowFunction::Rows, arguments, vec![input])?;
    let result = call.columns().clone();
    let mut expanded = LogicalPlanBuilder::from(call.into_plan());
    if let Some(test) = step_filter {
        expanded = expanded.filter(over_result(&test, &result)?)?;
    }
    let named = exprs.iter().zip(columns).map(|(expr, column)| {
        Ok(over_result(expr, &result)?.alias_qualified(column.relation, column.name))
    });
    expanded.project(named.collect::<Result<Vec<_>>>()?)?.build().map(Some)
}
