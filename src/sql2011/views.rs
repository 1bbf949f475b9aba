//! Carries out `CREATE`, `REFRESH` and `DROP MATERIALIZED VIEW`.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray, UInt64Array};
use datafusion::common::{Result, exec_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{CreateView, DdlStatement, LogicalPlan};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::ObjectName;

use super::names::{is_to_be_made, our_table, reference, registered, table_named};
use super::parse::{Parsed, parse};
use super::plan::plan;
use super::predicates::expand;
use super::refresh::refresh_tables;
use super::view_syntax::RefreshExplain;
use crate::BitemporalTable;
use crate::live::SqlTransaction;
use crate::sql::Grammar;
use crate::storage::Log;
use crate::view::{self, RefreshMethod};

async fn plan_view(statement: Statement, state: &SessionState) -> Result<CreateView> {
    match plan(statement, None, state.clone()).await? {
        LogicalPlan::Ddl(DdlStatement::CreateView(view))
            if view.input.get_parameter_names()?.is_empty() =>
        {
            Ok(view)
        }
        _ => plan_err!(
            "a materialized view is a query that each refresh plans again, so it takes no parameters: write their values in it"
        ),
    }
}

/// `statement` is what is left of `sql`.
pub(super) async fn create(
    ctx: &SessionContext,
    statement: Statement,
    sql: &str,
    if_not_exists: bool,
    location: Option<&str>,
) -> Result<()> {
    let (state, sql) = (ctx.state(), sql.trim());
    SqlTransaction::refuse(state.config_options(), "CREATE MATERIALIZED VIEW")?;
    let CreateView { name, input, or_replace, .. } = plan_view(statement, &state).await?;
    if !is_to_be_made(ctx, &name, if_not_exists, or_replace)? {
        return Ok(());
    }
    let view = match location {
        Some(location)
            if if_not_exists && Log::at(&state, location)?.last_sequence().await?.is_some() =>
        {
            let stored = BitemporalTable::open_in(&state, location, false).await?;
            let Some(own) = stored.view().map(|view| &view.statement) else {
                return exec_err!(
                    "'{location}' holds a table, and not a view: choose an empty folder"
                );
            };
            if !plan_again(ctx, &state, own).await.is_ok_and(|view| view.input == input) {
                return exec_err!(
                    "'{location}' holds a view of another query: choose an empty folder, or write it as it was: {own}"
                );
            }
            stored
        }
        _ => view::create(ctx, &input, sql, location, registered(&name, &state).await).await?,
    };
    ctx.deregister_table(name.clone())?;
    ctx.register_table(name, Arc::new(view)).map(drop)
}

/// Plans the `sql` that made a view, over the tables that now have its names.
async fn plan_again(ctx: &SessionContext, state: &SessionState, sql: &str) -> Result<CreateView> {
    let Parsed { mut statement, has_predicates, .. } =
        parse(sql, &Grammar::of(state.config_options())?)?;
    refresh_tables(ctx, state, &mut statement).await;
    if has_predicates {
        expand(&mut statement, state).await?;
    }
    plan_view(statement, state).await
}

fn no_view<T>(name: &ObjectName) -> Result<T> {
    plan_err!(
        "there is no materialized view {name}: check the name, or make one with CREATE MATERIALIZED VIEW"
    )
}

pub(super) async fn refresh(
    ctx: &SessionContext,
    state: &SessionState,
    name: &ObjectName,
    explain: Option<RefreshExplain>,
) -> Result<DataFrame> {
    SqlTransaction::refuse(state.config_options(), "REFRESH MATERIALIZED VIEW")?;
    let Some(table) = our_table(name, state).await? else { return no_view(name) };
    if table.is_on_cluster() {
        return plan_err!(
            "a table on a cluster cannot be refreshed: open it in a session with no workers"
        );
    }
    let Some(view) = table.view() else { return no_view(name) };
    let live = table.writable()?;
    let query = plan_again(ctx, state, &view.statement).await.map_err(|error| {
        error.context(format!("the query of {name} cannot be planned: give this session its tables, or make the view again"))
    })?;

    let (method, count) = match explain {
        Some(RefreshExplain::Plan) => (view::preview(live, &query.input, state).await?, None),
        _ => view::refresh(live, &query.input, state)
            .await
            .map(|(method, count)| (method, Some(count)))?,
    };
    let columns: Vec<(&str, ArrayRef)> = match explain {
        Some(_) => explanation(method, count),
        None => vec![("count", Arc::new(UInt64Array::from_iter(count.map(Some))))],
    };
    ctx.read_batch(RecordBatch::try_from_iter(columns)?)
}

fn explanation(method: RefreshMethod, count: Option<u64>) -> Vec<(&'static str, ArrayRef)> {
    let mut rows = match method {
        RefreshMethod::Incremental { rows_read } => vec![
            ("method", "incremental".to_owned()),
            (
                "reason",
                format!("rows to read, for the changes since the last refresh: {rows_read}"),
            ),
        ],
        RefreshMethod::Recompute { reason } => {
            vec![("method", "recompute".to_owned()), ("reason", reason)]
        }
    };
    rows.extend(count.map(|count| ("count", count.to_string())));
    let (kinds, texts): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
    vec![
        ("plan_type", Arc::new(StringArray::from(kinds))),
        ("plan", Arc::new(StringArray::from(texts))),
    ]
}

pub(super) async fn drop_views(
    ctx: &SessionContext,
    state: &SessionState,
    names: &[ObjectName],
    if_exists: bool,
) -> Result<()> {
    for name in names {
        let is_view = our_table(name, state).await?.is_some_and(|it| it.view().is_some());
        if !is_view && (!if_exists || table_named(name, state).await?.is_some()) {
            return no_view(name);
        }
    }
    names.iter().try_for_each(|name| ctx.deregister_table(reference(name, state)?).map(drop))
}

/// Refuses a `DROP VIEW` of a materialized view, which DataFusion would say is not there.
pub(super) async fn check_are_plain(state: &SessionState, names: &[ObjectName]) -> Result<()> {
    for name in names {
        if our_table(name, state).await?.is_some_and(|it| it.view().is_some()) {
            return plan_err!("{name} is a materialized view: use DROP MATERIALIZED VIEW");
        }
    }
    Ok(())
}
