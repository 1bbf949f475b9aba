//! Takes the statements about materialized views apart, leaving what DataFusion's parser can read.

use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::ast::ObjectName;
use datafusion::sql::sqlparser::tokenizer::Token;

use super::cursor::{TokenCursor, Tokens, is, made, word};
use crate::sql::Grammar;

pub(super) enum ViewSyntax {
    /// What is left is a plain `CREATE VIEW`.
    Create { if_not_exists: bool, location: Option<String> },
    /// What is left is a query that does nothing.
    Refresh { name: ObjectName, explain: Option<RefreshExplain> },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RefreshExplain {
    /// Says how a refresh would go.
    Plan,
    /// Refreshes, and says how that went.
    Analyze,
}

/// The tokens of an ordinary statement, and what was taken out if it makes or refreshes a view.
pub(super) fn take_out(tokens: Tokens, grammar: &Grammar) -> Result<(Tokens, Option<ViewSyntax>)> {
    let is_ours = |word: &str| tokens.iter().take(4).any(|it| is(&it.token, word));
    if !is_ours("MATERIALIZED") && !is_ours("REFRESH") {
        return Ok((tokens, None));
    }
    let mut cursor = TokenCursor::new(tokens.clone(), grammar);
    let head = ["CREATE", "CREATE OR REPLACE"]
        .into_iter()
        .find(|it| cursor.eat(&format!("{it} MATERIALIZED VIEW")));
    if let Some(head) = head {
        return create(cursor, head);
    }
    let explain = cursor.eat("EXPLAIN").then(|| match cursor.eat("ANALYZE") {
        true => RefreshExplain::Analyze,
        false => RefreshExplain::Plan,
    });
    let _ = explain.is_some() && cursor.eat("VERBOSE");
    if !cursor.eat("REFRESH") {
        return Ok((tokens, None));
    }
    cursor.expect("MATERIALIZED VIEW")?;
    let mut parts = vec![cursor.identifier()?];
    while cursor.eat_token(&Token::Period) {
        parts.push(cursor.identifier()?);
    }
    if !matches!(cursor.peek(0), Token::EOF | Token::SemiColon) {
        return plan_err!(
            "REFRESH MATERIALIZED VIEW takes just a view's name, and never holds up a query: leave out the rest"
        );
    }
    let mut out = Tokens::from_iter(made([word("SELECT"), word("NULL")]));
    out.extend(rest(&mut cursor));
    Ok((out, Some(ViewSyntax::Refresh { name: parts.into(), explain })))
}

fn rest(cursor: &mut TokenCursor) -> Tokens {
    std::iter::from_fn(|| (!cursor.is_done()).then(|| cursor.next())).collect()
}

fn create(mut cursor: TokenCursor, head: &str) -> Result<(Tokens, Option<ViewSyntax>)> {
    let mut out = Tokens::from_iter(made(head.split(' ').chain(["VIEW"]).map(word)));
    let (if_not_exists, mut location) = (cursor.eat("IF NOT EXISTS"), None);
    out.extend(cursor.name());
    while !cursor.is_done() && !cursor.sees(0, "AS") {
        match cursor.peek(1).clone() {
            Token::SingleQuotedString(given) if cursor.eat("LOCATION") => {
                cursor.next();
                if location.replace(given).is_some() {
                    return plan_err!("LOCATION is given twice: keep one");
                }
            }
            _ => out.push(cursor.next()),
        }
    }
    out.extend(rest(&mut cursor));
    Ok((out, Some(ViewSyntax::Create { if_not_exists, location })))
}
