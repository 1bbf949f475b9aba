//! A session, and how it reads statements and prints results.

use datafusion::prelude::SessionContext;
use datafusion::sql::sqlparser::dialect::{Dialect, GenericDialect, dialect_from_str};
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};
use datafusion_cli::print_options::PrintOptions;

pub struct Shell {
    pub ctx: SessionContext,
    pub print: PrintOptions,
}

impl Shell {
    /// The tokens of `statement` but for white space, or none if it has a fault.
    pub fn tokens(&self, statement: &str) -> Vec<Token> {
        let mut tokens =
            Tokenizer::new(self.dialect().as_ref(), statement).tokenize().unwrap_or_default();
        tokens.retain(|token| !matches!(token, Token::Whitespace(_)));
        tokens
    }

    pub fn dialect(&self) -> Box<dyn Dialect> {
        let name = self.ctx.state_ref().read().config_options().sql_parser.dialect;
        dialect_from_str(name).unwrap_or_else(|| Box::new(GenericDialect))
    }
}
