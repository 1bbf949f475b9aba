//! How a session reads SQL.

use datafusion::common::config::ConfigOptions;
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::sql::sqlparser::dialect::{Dialect, dialect_from_str};
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::TokenWithSpan;

pub(crate) struct Grammar {
    pub dialect: Box<dyn Dialect>,
    pub recursion_limit: usize,
}

impl Grammar {
    pub fn of(options: &ConfigOptions) -> Result<Self> {
        let options = &options.sql_parser;
        let dialect = dialect_from_str(options.dialect)
            .ok_or_else(|| plan_datafusion_err!("unknown dialect {}", options.dialect))?;
        Ok(Self { dialect, recursion_limit: options.recursion_limit.get() })
    }

    pub fn parser(&self, tokens: Vec<TokenWithSpan>) -> Parser<'_> {
        let parser = Parser::new(self.dialect.as_ref()).with_recursion_limit(self.recursion_limit);
        parser.with_tokens_with_locations(tokens)
    }
}
