//! From a statement's text to a syntax tree that DataFusion can plan.

use datafusion::common::config::ConfigOptions;
use datafusion::common::{DataFusionError, Result, not_impl_err, plan_datafusion_err};
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::create_syntax::{self, TableSyntax};
use super::cursor::{Tokens, malformed};
use super::predicate_syntax::{PeriodPredicate, mark};
use super::view_syntax::{self, ViewSyntax};
use super::{joins, refusals, tables};
use crate::sql::Grammar;

/// Fails if `sql` cannot be tokenized, or is too long or too deep to parse.
pub fn check_size(sql: &str, options: &ConfigOptions) -> Result<()> {
    Grammar::of(options)?.tokens("the statement", sql, malformed).map(drop)
}

/// Fails if `sql` cannot be parsed.
#[cfg(fuzzing)]
pub fn check_syntax(sql: &str, options: &ConfigOptions) -> Result<()> {
    parse(sql, &Grammar::of(options)?).map(drop)
}

pub(super) struct Parsed {
    pub statement: Statement,
    /// What was taken out of a `CREATE TABLE`.
    pub table: Option<TableSyntax>,
    /// What was taken out of a statement about a materialized view.
    pub view: Option<ViewSyntax>,
    pub is_rewritten: bool,
    /// Whether it has period predicates, which are yet to be spelt out.
    pub has_predicates: bool,
}

pub(super) fn parse(sql: &str, grammar: &Grammar) -> Result<Parsed> {
    let original = grammar.tokens("the statement", sql, malformed)?;
    let is_word = |token: &&TokenWithSpan| !matches!(token.token, Token::Whitespace(_));
    let words: Vec<_> = original.iter().filter(is_word).cloned().collect();
    refusals::check(&words)?;
    let attempt = |(marked, has_predicates): (Tokens, bool)| -> Result<Parsed> {
        let (tokens, table) = create_syntax::take_out(marked, grammar)?;
        let (tokens, view) = view_syntax::take_out(tokens, grammar)?;
        let tokens = tables::rewrite(tokens, grammar)?;
        let is_rewritten = tokens != words;
        let statement = parse_one(if is_rewritten { tokens } else { original.clone() }, grammar)?;
        Ok(Parsed { statement, table, view, is_rewritten, has_predicates })
    };
    // The parser fails on any other predicate, so where it succeeds their words are names.
    let parsed = attempt(mark(&words, &[PeriodPredicate::Overlaps])).or_else(|error| {
        match mark(&words, &PeriodPredicate::ALL) {
            marked @ (_, true) => attempt(marked),
            _ => Err(error),
        }
    });
    let mut parsed = parsed.map_err(|error| match error.find_root() {
        DataFusionError::SQL(..) if joins::spells_asof_join(&words) => joins::asof_refusal(),
        DataFusionError::SQL(..) => refusals::explain(&words).unwrap_or(error),
        _ => error,
    })?;
    joins::adjust(&mut parsed.statement)?;
    Ok(parsed)
}

fn parse_one(tokens: Tokens, grammar: &Grammar) -> Result<Statement> {
    let mut statements = DFParserBuilder::new(tokens)
        .with_dialect(grammar.dialect.as_ref())
        .with_recursion_limit(grammar.recursion_limit)
        .build()?
        .parse_statements()?;
    if statements.len() > 1 {
        return not_impl_err!("temporal_sql takes one statement: run them one at a time");
    }
    statements.pop_front().ok_or_else(|| plan_datafusion_err!("the SQL has no statement in it"))
}
