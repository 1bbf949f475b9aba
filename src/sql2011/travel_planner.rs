//! Plans a table that has `FOR` clauses.

use datafusion::common::{DFSchema, Result, plan_datafusion_err, plan_err};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::sql::sqlparser::ast::{
    self, FunctionArg, FunctionArgExpr, TableFactor, TableFunctionArgs, TableVersion,
};
use datafusion_bitemporal_udtf::Constants;

use super::for_clauses::MARK;
use crate::BitemporalTable;
use crate::sql::string_in;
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
            (Some(values), _) => read_clauses(&values, context)?,
            // Some dialects parse this, and DataFusion then ignores it.
            (_, Some(TableVersion::ForSystemTimeAsOf(time))) if args.is_none() => {
                vec![clause(SYSTEM_TIME, Form::AsOf, &[time], context)?]
            }
            _ => return Ok(RelationPlanning::Original(Box::new(relation))),
        };
        let (name, alias) = (context.object_name_to_table_reference(name.clone())?, alias.take());
        (*args, *version) = (None, None);
        let period = clauses.first().map_or("", |clause| &clause.period);
        let LogicalPlan::TableScan(scan) = context.plan(relation)? else {
            return plan_err!(
                "FOR {period} needs a bitemporal table, and '{name}' is a view or a WITH query: put the clause after the table's name, inside its query"
            );
        };
        let provider = source_as_provider(&scan.source).ok();
        let Some(table) = provider.as_ref().and_then(|it| it.downcast_ref::<BitemporalTable>())
        else {
            return plan_err!(
                "FOR {period} needs a bitemporal table, and '{name}' is not one: index its rows with CREATE TABLE .. (PERIOD FOR ..) AS SELECT"
            );
        };
        let constants = Constants::at_present(context.context_provider().options());
        let plan = TravelNode::plan(table, name, clauses, constants)?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias))))
    }
}

fn read_clauses(
    mut values: &[&ast::Expr],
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
        clauses.push(clause(string_in(period).ok_or_else(malformed)?, form, times, context)?);
        values = rest;
    }
    Ok(clauses)
}

fn clause(
    period: &str,
    form: Form,
    times: &[&ast::Expr],
    context: &mut dyn RelationPlannerContext,
) -> Result<Clause> {
    let times = times.iter().map(|&time| {
        context.sql_to_expr(time.clone(), &DFSchema::empty()).map_err(|error| {
            plan_datafusion_err!("the time in FOR {period} must be a constant: {}", error.message())
        })
    });
    Ok(Clause { period: period.to_owned(), form, times: times.collect::<Result<_>>()? })
}
