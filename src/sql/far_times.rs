//! Lets 9999-12-31 into the statements that read or write a table of ours.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    DmlStatement, Expr, ExprSchemable, LogicalPlan, Projection, TableSource, WriteOp,
};
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use datafusion::optimizer::{AnalyzerRule, OptimizerConfig, OptimizerRule};
use datafusion_bitemporal_udtf::far_times::{
    Comparisons, as_period_end, as_time, casts_to_nanos, compare_safely, widen_literals,
};
use datafusion_bitemporal_udtf::is_call;

use crate::BitemporalTable;
use crate::table::source_of;

/// As an analyzer rule it follows type coercion, and as an optimizer rule simplification.
#[derive(Debug)]
pub(crate) struct FarTimes;

fn is_ours(source: &Arc<dyn TableSource>) -> bool {
    source_as_provider(source).is_ok_and(|it| it.is::<BitemporalTable>())
}

/// Whether `plan` reads or writes a table of ours, and has an expression that may overflow.
fn may_overflow(plan: &LogicalPlan) -> Result<bool> {
    let search = plan.apply_with_subqueries(|node| {
        node.apply_expressions(|expr| {
            Ok(if casts_to_nanos(expr)? {
                TreeNodeRecursion::Stop
            } else {
                TreeNodeRecursion::Continue
            })
        })
    });
    Ok(search? == TreeNodeRecursion::Stop && has_our_table(plan)?)
}

fn has_our_table(plan: &LogicalPlan) -> Result<bool> {
    let search = plan.apply_with_subqueries(|node| {
        Ok(match node {
            _ if is_call(node) || source_of(node).is_some() => TreeNodeRecursion::Stop,
            LogicalPlan::Dml(write) if is_ours(&write.target) => TreeNodeRecursion::Stop,
            _ => TreeNodeRecursion::Continue,
        })
    });
    Ok(search? == TreeNodeRecursion::Stop)
}

/// Applies `rewrite` to each expression of `plan`, and keeps their names.
fn rewrite_all(
    plan: LogicalPlan,
    rewrite: impl Fn(Expr, &DFSchema) -> Result<Transformed<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    plan.transform_up_with_subqueries(|node| {
        let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
        node.map_expressions(|expr| {
            let one = |expr: Expr| {
                let name = names.save(&expr);
                Ok(rewrite(expr, &schema)?.update_data(|expr| name.restore(expr)))
            };
            if matches!(expr, Expr::GroupingSet(_)) { expr.map_children(one) } else { one(expr) }
        })
    })
}

/// Casts each value in a `VALUES` to its column's type again, since far literals have changed theirs.
fn fit_values(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Values(mut values) = node else { return Ok(Transformed::no(node)) };
    for row in &mut values.values {
        for (value, field) in row.iter_mut().zip(values.schema.fields()) {
            *value = std::mem::take(value).cast_to(field.data_type(), &DFSchema::empty())?;
        }
    }
    Ok(Transformed::yes(LogicalPlan::Values(values)))
}

/// Lets an open end into each period's end column, and casts the other values to their columns' types.
fn fit_write(mut write: DmlStatement) -> Result<LogicalPlan> {
    let table = BitemporalTable::behind(&write.target);
    let (Some(table), LogicalPlan::Projection(projection)) = (table, write.input.as_ref()) else {
        return Ok(LogicalPlan::Dml(write));
    };
    let snapshot = table.source().snapshot();
    // A `MERGE` has fitted each of its clauses.
    let has_times = snapshot.schema().fields().iter().any(|field| field.data_type().is_temporal());
    if !has_times || matches!(write.op, WriteOp::MergeInto(_)) {
        return Ok(LogicalPlan::Dml(write));
    }
    let mut input = projection.input.as_ref().clone();
    let periods = snapshot.periods().filter_map(|it| it.layout().periods.application.as_ref());
    let ends: Vec<_> = periods.map(|period| period.columns[1]).collect();
    let (mut exprs, schema) = (projection.expr.clone(), projection.input.schema());
    for (place, (expr, field)) in exprs.iter_mut().zip(projection.schema.fields()).enumerate() {
        let column = snapshot.schema().field_with_name(field.name()).ok();
        let Some(column) = column.filter(|it| it.data_type().is_temporal()) else { continue };
        let (value, data_type) = (expr.clone().unalias(), column.data_type());
        let is_end = ends.contains(&place) && snapshot.schema().field(place) == column;
        let listed = value.try_as_col().and_then(|it| schema.maybe_index_of_column(it));
        if let (true, Some(listed), LogicalPlan::Values(values)) = (is_end, listed, &mut input) {
            for row in &mut values.values {
                row[listed] =
                    as_period_end(std::mem::take(&mut row[listed]), data_type, &DFSchema::empty())?;
            }
        }
        let fitted = match is_end {
            true => as_period_end(value, data_type, schema)?,
            false => as_time(value, data_type, schema)?,
        };
        *expr = fitted.alias(field.name());
    }
    write.input = Arc::new(LogicalPlan::Projection(Projection::try_new(exprs, Arc::new(input))?));
    Ok(LogicalPlan::Dml(write))
}

impl AnalyzerRule for FarTimes {
    fn name(&self) -> &str {
        "bitemporal_far_times"
    }

    fn analyze(&self, mut plan: LogicalPlan, options: &ConfigOptions) -> Result<LogicalPlan> {
        if may_overflow(&plan)? {
            let widened = rewrite_all(plan, widen_literals)?;
            plan = widened.data;
            if widened.transformed {
                plan = plan.transform_up_with_subqueries(fit_values).data()?;
                plan = TypeCoercion::new().analyze(plan, options)?;
            }
            let compare =
                |expr, schema: &_| compare_safely(expr, schema, Comparisons::WithFarLiteral);
            plan = rewrite_all(plan, compare)?.data;
        }
        plan.transform_down(|node| match node {
            LogicalPlan::Dml(write) => fit_write(write).map(Transformed::yes),
            other => Ok(Transformed::no(other)),
        })
        .data()
    }
}

impl OptimizerRule for FarTimes {
    fn name(&self) -> &str {
        "bitemporal_far_times"
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        match may_overflow(&plan)? {
            true => {
                rewrite_all(plan, |expr, schema| compare_safely(expr, schema, Comparisons::All))
            }
            false => Ok(Transformed::no(plan)),
        }
    }
}
