//! Applies a `FOR SYSTEM_TIME AS OF` on a view, a `WITH` query or a subquery to the tables in it.

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableScan};
use datafusion_bitemporal_index::Axis;
use datafusion_bitemporal_udtf::nodes::{TableFunction, node_of};
use datafusion_bitemporal_udtf::{Constants, Operator, call_on_current_rows, raised};

use crate::BitemporalTable;
use crate::table::{Clause, Form, TravelNode};

/// `query`, with `clauses` on each table in it that has system time and no such clause of its own.
/// Errors call it `name`.
pub(super) fn travel_in_query(
    query: LogicalPlan,
    name: &str,
    clauses: &[Clause],
    constants: Constants,
) -> Result<LogicalPlan> {
    let is_other = |it: &&Clause| it.axis() != Axis::System || it.form != Form::AsOf;
    if let Some(Clause { period, form, .. }) = clauses.iter().find(is_other) {
        return plan_err!(
            "FOR {period} {} needs a bitemporal table, and {name} is a view or a WITH query or a subquery. \
             Those take only FOR SYSTEM_TIME AS OF: put the clause after the table's name, inside its query",
            form.name()
        );
    }
    let rewritten = query.transform_up_with_subqueries(|node| {
        let call = raised(&node);
        if let Some(function) = call_on_current_rows(call.as_ref().unwrap_or(&node)) {
            let (part, fix) = match function {
                _ if function == Operator::JoinAsOf.name() => ("a join that reads the left row", "put it on that table"),
                _ if function == Operator::AsofJoin.name() => (function, "give that call sys_time"),
                _ => (function, "bound system time in that call, with sys_start, as_of or filter"),
            };
            return plan_err!(
                "FOR SYSTEM_TIME on {name} cannot reach the table of {part} in it: leave the clause out, and {fix}"
            );
        }
        let travelled = match (&node, node_of::<TravelNode>(&node)) {
            (LogicalPlan::TableScan(scan), _) => travel_scan(scan, clauses, constants)?,
            (_, Some(own)) => own.with_system_time(clauses, constants)?,
            _ => None,
        };
        Ok(travelled.map_or(Transformed::no(node), Transformed::yes))
    })?;
    if !rewritten.transformed {
        return plan_err!(
            "FOR SYSTEM_TIME needs a bitemporal table, and {name} reads none that has system time and no such clause of its own: leave the clause out"
        );
    }
    Ok(rewritten.data)
}

fn travel_scan(
    scan: &TableScan,
    clauses: &[Clause],
    constants: Constants,
) -> Result<Option<LogicalPlan>> {
    let Some(table) = BitemporalTable::behind(&scan.source) else { return Ok(None) };
    let node = TravelNode::new(table, scan.table_name.clone())?;
    let Some(plan) = node.with_system_time(clauses, constants)? else { return Ok(None) };
    // A view that was made from an optimized plan has work in its scans.
    let mut plan = LogicalPlanBuilder::from(plan);
    if let Some(test) = conjunction(scan.filters.clone()) {
        plan = plan.filter(test)?;
    }
    if scan.projection.is_some() {
        plan = plan.project(scan.projected_schema.columns().into_iter().map(Expr::Column))?;
    }
    plan.build().map(Some)
}
