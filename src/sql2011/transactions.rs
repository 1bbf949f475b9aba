//! `BEGIN`, `COMMIT` and `ROLLBACK`.

use datafusion::common::config::ConfigOptions;
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::prelude::SessionContext;
use datafusion::sql::sqlparser::ast::{ObjectType, Statement};
use datafusion_bitemporal_udtf::Settings;

use crate::live::SqlTransaction;

/// Carries out `statement` if it is one of these. Returns whether it was.
pub(super) async fn run(
    ctx: &SessionContext,
    statement: &Statement,
    options: &ConfigOptions,
) -> Result<bool> {
    let change =
        |change: fn(&mut ConfigOptions)| change(ctx.state_ref().write().config_mut().options_mut());
    let open = || {
        SqlTransaction::open_in(options)
            .ok_or_else(|| plan_datafusion_err!("no transaction is open: start one with BEGIN"))
    };
    match statement {
        Statement::StartTransaction {
            modes,
            modifier: None,
            statements,
            exception: None,
            has_end_keyword: false,
            ..
        } if modes.is_empty() && statements.is_empty() => {
            if SqlTransaction::open_in(options).is_some() {
                return plan_err!("a transaction is open already: COMMIT or ROLLBACK first");
            }
            change(SqlTransaction::begin);
        }
        Statement::Commit { chain: false, modifier: None, .. } => {
            let setting = Settings::of(options).commit_time;
            let ended = open()?.end(&setting).await?;
            change(SqlTransaction::leave);
            ended.commit(&setting).await?;
        }
        Statement::Rollback { chain: false, savepoint: None } => {
            open()?.roll_back().await;
            change(SqlTransaction::leave);
        }
        Statement::Savepoint { .. }
        | Statement::ReleaseSavepoint { .. }
        | Statement::Rollback { savepoint: Some(_), .. } => {
            return plan_err!(
                "a transaction has no SAVEPOINT: a statement that fails changes nothing, and ROLLBACK undoes all"
            );
        }
        Statement::StartTransaction { .. }
        | Statement::Commit { .. }
        | Statement::Rollback { .. } => {
            return plan_err!(
                "a transaction takes no ISOLATION LEVEL, READ ONLY, AND CHAIN or other option: write plain BEGIN, COMMIT and ROLLBACK"
            );
        }
        _ => return check_can_run(statement, options).map(|()| false),
    }
    Ok(true)
}

/// Refuses, in a transaction, what would take effect at once and lose something.
fn check_can_run(statement: &Statement, options: &ConfigOptions) -> Result<()> {
    let name = match statement {
        Statement::AlterTable(_) => "ALTER TABLE",
        Statement::CreateIndex(_) => "CREATE INDEX",
        Statement::CreateTable(table) if table.or_replace => "CREATE OR REPLACE TABLE",
        Statement::Drop { object_type, .. } if *object_type != ObjectType::View => "DROP",
        _ => return Ok(()),
    };
    SqlTransaction::refuse(options, name)
}
