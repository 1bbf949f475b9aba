//! From a syntax tree to a logical plan.

use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::sql::parser::Statement;

use super::writes;

/// Plans `statement`. A view keeps `text` as its definition, if that is given.
pub(super) async fn plan(
    mut statement: Statement,
    text: Option<&str>,
    mut state: SessionState,
) -> Result<LogicalPlan> {
    let adjusted = writes::adjust(&mut statement, &mut state).await?;
    let mut plan = adjusted.restore(state.statement_to_plan(statement).await?)?;
    if let (LogicalPlan::Ddl(DdlStatement::CreateView(view)), Some(sql)) = (&mut plan, text) {
        view.definition = Some(sql.trim().to_owned());
    }
    Ok(plan)
}
