//! Plans the tables that arguments name, which DataFusion has not looked up.

use std::ops::ControlFlow;

use datafusion::common::{Result, TableReference, plan_err};
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::sql::sqlparser::ast::{
    self, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, ObjectName, TableFactor,
    TableFunctionArgs, VisitMut, VisitorMut,
};
use datafusion_bitemporal_udtf::nodes::TableNode;
use datafusion_bitemporal_udtf::{Arguments, Constants};

use super::call::{CallSyntax, quoted, relation, string_in, table_name, unnamed};
use super::functions::LOOKUP;
use crate::BitemporalTable;
use crate::table::{Clause, Form, SYSTEM_TIME, TravelNode};

/// A table, view, `WITH` query, subquery or call of a table function.
pub(super) fn input_plan(
    input: &ast::Expr,
    context: &mut dyn RelationPlannerContext,
) -> Result<Option<LogicalPlan>> {
    let relation = match (input, table_name(input, context)?) {
        (_, Some(name)) => {
            // 'orders.parquet' reads as a schema and a table, where the session takes it for a file.
            let found = named_plan(name, context).or_else(|error| {
                let file =
                    string_in(input).map(|file| named_plan(TableReference::bare(file), context));
                file.and_then(Result::ok).ok_or(error)
            });
            return found.map(Some);
        }
        (ast::Expr::Subquery(query), _) => TableFactor::Derived {
            lateral: false,
            subquery: query.clone(),
            alias: None,
            sample: None,
        },
        (
            ast::Expr::Function(ast::Function {
                name, args: FunctionArguments::List(list), ..
            }),
            _,
        ) => relation(name.clone(), Some(list.args.clone())),
        _ => return Ok(None),
    };
    context.plan(relation).map(Some)
}

/// DataFusion has fetched only the tables that the statement names outside arguments.
fn named_plan(
    name: TableReference,
    context: &mut dyn RelationPlannerContext,
) -> Result<LogicalPlan> {
    context.plan(relation(quoted(&name), None)).or_else(|_| {
        let source = context
            .context_provider()
            .get_table_function_source(LOOKUP, vec![lit(name.to_quoted_string())])?;
        LogicalPlanBuilder::scan(name, source, None)?.build()
    })
}

/// The table that `plan` is a plain scan of, if it is ours.
fn our_table(plan: &LogicalPlan) -> Option<(TableReference, BitemporalTable)> {
    let LogicalPlan::TableScan(scan) = plan else { return None };
    Some((scan.table_name.clone(), BitemporalTable::behind(&scan.source)?))
}

/// Has each table in `expr`, which was read from a string, looked up when it is planned.
pub(super) fn mark_tables(expr: &mut ast::Expr) {
    struct LookUpTables;

    impl VisitorMut for LookUpTables {
        type Break = ();

        fn post_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<()> {
            if let TableFactor::Table { name, args: args @ None, version: None, .. } = table {
                let parts = name.0.iter().filter_map(|part| part.as_ident()).cloned().collect();
                let argument = FunctionArg::Unnamed(FunctionArgExpr::Expr(
                    ast::Expr::CompoundIdentifier(parts),
                ));
                *args = Some(TableFunctionArgs { args: vec![argument], settings: None });
                *name = ObjectName::from(Ident::new(LOOKUP));
            }
            ControlFlow::Continue(())
        }
    }

    let _ = expr.visit(&mut LookUpTables);
}

/// The table that `call` stands for, if [`mark_tables`] made it.
pub(super) fn plan_lookup(
    call: &CallSyntax,
    context: &mut dyn RelationPlannerContext,
) -> Result<Option<LogicalPlan>> {
    match call.args.first().and_then(unnamed) {
        Some(name) if call.name == LOOKUP && call.args.len() == 1 => input_plan(name, context),
        _ => Ok(None),
    }
}

/// If the `input` at `place` is one of our tables, the node that reads its index. One whose periods the
/// arguments name is read as any other table, but along system time with the versions that its plain name hides.
pub(crate) fn as_call_input(
    input: LogicalPlan,
    arguments: &Arguments,
    place: usize,
    constants: Constants,
) -> Result<LogicalPlan> {
    let Some((name, table)) = our_table(&input) else { return Ok(input) };
    let (source, columns) = (table.source(), arguments.period_columns(place));
    if columns.is_empty() {
        return TableNode::plan(source, name);
    }
    let system = source.snapshot().layout().periods.system.as_ref().map(|it| it.columns);
    let names_only_application =
        arguments.periods.application.is_some() && arguments.periods.system.is_none();
    if names_only_application && system.is_some() && !source.is_versioned() {
        return plan_err!(
            "application_time would read '{name}' as a plain table, superseded rows included: leave it out to use the table's own periods, or give system_time too"
        );
    }
    if !source.is_versioned() || !system.iter().flatten().any(|column| columns.contains(column)) {
        return Ok(input);
    }
    let all = Clause { period: SYSTEM_TIME.to_owned(), form: Form::All, times: Vec::new() };
    TravelNode::plan(&table, name, vec![all], constants)
}
