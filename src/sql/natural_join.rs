//! Keeps the columns that we add to a table out of a `NATURAL JOIN`.
//!
//! A relation planner sees a join only if it is in parentheses, so `temporal_sql` puts it in them.
//! Plain `ctx.sql` has no such hook, and by the time of an analyzer rule the join reads as `USING`.

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{self, Expr, JoinType, LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::AnalyzerRule;
use datafusion::sql::sqlparser::ast::{Join, JoinConstraint, JoinOperator, TableFactor};

use crate::table::{ColumnOrigin, origin, origin_of};

/// The type of `join`, if it is natural and its right side does not read its left.
pub(crate) fn natural_join_type(join: &Join) -> Option<JoinType> {
    use JoinConstraint::Natural;
    if let TableFactor::Derived { lateral: true, .. }
    | TableFactor::Function { lateral: true, .. }
    | TableFactor::UNNEST { .. } = join.relation
    {
        return None;
    }
    Some(match join.join_operator {
        JoinOperator::Join(Natural) | JoinOperator::Inner(Natural) => JoinType::Inner,
        JoinOperator::Left(Natural) | JoinOperator::LeftOuter(Natural) => JoinType::Left,
        JoinOperator::Right(Natural) | JoinOperator::RightOuter(Natural) => JoinType::Right,
        JoinOperator::FullOuter(Natural) => JoinType::Full,
        JoinOperator::LeftSemi(Natural) => JoinType::LeftSemi,
        JoinOperator::RightSemi(Natural) => JoinType::RightSemi,
        JoinOperator::LeftAnti(Natural) => JoinType::LeftAnti,
        JoinOperator::RightAnti(Natural) => JoinType::RightAnti,
        _ => return None,
    })
}

/// A name that both sides of a join have.
struct CommonColumn {
    name: String,
    origins: [ColumnOrigin; 2],
}

fn common_columns(left: &LogicalPlan, right: &LogicalPlan) -> Vec<CommonColumn> {
    let common = right.schema().fields().iter().enumerate().filter_map(|(place, field)| {
        let other = left.schema().fields().iter().position(|it| it.name() == field.name())?;
        let origins = [origin(left, other), origin(right, place)];
        Some(CommonColumn { name: field.name().clone(), origins })
    });
    common.collect()
}

/// The columns to join on. One of ours counts where the user plainly means it: the other side
/// names it, or has a column of that name and no other in common.
pub(crate) fn natural_keys(left: &LogicalPlan, right: &LogicalPlan) -> Vec<Column> {
    let mut common = common_columns(left, right);
    common.retain(|column| column.origins != [ColumnOrigin::Implicit; 2]);
    let is_meant = |column: &CommonColumn| {
        !column.origins.contains(&ColumnOrigin::Implicit)
            || column.origins.contains(&ColumnOrigin::Named)
    };
    if common.iter().any(is_meant) {
        common.retain(is_meant);
    }
    common.into_iter().map(|column| Column::from_name(column.name)).collect()
}

/// Plans a list of joins in parentheses whose last is natural.
#[derive(Debug)]
pub(crate) struct NaturalJoinPlanner;

impl RelationPlanner for NaturalJoinPlanner {
    #[recursive::recursive]
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        if let TableFactor::NestedJoin { table_with_joins, alias } = &mut relation
            && let Some(join_type) = table_with_joins.joins.last().and_then(natural_join_type)
            && let Some(last) = table_with_joins.joins.pop()
        {
            let alias = alias.take();
            let (left, right) = (context.plan(relation)?, context.plan(last.relation)?);
            let (keys, left) = (natural_keys(&left, &right), LogicalPlanBuilder::from(left));
            let join = match keys.is_empty() {
                true => left.cross_join(right)?,
                false => left.join_using(right, join_type, keys)?,
            };
            return Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(
                join.build()?,
                alias,
            ))));
        }
        Ok(RelationPlanning::Original(Box::new(relation)))
    }
}

/// Mends a natural join that DataFusion has planned, where no `USING` could have been meant: it
/// compares system ends, which are NULL. Where one could, it warns.
#[derive(Debug)]
pub(crate) struct NaturalJoins;

impl AnalyzerRule for NaturalJoins {
    fn name(&self) -> &str {
        "bitemporal_natural_joins"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        plan.transform_up_with_subqueries(|node| {
            let LogicalPlan::Join(mut join) = node else { return Ok(Transformed::no(node)) };
            let is_mended =
                join.join_constraint == logical_expr::JoinConstraint::Using && mend(&mut join);
            Ok(Transformed::new_transformed(LogicalPlan::Join(join), is_mended))
        })
        .data()
    }
}

fn mend(join: &mut logical_expr::Join) -> bool {
    let is_ours = |plan: &LogicalPlan, key: &Expr| {
        key.try_as_col().is_some_and(|column| origin_of(plan, column) == ColumnOrigin::Implicit)
    };
    let (ours, others): (Vec<_>, Vec<_>) = (join.on.iter().cloned())
        .partition(|(left, right)| is_ours(&join.left, left) && is_ours(&join.right, right));
    if ours.is_empty() || join.on.len() != common_columns(&join.left, &join.right).len() {
        return false;
    }
    let has_system_period = ours.len() > 1;
    if has_system_period {
        join.on = others;
    } else if !others.is_empty() {
        log::warn!(
            "this join compares {} too. If it is a NATURAL JOIN, put it in parentheses, or run it with temporal_sql",
            ours[0].0
        );
    }
    has_system_period
}
