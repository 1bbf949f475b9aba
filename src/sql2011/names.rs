//! Finds the tables that a statement names.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{Result, TableReference, exec_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::{CopyToSource, CopyToStatement, Statement};
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{
    self, FunctionArg, FunctionArgExpr, FunctionArguments, ObjectName, TableFactor, VisitMut,
    VisitorMut,
};

use crate::BitemporalTable;
use crate::sql::string_in;

pub(super) fn normalizes(state: &SessionState) -> bool {
    state.config_options().sql_parser.enable_ident_normalization
}

pub(super) fn reference(name: &ObjectName, state: &SessionState) -> Result<TableReference> {
    object_name_to_table_reference(name.clone(), normalizes(state))
}

pub(super) async fn table_named(
    name: &ObjectName,
    state: &SessionState,
) -> Result<Option<Arc<dyn TableProvider>>> {
    let name = reference(name, state)?;
    let Ok(schema) = state.schema_for_ref(name.clone()) else { return Ok(None) };
    schema.table(name.table()).await
}

pub(super) async fn our_table(
    name: &ObjectName,
    state: &SessionState,
) -> Result<Option<BitemporalTable>> {
    let provider = table_named(name, state).await?;
    Ok(provider.and_then(|provider| provider.downcast_ref::<BitemporalTable>().cloned()))
}

/// Whether a `CREATE` of `name` has anything to do. It fails now, and not once a table is stored, if
/// the name cannot be given.
pub(super) fn is_to_be_made(
    ctx: &SessionContext,
    name: &TableReference,
    if_not_exists: bool,
    or_replace: bool,
) -> Result<bool> {
    match (ctx.table_exist(name.clone())?, if_not_exists, or_replace) {
        (_, true, true) => {
            plan_err!("IF NOT EXISTS and OR REPLACE contradict each other: keep one")
        }
        (true, true, _) => Ok(false),
        (true, false, false) => {
            exec_err!("table '{name}' already exists: drop it, or use CREATE OR REPLACE")
        }
        _ => ctx.state_ref().read().schema_for_ref(name.clone()).map(|_| true),
    }
}

/// The table or view `name`, if it is in the catalog. A session may take any other name for a file, and read it.
pub(super) async fn registered(
    name: &TableReference,
    state: &SessionState,
) -> Option<Arc<dyn TableProvider>> {
    let schema =
        state.schema_for_ref(name.clone()).ok().filter(|it| it.table_exist(name.table()))?;
    schema.table(name.table()).await.ok()?
}

/// Visits the part of `statement` that is standard SQL.
pub(super) fn visit<V: VisitorMut>(
    statement: &mut Statement,
    visitor: &mut V,
) -> ControlFlow<V::Break> {
    match statement {
        Statement::Explain(explain) => visit(&mut explain.statement, visitor),
        Statement::Statement(inner) => inner.visit(visitor),
        Statement::CopyTo(CopyToStatement { source: CopyToSource::Query(query), .. }) => {
            query.visit(visitor)
        }
        Statement::CopyTo(CopyToStatement { source: CopyToSource::Relation(name), .. }) => {
            visitor.pre_visit_relation(name)
        }
        _ => ControlFlow::Continue(()),
    }
}

/// Each name in `statement` that may be a table's, also in the arguments of a table function.
pub(super) fn possible_tables(
    statement: &mut Statement,
    state: &SessionState,
) -> Vec<TableReference> {
    let mut found = PossibleTables { state, names: Vec::new() };
    let _ = visit(statement, &mut found);
    found.names.sort();
    found.names.dedup();
    found.names
}

struct PossibleTables<'a> {
    state: &'a SessionState,
    names: Vec<TableReference>,
}

impl PossibleTables<'_> {
    fn add_arguments(&mut self, arguments: &[FunctionArg]) {
        for argument in arguments {
            let FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) = argument else { continue };
            let parts = match value {
                ast::Expr::Identifier(name) => vec![name.clone()],
                ast::Expr::CompoundIdentifier(parts) => parts.clone(),
                ast::Expr::Function(ast::Function {
                    args: FunctionArguments::List(list), ..
                }) => {
                    self.add_arguments(&list.args);
                    continue;
                }
                other => {
                    let keeps_case = !normalizes(self.state);
                    self.names.extend(
                        string_in(other)
                            .map(|it| TableReference::parse_str_normalized(it, keeps_case)),
                    );
                    continue;
                }
            };
            self.names.extend(reference(&parts.into(), self.state));
        }
    }
}

impl VisitorMut for PossibleTables<'_> {
    type Break = ();

    fn pre_visit_relation(&mut self, name: &mut ObjectName) -> ControlFlow<()> {
        self.names.extend(reference(name, self.state));
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table { args: Some(call), .. } = table {
            // No function of ours has more than two inputs.
            self.add_arguments(&call.args[..call.args.len().min(2)]);
        }
        ControlFlow::Continue(())
    }
}
