//! Runs SQL text one statement at a time, and stops at the first error.

use std::path::Path;

use datafusion::common::TableReference;
use datafusion::error::{DataFusionError, Result};
use datafusion::sql::sqlparser::dialect::Dialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};
use datafusion_bitemporal::internal::check_size;
use datafusion_cli::exec::exec_from_commands;

use crate::context::StatementContext;
use crate::shell::Shell;

impl Shell {
    pub async fn run_file(&mut self, path: &Path) -> Result<()> {
        let text = std::fs::read_to_string(path).map_err(|error| {
            DataFusionError::Execution(format!("cannot read {}: {error}", path.display()))
        })?;
        let text = text.trim_start_matches('\u{feff}');
        let after_shebang = text
            .strip_prefix("#!")
            .map(|rest| rest.split_once('\n').map_or("", |(_, script)| script));
        self.run_script(after_shebang.unwrap_or(text)).await
    }

    pub async fn run_script(&mut self, text: &str) -> Result<()> {
        let statements = statements(text, self.dialect().as_ref());
        for statement in statements {
            check_size(statement, self.ctx.state_ref().read().config_options())?;
            let context = StatementContext::new(self, statement).await;
            if context.text != statement {
                self.register_stores(statement).await;
            }
            exec_from_commands(&context, vec![context.text.to_owned()], &self.print).await?;
        }
        Ok(())
    }

    /// `datafusion-cli` sets up the object store of a `LOCATION` or of a `COPY .. TO` only in a
    /// statement that it can parse. Its catalog does the same for any URL that is looked up.
    async fn register_stores(&self, statement: &str) {
        for pair in self.tokens(statement).windows(2) {
            if let [Token::Word(before), Token::SingleQuotedString(location)] = pair
                && matches!(before.keyword, Keyword::LOCATION | Keyword::TO)
                && let Ok(url) = url::Url::parse(location)
                && url.has_host()
                && self.ctx.runtime_env().object_store_registry.get_store(&url).is_err()
            {
                // There is no table there yet, and the statement reports a store that is still missing.
                let _ = self.ctx.table_provider(TableReference::bare(location.as_str())).await;
            }
        }
    }
}

/// Splits `text` at the semicolons that are outside strings and comments. Whatever cannot be
/// tokenized stays in the last part, so that the statements before it run and its error is shown.
fn statements<'a>(text: &'a str, dialect: &dyn Dialect) -> Vec<&'a str> {
    let mut tokens = Vec::new();
    let _ = Tokenizer::new(dialect, text).tokenize_with_location_into_buf(&mut tokens);
    let mut ends = tokens
        .iter()
        .filter(|token| token.token == Token::SemiColon)
        .map(|token| token.span.start)
        .peekable();

    let (mut statements, mut start) = (Vec::new(), 0);
    let (mut line, mut column) = (1, 1);
    for (offset, character) in text.char_indices() {
        if ends.next_if(|end| (end.line, end.column) == (line, column)).is_some() {
            statements.push(text[start..offset].trim());
            start = offset + 1;
        }
        (line, column) = if character == '\n' { (line + 1, 1) } else { (line, column + 1) };
    }
    statements.push(text[start..].trim());
    statements
}

#[cfg(test)]
mod tests {
    use datafusion::sql::sqlparser::dialect::GenericDialect;

    use super::*;

    #[test]
    fn splits_only_at_semicolons_that_are_tokens() {
        let text = "SELECT 'é;';\r\n-- a; b\nSELECT \"x;\" /* ; */; SELECT 'open;";
        let expected = ["SELECT 'é;'", "-- a; b\nSELECT \"x;\" /* ; */", "SELECT 'open;"];
        assert_eq!(statements(text, &GenericDialect), expected);
    }
}
