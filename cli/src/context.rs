//! The session as `datafusion-cli` sees it while it runs one statement.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::config::{ConfigFileType, TableOptions};
use datafusion::error::Result;
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::{DFParser, Statement};
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::Token;
use datafusion_bitemporal::TemporalSql;
use datafusion_bitemporal::internal::refresh_tables;
use datafusion_cli::cli_context::CliSessionContext;
use object_store::ObjectStore;
use url::Url;

use crate::progress::{with_progress, with_query_progress};
use crate::shell::Shell;

pub struct StatementContext<'a> {
    ctx: &'a SessionContext,
    quiet: bool,
    /// `datafusion-cli` checks `format.*` options before a table is made, and refuses all of them
    /// unless it knows the format. Ours is known only once the files are, so this is one that fits.
    format: Option<ConfigFileType>,
    /// The statement, if it is for `temporal_sql` to run. `datafusion-cli` is then given a stand-in
    /// that its own parser takes, and prints the result as it would any other.
    temporal: Option<&'a str>,
    /// What `datafusion-cli` is to run.
    pub text: &'a str,
}

impl<'a> StatementContext<'a> {
    pub async fn new(shell: &'a Shell, sql: &'a str) -> Self {
        let parsed = DFParser::parse_sql_with_dialect(sql, shell.dialect().as_ref());
        let tokens = shell.tokens(sql);
        let is_ordinary = parsed.as_ref().is_ok_and(|all| !all.iter().any(may_write))
            && !tokens.iter().any(needs_temporal_sql);
        let text = match tokens.first() {
            _ if is_ordinary => sql,
            // A plan is printed whole, whatever the limit on rows.
            Some(Token::Word(first)) if first.keyword == Keyword::EXPLAIN => "EXPLAIN SELECT 1",
            _ => "SELECT 1",
        };
        let mut statement = parsed.ok().and_then(|mut all| all.pop_front());
        if let Some(statement) = statement.as_mut().filter(|_| is_ordinary) {
            refresh_tables(&shell.ctx, &shell.ctx.state(), statement).await;
        }
        let format = match statement {
            Some(Statement::CreateExternalTable(table))
                if table.file_type.eq_ignore_ascii_case("bitemporal") =>
            {
                let options = table.options.into_iter().map(|(key, value)| {
                    let key = key.to_lowercase();
                    (
                        if key.contains('.') { key } else { format!("format.{key}") },
                        value.to_string().trim_matches('\'').to_owned(),
                    )
                });
                Some(fitting_format(
                    &options.filter(|(key, _)| key.starts_with("format.")).collect(),
                ))
            }
            _ => None,
        };
        Self {
            ctx: &shell.ctx,
            quiet: shell.print.quiet,
            format,
            temporal: (!is_ordinary).then_some(sql),
            text,
        }
    }
}

/// Whether a statement with this word means something else to DataFusion alone.
fn needs_temporal_sql(token: &Token) -> bool {
    matches!(token, Token::Word(word) if matches!(word.keyword, Keyword::ASOF | Keyword::NATURAL | Keyword::OVERLAPS | Keyword::RESET))
}

/// Whether `temporal_sql` has a part in `statement`, though DataFusion can parse it.
fn may_write(statement: &Statement) -> bool {
    use ast::Statement::*;
    match statement {
        Statement::Explain(explain) => may_write(&explain.statement),
        Statement::Statement(inner) => {
            matches!(**inner, Insert(_) | Update(_) | Delete(_) | Merge(_) | Prepare { .. })
                || matches!(**inner, CreateTable(_) | CreateView(_) | CreateIndex(_))
                || matches!(**inner, AlterTable(_) | Drop { .. })
                || matches!(**inner, StartTransaction { .. } | Commit { .. } | Rollback { .. })
                || matches!(**inner, Savepoint { .. } | ReleaseSavepoint { .. })
        }
        _ => false,
    }
}

fn fitting_format(options: &std::collections::HashMap<String, String>) -> ConfigFileType {
    let fits = |format: &ConfigFileType| {
        let mut checked = TableOptions::new();
        checked.set_config_format(format.clone());
        checked.alter_with_string_hash_map(options).is_ok()
    };
    [ConfigFileType::PARQUET, ConfigFileType::JSON]
        .into_iter()
        .find(fits)
        .unwrap_or(ConfigFileType::CSV)
}

#[async_trait]
impl CliSessionContext for StatementContext<'_> {
    fn task_ctx(&self) -> Arc<TaskContext> {
        self.ctx.task_ctx()
    }

    fn session_state(&self) -> SessionState {
        let mut state = self.ctx.state();
        if let Some(format) = &self.format {
            state.table_options_mut().set_config_format(format.clone());
        }
        state
    }

    fn register_object_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.ctx.register_object_store(url, store)
    }

    fn register_table_options_extension_from_scheme(&self, scheme: &str) {
        self.ctx.register_table_options_extension_from_scheme(scheme);
    }

    async fn execute_logical_plan(&self, plan: LogicalPlan) -> Result<DataFrame> {
        let is_load = self.temporal.is_some()
            || matches!(plan, LogicalPlan::Ddl(DdlStatement::CreateExternalTable(_)));
        let work = async {
            match self.temporal {
                Some(sql) => self.ctx.temporal_sql(sql).await,
                None => self.ctx.execute_logical_plan(plan).await,
            }
        };
        let pool = Arc::clone(&self.ctx.runtime_env().memory_pool);
        match (self.quiet, is_load) {
            (true, _) => work.await,
            (_, true) => with_query_progress(with_progress("Loading", pool, work).await?),
            (_, false) => with_query_progress(work.await?),
        }
    }
}
