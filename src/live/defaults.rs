//! What an `INSERT` puts in a column that it leaves out, and the text in which that is stored.

use std::ops::ControlFlow;

use datafusion::common::config::Dialect;
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::Expr;
use datafusion::sql::sqlparser::ast::{self, Value, visit_expressions_mut};

/// A table's text means the same to every session, whatever its own dialect.
const STORED_DIALECT: Dialect = Dialect::Generic;

#[derive(Debug)]
pub(crate) struct ColumnDefault {
    pub column: String,
    pub sql: String,
    pub value: Expr,
}

impl ColumnDefault {
    /// From what a user wrote, and its planned `value`.
    pub fn new(
        column: &str,
        written: &ast::Expr,
        value: Expr,
        state: &SessionState,
    ) -> Result<Self> {
        // The parser's own printing of a string loses quotes, but a placeholder is printed as it is.
        let quoted = |text: &str| Value::Placeholder(format!("'{}'", text.replace('\'', "''")));
        let sql = with_strings(written, quoted).to_string();
        let meant = with_strings(written, |text| Value::SingleQuotedString(text.to_owned()));
        if !state.sql_to_expr(&sql, &STORED_DIALECT).is_ok_and(|read| read == meant) {
            return plan_err!(
                "the default of \"{column}\" cannot be kept as it is: write it in standard SQL"
            );
        }
        Ok(Self { column: column.to_owned(), sql, value })
    }

    pub fn from_stored(column: String, sql: String, state: &SessionState) -> Result<Self> {
        let value = state
            .sql_to_expr_with_alias(&sql, &STORED_DIALECT)
            .and_then(|read| state.create_logical_expr_from_sql_expr(read, &DFSchema::empty()))
            .map_err(|error| error.context(format!("the default of \"{column}\"")))?;
        Ok(Self { column, sql, value })
    }
}

fn with_strings(expr: &ast::Expr, replace: impl Fn(&str) -> Value) -> ast::Expr {
    let mut expr = expr.clone();
    let _ = visit_expressions_mut(&mut expr, |part| {
        if let ast::Expr::Value(literal) = part
            && let Value::SingleQuotedString(text)
            | Value::DoubleQuotedString(text)
            | Value::EscapedStringLiteral(text) = &literal.value
        {
            literal.value = replace(text);
        }
        ControlFlow::<()>::Continue(())
    });
    expr
}
