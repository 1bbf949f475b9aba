//! Brings the columns of a statement's tables and views up to date, before it is planned.

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, TableReference};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, TableType};
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::Statement;

use super::names::{possible_tables, registered};
use super::parse::{Parsed, parse};
use super::plan::plan;
use super::predicates::expand;
use crate::BitemporalTable;
use crate::sql::Grammar;
use crate::table::{source_of, with_present_columns};

/// Takes in the `ALTER TABLE`s of other processes, and plans again each view that one has outdated.
/// What fails here is left for the statement itself to meet.
pub async fn refresh_tables(ctx: &SessionContext, state: &SessionState, statement: &mut Statement) {
    refresh(ctx, state, possible_tables(statement, state), &mut Vec::new()).await;
}

/// Does the same for the views beside `table`.
pub(super) async fn refresh_views(
    ctx: &SessionContext,
    state: &SessionState,
    table: TableReference,
) -> Result<()> {
    let (schema, mut views) = (state.schema_for_ref(table.clone())?, Vec::new());
    let defaults = &state.config_options().catalog;
    let table = table.resolve(&defaults.default_catalog, &defaults.default_schema);
    for name in schema.table_names() {
        if schema.table_type(&name).await? == Some(TableType::View) {
            views.push(TableReference::full(table.catalog.clone(), table.schema.clone(), name));
        }
    }
    refresh(ctx, state, views, &mut Vec::new()).await;
    Ok(())
}

/// `seen` ends the recursion at a view that was made from an earlier one of its own name.
async fn refresh(
    ctx: &SessionContext,
    state: &SessionState,
    names: Vec<TableReference>,
    seen: &mut Vec<TableReference>,
) {
    for name in names {
        let Some(provider) = registered(&name, state).await else { continue };
        let outcome =
            match (provider.downcast_ref::<BitemporalTable>(), provider.get_logical_plan()) {
                (Some(table), _) => table.source().refresh().await,
                (_, Some(view)) if !seen.contains(&name) => {
                    seen.push(name.clone());
                    Box::pin(refresh_view(
                        ctx,
                        state,
                        name,
                        &view,
                        provider.get_table_definition(),
                        seen,
                    ))
                    .await
                }
                _ => Ok(()),
            };
        if let Err(error) = outcome {
            log::debug!(
                "a table or view could not be brought up to date: {}",
                error.strip_backtrace()
            );
        }
    }
}

async fn refresh_view(
    ctx: &SessionContext,
    state: &SessionState,
    name: TableReference,
    view: &LogicalPlan,
    definition: Option<&str>,
    seen: &mut Vec<TableReference>,
) -> Result<()> {
    let mut leaves = Vec::new();
    view.apply_with_subqueries(|node| {
        leaves.extend(source_of(node).map(|source| (node.clone(), source)));
        Ok(TreeNodeRecursion::Continue)
    })?;
    let mut is_outdated = false;
    for (leaf, source) in leaves {
        source.refresh().await?;
        is_outdated |= with_present_columns(leaf, source).is_err();
    }
    let Some(sql) = definition.filter(|_| is_outdated) else { return Ok(()) };
    let Parsed { mut statement, has_predicates, .. } =
        parse(sql, &Grammar::of(state.config_options())?)?;
    refresh(ctx, state, possible_tables(&mut statement, state), seen).await;
    if has_predicates {
        expand(&mut statement, state).await?;
    }
    let mut plan = plan(statement, Some(sql), state.clone()).await?;
    if let LogicalPlan::Ddl(DdlStatement::CreateView(view)) = &mut plan {
        (view.name, view.or_replace) = (name, true);
        ctx.execute_logical_plan(plan).await?;
    }
    Ok(())
}
