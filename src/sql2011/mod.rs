//! The SQL:2011 syntax that DataFusion's parser lacks.
//!
//! A statement's tokens are rewritten into ones that the parser takes, so strings, comments and
//! quoted names are never touched, and a statement with none of this syntax is not changed at all.

mod alter;
mod asof_planner;
mod brackets;
mod column_types;
mod create;
mod create_syntax;
mod cursor;
mod default_values;
mod for_clauses;
mod indexes;
mod insert_star;
mod joins;
mod names;
mod parse;
mod plan;
mod predicate_planner;
mod predicate_syntax;
mod predicates;
mod refresh;
mod refusals;
mod tables;
mod transactions;
mod travel_in_query;
mod travel_planner;
mod view_syntax;
mod views;
mod writes;

use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::{ResetStatement, Statement};
use datafusion::sql::sqlparser::ast;
use datafusion_bitemporal_udtf::Settings;

use crate::sql::Grammar;
pub(crate) use asof_planner::AsofPlanner;
pub use create::Bind;
pub use parse::check_size;
#[cfg(fuzzing)]
pub use parse::check_syntax;
use parse::{Parsed, parse};
pub(crate) use predicate_planner::PredicatePlanner;
pub use refresh::refresh_tables;
pub(crate) use travel_planner::TravelPlanner;
use view_syntax::ViewSyntax;

/// Adds [`temporal_sql`](Self::temporal_sql) to a [`SessionContext`].
#[async_trait]
pub trait TemporalSql: sealed::Sealed {
    /// As [`SessionContext::sql`], for one statement of ordinary SQL or of SQL:2011: the `FOR`
    /// clauses, `CREATE TABLE` with periods, `FOR PORTION OF`, `DELETE HISTORY`,
    /// `CREATE INDEX` and materialized views. As there, a write happens when its `DataFrame` is run, and
    /// a `CREATE` at once. So does a `REFRESH`. It calls
    /// [`register`](crate::register) if need be.
    ///
    /// ```
    /// use datafusion::prelude::SessionContext;
    /// use datafusion_bitemporal::TemporalSql;
    ///
    /// # #[tokio::main]
    /// # async fn main() -> datafusion::error::Result<()> {
    /// let ctx = SessionContext::new();
    /// for statement in [
    ///     "CREATE TABLE rate (percent INT) WITH SYSTEM VERSIONING",
    ///     "INSERT INTO rate VALUES (4)",
    ///     "UPDATE rate SET percent = 5",
    /// ] {
    ///     ctx.temporal_sql(statement).await?.collect().await?;
    /// }
    /// let versions = ctx.temporal_sql("SELECT * FROM rate FOR SYSTEM_TIME ALL").await?;
    /// assert_eq!(versions.count().await?, 2);
    /// # Ok(())
    /// # }
    /// ```
    async fn temporal_sql(&self, sql: &str) -> Result<DataFrame>;
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for datafusion::prelude::SessionContext {}
}

#[async_trait]
impl TemporalSql for SessionContext {
    async fn temporal_sql(&self, sql: &str) -> Result<DataFrame> {
        temporal_sql_with(self, sql, &Ok).await
    }
}

/// Runs [`TemporalSql::temporal_sql`], binding parameters before a `CREATE` needs their values.
pub async fn temporal_sql_with(
    ctx: &SessionContext,
    sql: &str,
    bind: Bind<'_>,
) -> Result<DataFrame> {
    crate::register(ctx)?;
    let state = ctx.state();
    let Parsed { mut statement, table, view, is_rewritten, has_predicates } =
        parse(sql, &Grammar::of(state.config_options())?)?;
    let done = || Ok(DataFrame::new(ctx.state(), LogicalPlanBuilder::empty(false).build()?));
    refresh_tables(ctx, &state, &mut statement).await;
    if has_predicates {
        predicates::expand(&mut statement, &state).await?;
    }
    if let Statement::Statement(inner) = &statement {
        if transactions::run(ctx, inner, state.config_options()).await? {
            return done();
        } else if let ast::Statement::AlterTable(alter) = inner.as_ref() {
            alter::run(ctx, alter, sql).await?;
            refresh::refresh_views(ctx, &state, names::reference(&alter.name, &state)?).await?;
            return done();
        } else if let ast::Statement::Drop { object_type, names, if_exists, .. } = inner.as_ref() {
            match object_type {
                ast::ObjectType::MaterializedView => {
                    return views::drop_views(ctx, &state, names, *if_exists)
                        .await
                        .and_then(|()| done());
                }
                ast::ObjectType::View => views::check_are_plain(&state, names).await?,
                _ => {}
            }
        }
    }
    match view {
        Some(ViewSyntax::Create { if_not_exists, location }) => {
            Box::pin(views::create(ctx, statement, sql, if_not_exists, location.as_deref()))
                .await?;
            return done();
        }
        Some(ViewSyntax::Refresh { name, explain }) => {
            return Box::pin(views::refresh(ctx, &state, &name, explain)).await;
        }
        None => {}
    }
    if let Some(syntax) = table {
        return create::create_table(ctx, statement, syntax, sql, bind).await.and_then(|()| done());
    }
    if indexes::run(ctx, &statement).await? {
        return done();
    }
    if let Statement::Reset(ResetStatement::Variable(name)) = &statement
        && let Some(key) = name.to_string().to_lowercase().strip_prefix("bitemporal.")
    {
        // DataFusion resets only its own settings.
        Settings::reset(ctx.state_ref().write().config_mut().options_mut(), key)?;
        return done();
    }
    // The parser's own printing of a string can lose a quote, and a view may be planned again from its text.
    let keeps_text = is_rewritten || sql.contains("''") || sql.contains("\\'");
    ctx.execute_logical_plan(bind(plan::plan(statement, keeps_text.then_some(sql), state).await?)?)
        .await
}
