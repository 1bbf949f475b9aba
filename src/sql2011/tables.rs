//! Finds the places where a statement names a table, and rewrites the clauses that follow.

use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::tokenizer::Token;

use super::cursor::{TokenCursor, Tokens, is};
use super::{brackets, for_clauses};
use crate::sql::Grammar;

/// After one of these, a comma no longer comes before a table.
const AFTER_FROM: [&str; 13] = [
    "SELECT",
    "WITH",
    "VALUES",
    "WHERE",
    "GROUP",
    "HAVING",
    "ORDER",
    "LIMIT",
    "WINDOW",
    "QUALIFY",
    "SET",
    "RETURNING",
    "UNION",
];

/// What is known inside one pair of brackets.
#[derive(Clone, Copy, Default)]
struct ClauseState {
    /// Whether `FROM` would come before tables, which in `EXTRACT(.. FROM ..)` it does not.
    is_query: bool,
    in_from: bool,
    /// Where the opening bracket is in the output, if it stands in a table's place.
    table_start: Option<usize>,
}

/// The parser finds where a clause's time ends, so a subquery in it must be rewritten first.
#[recursive::recursive]
fn rewrite_subqueries_in_times(tokens: Tokens, grammar: &Grammar) -> Result<Tokens> {
    let (mut out, mut follows_clause) = (Tokens::new(), false);
    // Where the subquery that is being read starts, and how many brackets are open in it.
    let (mut start, mut depth) = (None, 0);
    for token in tokens {
        let is_query_word = is(&token.token, "SELECT") || is(&token.token, "WITH");
        match (start, &token.token) {
            (None, _)
                if follows_clause
                    && is_query_word
                    && out.last().is_some_and(|it| it.token == Token::LParen) =>
            {
                start = Some(out.len());
            }
            (None, word) => follows_clause |= is(word, "FOR") || is(word, "HISTORY"),
            (Some(_), Token::LParen) => depth += 1,
            (Some(_), Token::RParen) if depth > 0 => depth -= 1,
            (Some(at), Token::RParen) => {
                let query = out.split_off(at);
                out.extend(rewrite(query, grammar)?);
                start = None;
            }
            _ => {}
        }
        out.push(token);
    }
    Ok(out)
}

pub(super) fn rewrite(tokens: Tokens, grammar: &Grammar) -> Result<Tokens> {
    let is_ours = |token: &Token| {
        ["FOR", "HISTORY", "ERASE"].iter().any(|word| is(token, word)) || *token == Token::LBracket
    };
    if !tokens.iter().any(|token| is_ours(&token.token)) {
        return Ok(tokens);
    }
    let tokens = rewrite_subqueries_in_times(tokens, grammar)?;
    let (mut cursor, mut out) = (TokenCursor::new(tokens, grammar), Tokens::new());
    let (mut level, mut outer) =
        (ClauseState { is_query: true, ..ClauseState::default() }, Vec::new());
    // `awaits_source` tells the `USING` of a `MERGE` from that of a join.
    let (mut expects_table, mut awaits_source) = (false, false);
    while !cursor.is_done() {
        let before =
            |back: usize| out.len().checked_sub(back).map_or(&Token::EOF, |at| &out[at].token);
        let begins_query = ["SELECT", "WITH", "VALUES", "FROM"].iter().any(|it| cursor.sees(0, it));
        if cursor.sees(0, "DELETE HISTORY FROM") {
            for_clauses::delete_history(&mut cursor, &mut out)?;
            continue;
        }
        // Anywhere else, `erase` is a name.
        let begins_statement = ["EXPLAIN", "ANALYZE", "VERBOSE"].iter().any(|it| is(before(1), it))
            && is(&out[0].token, "EXPLAIN")
            && out.len() <= 3
            || out.is_empty();
        if begins_statement && cursor.sees(0, "ERASE FROM") {
            for_clauses::erase(&mut cursor, &mut out)?;
            continue;
        }
        if expects_table && !begins_query && matches!(cursor.peek(0), Token::Word(_)) {
            let is_written = is(before(1), "UPDATE")
                || is(before(1), "INTO")
                || is(before(1), "FROM") && is(before(2), "DELETE");
            table(&mut cursor, &mut out, is_written)?;
            expects_table = false;
            continue;
        }
        if level.in_from
            && (for_clauses::begins_at(&cursor, 0)
                || brackets::begins_at(&cursor, 0) && *before(1) == Token::RParen)
        {
            return plan_err!(
                "FOR and [SYS, ..] clauses follow the name of a bitemporal table: put the clause right after the name"
            );
        }

        let is_keyword = |word: &str| cursor.sees(0, word) && *before(1) != Token::Period;
        let opens_level = matches!(before(1), Token::LParen);
        let was_expecting = std::mem::take(&mut expects_table);
        match cursor.peek(0) {
            Token::LParen | Token::LBracket | Token::LBrace => {
                expects_table = was_expecting && *cursor.peek(0) == Token::LParen;
                let table_start = expects_table.then_some(out.len());
                outer.push(std::mem::replace(
                    &mut level,
                    ClauseState { is_query: false, in_from: expects_table, table_start },
                ));
            }
            Token::RParen if level.is_query && level.table_start.is_some() => {
                out.push(cursor.next());
                subquery(&mut cursor, &mut out, level.table_start.unwrap_or_default())?;
                level = outer.pop().unwrap_or(level);
                continue;
            }
            Token::RParen | Token::RBracket | Token::RBrace => level = outer.pop().unwrap_or(level),
            Token::Comma => expects_table = level.in_from,
            _ if is_keyword("FROM") && (level.is_query || opens_level) => {
                let compares =
                    is(before(1), "DISTINCT") && (is(before(2), "IS") || is(before(2), "NOT"));
                expects_table = !compares;
                level.in_from |= !compares;
            }
            _ if is_keyword("JOIN") => expects_table = level.in_from,
            _ if is_keyword("UPDATE") => {
                expects_table = !is(before(1), "FOR") && !is(before(1), "THEN")
            }
            _ if is_keyword("INTO") && is(before(1), "MERGE") => {
                (expects_table, awaits_source) = (true, true)
            }
            _ if is_keyword("USING") && awaits_source => {
                (expects_table, awaits_source) = (true, false)
            }
            _ if AFTER_FROM.iter().any(|word| is_keyword(word)) => {
                level = ClauseState {
                    is_query: level.is_query || is_keyword("SELECT"),
                    in_from: false,
                    ..level
                };
            }
            _ => {}
        }
        out.push(cursor.next());
    }
    Ok(out)
}

fn has_clause_at(cursor: &TokenCursor, ahead: usize) -> bool {
    for_clauses::begins_at(cursor, ahead) || brackets::begins_at(cursor, ahead)
}

/// How many tokens an alias would take here.
fn alias_words(cursor: &TokenCursor) -> usize {
    match (cursor.peek(0), cursor.sees(0, "AS")) {
        (Token::Word(_), true) => 2,
        (Token::Word(_), false) if !has_clause_at(cursor, 0) => 1,
        _ => 0,
    }
}

/// Takes in any `FOR` clauses of the subquery that `out` holds from `start` on.
fn subquery(cursor: &mut TokenCursor, out: &mut Tokens, start: usize) -> Result<()> {
    if for_clauses::begins_at(cursor, alias_words(cursor)) {
        let (query, alias) = (out.split_off(start), cursor.alias()?);
        out.extend(for_clauses::read_after_subquery(cursor, query)?.into_iter().chain(alias));
    }
    Ok(())
}

/// Copies a table's name and alias, with its clauses, which may come before the alias or after it.
fn table(cursor: &mut TokenCursor, out: &mut Tokens, is_written: bool) -> Result<()> {
    let name = cursor.name();
    if !has_clause_at(cursor, alias_words(cursor)) {
        out.extend(name);
        return Ok(());
    }
    let alias = cursor.alias()?;
    match (for_clauses::begins_at(cursor, 0), brackets::begins_at(cursor, 0)) {
        (true, _) => {
            out.extend(for_clauses::read(cursor, name, is_written)?.into_iter().chain(alias))
        }
        (_, true) if is_written => {
            return plan_err!("a window cannot be written to: leave out its [..] clauses");
        }
        (_, true) => out.extend(brackets::read(cursor, name, alias)?),
        _ => out.extend(name.into_iter().chain(alias)),
    }
    if has_clause_at(cursor, 0) {
        return plan_err!("a table takes FOR clauses or [..] clauses, not both: keep one kind");
    }
    Ok(())
}
