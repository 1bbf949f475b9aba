//! What an `INSERT` puts in a column that it leaves out, and the text in which that is stored.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::{Mutex, OnceLock};

use datafusion::common::config::Dialect;
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::Expr;
use datafusion::sql::sqlparser::ast::{
    self, CastKind, ExactNumberInfo, Value, visit_expressions_mut,
};
use datafusion_bitemporal_table::lock;

/// A table's text means the same to every session, whatever its own dialect.
const STORED_DIALECT: Dialect = Dialect::Generic;

#[derive(Clone, Debug)]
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
        let is_exact = state.config_options().sql_parser.parse_float_as_decimal;
        let written = &if is_exact { with_typed_decimals(written) } else { written.clone() };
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

    fn from_stored(column: &str, sql: &str, state: &SessionState) -> Result<Self> {
        let value = state
            .sql_to_expr_with_alias(sql, &STORED_DIALECT)
            .and_then(|read| state.create_logical_expr_from_sql_expr(read, &DFSchema::empty()))
            .map_err(|error| error.context(format!("the default of \"{column}\"")))?;
        Ok(Self { column: column.to_owned(), sql: sql.to_owned(), value })
    }
}

/// The defaults of a table whose columns can change.
#[derive(Debug, Default)]
pub(crate) struct Defaults {
    /// The text of each column's default.
    texts: Mutex<BTreeMap<String, String>>,
    /// The value of each text that it has had. A `TableProvider` lends these, so the list only grows.
    values: OnceLock<Box<PlannedValue>>,
}

#[derive(Debug)]
struct PlannedValue {
    sql: String,
    value: Expr,
    next: OnceLock<Box<PlannedValue>>,
}

impl Defaults {
    pub fn texts(&self) -> BTreeMap<String, String> {
        lock(&self.texts).clone()
    }

    pub fn value(&self, column: &str) -> Option<&Expr> {
        self.planned(lock(&self.texts).get(column)?)
    }

    /// The default of `column` as if a statement had spelt it out.
    pub fn syntax(&self, column: &str, state: &SessionState) -> Result<ast::Expr> {
        match lock(&self.texts).get(column) {
            Some(sql) => state.sql_to_expr(sql, &STORED_DIALECT),
            None => Ok(ast::Expr::value(Value::Null)),
        }
    }

    fn planned(&self, sql: &str) -> Option<&Expr> {
        let mut all = std::iter::successors(self.values.get(), |planned| planned.next.get());
        all.find(|planned| planned.sql == sql).map(|planned| &planned.value)
    }

    /// Remembers what the text of `default` means, for a later [`Self::set`].
    pub fn learn(&self, ColumnDefault { sql, value, .. }: &ColumnDefault) {
        let new = || {
            Box::new(PlannedValue { sql: sql.clone(), value: value.clone(), next: OnceLock::new() })
        };
        let mut planned = self.values.get_or_init(new);
        while planned.sql != *sql {
            planned = planned.next.get_or_init(new);
        }
    }

    /// Replaces them all. `state` plans the texts that it has not learnt.
    pub fn set(&self, texts: BTreeMap<String, String>, state: Option<&SessionState>) -> Result<()> {
        for (column, sql) in texts.iter().filter(|(_, sql)| self.planned(sql).is_none()) {
            let Some(state) = state else {
                return plan_err!("a table with defaults needs DataFusion's own SessionState");
            };
            self.learn(&ColumnDefault::from_stored(column, sql, state)?);
        }
        *lock(&self.texts) = texts;
        Ok(())
    }
}

/// `expr`, in which each number with a point is a decimal to any session.
fn with_typed_decimals(expr: &ast::Expr) -> ast::Expr {
    let mut expr = expr.clone();
    let _ = visit_expressions_mut(&mut expr, |part| {
        if let ast::Expr::Value(literal) = part
            && let Value::Number(text, _) = &literal.value
            && let Some((whole, fraction)) =
                text.split_once('.').filter(|_| !text.contains(['e', 'E']))
        {
            let digits = ExactNumberInfo::PrecisionAndScale(
                (whole.len() + fraction.len()) as u64,
                fraction.len() as i64,
            );
            *part = ast::Expr::Cast {
                kind: CastKind::Cast,
                expr: Box::new(ast::Expr::value(Value::SingleQuotedString(text.clone()))),
                data_type: ast::DataType::Decimal(digits),
                array: false,
                format: None,
            };
        }
        ControlFlow::<()>::Continue(())
    });
    expr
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
