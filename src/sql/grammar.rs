//! How a session reads SQL.

use datafusion::common::config::ConfigOptions;
use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion::sql::sqlparser::dialect::{Dialect, dialect_from_str};
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{TokenWithSpan, Tokenizer};

use super::limits::SqlLimits;

pub(crate) struct Grammar {
    pub dialect: Box<dyn Dialect>,
    pub recursion_limit: usize,
    limits: SqlLimits,
}

impl Grammar {
    pub fn of(options: &ConfigOptions) -> Result<Self> {
        let (limits, options) = (SqlLimits::of(options), &options.sql_parser);
        let dialect = dialect_from_str(options.dialect)
            .ok_or_else(|| plan_datafusion_err!("unknown dialect {}", options.dialect))?;
        Ok(Self { dialect, recursion_limit: options.recursion_limit.get(), limits })
    }

    /// The tokens of `sql`, if it is safe to parse. `what` names it in a refusal.
    pub fn tokens(
        &self,
        what: &str,
        sql: &str,
        malformed: impl FnOnce(ParserError) -> DataFusionError,
    ) -> Result<Vec<TokenWithSpan>> {
        self.limits.check_length(what, sql)?;
        let tokens = Tokenizer::new(self.dialect.as_ref(), sql).tokenize_with_location();
        let tokens = tokens.map_err(|error| malformed(error.into()))?;
        self.limits.check_tokens(what, &tokens)?;
        Ok(tokens)
    }

    pub fn parser(&self, tokens: Vec<TokenWithSpan>) -> Parser<'_> {
        let parser = Parser::new(self.dialect.as_ref()).with_recursion_limit(self.recursion_limit);
        parser.with_tokens_with_locations(tokens)
    }
}
