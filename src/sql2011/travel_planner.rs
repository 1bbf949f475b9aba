//! Plans a table that has `FOR` clauses.

use datafusion::common::{DFSchema, Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::sql::sqlparser::ast::{
    self, FunctionArg, FunctionArgExpr, TableFactor, TableFunctionArgs, TableVersion,
};
use datafusion_bitemporal_udtf::Constants;

use super::for_clauses::MARK;
use super::travel_in_query::travel_in_query;
use crate::BitemporalTable;
use crate::sql::{LOOKUP, string_in};
use crate::table::{Clause, Form, SYSTEM_TIME, TravelNode};

#[derive(Debug)]
pub(crate) struct TravelPlanner;

/// The arguments that stand for clauses, if these do.
pub(super) fn marked(args: &Option<TableFunctionArgs>) -> Option<Vec<&ast::Expr>> {
    let values = args.as_ref()?.args.iter().map(|arg| match arg {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Some(value),
        _ => None,
    });
    let mut values = values.collect::<Option<Vec<_>>>()?.into_iter();
    (string_in(values.next()?)? == MARK).then(|| values.collect())
}

impl RelationPlanner for TravelPlanner {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let TableFactor::Table { name, args, version, alias, .. } = &mut relation else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let clauses = match (marked(args), &*version) {
            (Some(values), _) if name.to_string() == LOOKUP => {
                let plan = plan_subquery(&values, context)?;
                return Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(
                    plan,
                    alias.take(),
                ))));
            }
            (Some(values), _) => read_clauses(&values, &DFSchema::empty(), context)?,
            // Some dialects parse this, and DataFusion then ignores it.
            (_, Some(TableVersion::ForSystemTimeAsOf(time))) if args.is_none() => {
                vec![clause(SYSTEM_TIME, Form::AsOf, &[time], &DFSchema::empty(), context)?]
            }
            _ => return Ok(RelationPlanning::Original(Box::new(relation))),
        };
        let (name, alias) = (context.object_name_to_table_reference(name.clone())?, alias.take());
        (*args, *version) = (None, None);
        let period = clauses.first().map_or("", |clause| &clause.period);
        let planned = context.plan(relation)?;
        let constants = Constants::at_present(context.context_provider().options());
        let LogicalPlan::TableScan(scan) = planned else {
            let plan = travel_in_query(planned, &format!("'{name}'"), &clauses, constants)?;
            return Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias))));
        };
        let Some(table) = BitemporalTable::behind(&scan.source) else {
            if clauses
                .iter()
                .any(|it| matches!(it.form, Form::Erase | Form::Before | Form::History))
            {
                return plan_err!(
                    "'{name}' is not a bitemporal table, so it has no old versions to remove: use DELETE"
                );
            }
            return plan_err!(
                "FOR {period} needs a bitemporal table, and '{name}' is not one: index its rows with CREATE TABLE .. (PERIOD FOR ..) AS SELECT"
            );
        };
        let plan = TravelNode::plan(&table, name, clauses, constants)?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias))))
    }
}

/// Plans clauses that are followed by their subquery.
fn plan_subquery(
    values: &[&ast::Expr],
    context: &mut dyn RelationPlannerContext,
) -> Result<LogicalPlan> {
    let Some((ast::Expr::Subquery(query), values)) = values.split_last() else {
        return plan_err!(
            "a FOR clause follows a table, a view or a (SELECT ..): put it right after one"
        );
    };
    let clauses = read_clauses(values, &DFSchema::empty(), context)?;
    let subquery = query.clone();
    let plan = context.plan(TableFactor::Derived {
        lateral: false,
        subquery,
        alias: None,
        sample: None,
    })?;
    let constants = Constants::at_present(context.context_provider().options());
    travel_in_query(plan, "the subquery", &clauses, constants)
}

/// The clauses that `values` stand for. Their times may read the columns of `left`.
pub(super) fn read_clauses(
    mut values: &[&ast::Expr],
    left: &DFSchema,
    context: &mut dyn RelationPlannerContext,
) -> Result<Vec<Clause>> {
    let malformed =
        || plan_datafusion_err!("'{MARK}' is not for use as an argument: write a FOR clause");
    let mut clauses = Vec::new();
    while let [period, form, rest @ ..] = values {
        let form = Form::ALL
            .into_iter()
            .find(|it| string_in(form) == Some(it.name()))
            .ok_or_else(malformed)?;
        let (times, rest) = rest.split_at_checked(form.times()).ok_or_else(malformed)?;
        clauses.push(clause(string_in(period).ok_or_else(malformed)?, form, times, left, context)?);
        values = rest;
    }
    Ok(clauses)
}

fn clause(
    period: &str,
    form: Form,
    times: &[&ast::Expr],
    left: &DFSchema,
    context: &mut dyn RelationPlannerContext,
) -> Result<Clause> {
    let times = times.iter().map(|&time| {
        context.sql_to_expr(time.clone(), left).map_err(|error| {
            plan_datafusion_err!(
                "the time in FOR {period} must be a constant, or after JOIN read the left row: {}",
                error.message()
            )
        })
    });
    Ok(Clause { period: period.to_owned(), form, times: times.collect::<Result<_>>()? })
}
