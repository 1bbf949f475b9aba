//! Turns `FOR` clauses into arguments of their table, which the parser takes and our planner reads.
//!
//! `t FOR valid FROM a TO b` becomes `t(MARK, 'valid', 'FROM', (a), (b))`.

use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::tokenizer::Token;

use super::cursor::{TokenCursor, Tokens, made, string, word};
use crate::sql::LOOKUP;
use crate::table::{Form, SYSTEM_TIME};

/// The first argument, which tells these from the arguments of a table function.
pub(super) const MARK: &str = "SQL:2011 FOR";

const QUERY_FORMS: [Form; 5] =
    [Form::AsOf, Form::FromTo, Form::Between, Form::ContainedIn, Form::All];

const AXIS_WORDS: [&str; 4] = ["SYSTEM_TIME", "APPLICATION_TIME", "VALID_TIME", "BUSINESS_TIME"];

pub(super) fn begins_at(cursor: &TokenCursor, ahead: usize) -> bool {
    let has_form = QUERY_FORMS.iter().any(|form| cursor.sees(ahead + 2, form.name()));
    let is_known = |at: usize| AXIS_WORDS.iter().any(|word| cursor.sees(ahead + at, word));
    cursor.sees(ahead, "FOR")
        && matches!(cursor.peek(ahead + 1), Token::Word(_))
        && (has_form
            || is_known(1)
            || cursor.sees(ahead + 1, "PORTION")
            || cursor.sees(ahead + 1, "ALL") && is_known(2))
}

/// The table `name` with the clauses that come next.
pub(super) fn read(cursor: &mut TokenCursor, name: Tokens, is_written: bool) -> Result<Tokens> {
    let (mut call, mut clauses) = (open_call(name), 0);
    while begins_at(cursor, 0) {
        cursor.expect("FOR")?;
        let is_portion = cursor.eat("PORTION OF");
        clauses += 1;
        if is_written && (!is_portion || clauses > 1) {
            return plan_err!(
                "a write changes the current rows: it takes one FOR PORTION OF, and no other FOR clause"
            );
        }
        if is_portion && !is_written {
            return plan_err!(
                "FOR PORTION OF belongs in UPDATE, DELETE or MERGE: in a query, write FOR period FROM a TO b"
            );
        }
        let begins_with_all =
            AXIS_WORDS.iter().any(|word| cursor.sees(1, word)) && cursor.eat("ALL");
        let period = cursor.identifier()?.value.to_lowercase();
        let form = match is_portion {
            true => cursor.expect("FROM").map(|()| Form::Portion)?,
            false if begins_with_all => Form::All,
            false => match QUERY_FORMS.into_iter().find(|form| cursor.eat(form.name())) {
                Some(form) => form,
                None => return cursor.expected("AS OF, FROM, BETWEEN, CONTAINED IN or ALL"),
            },
        };
        if form == Form::Between && !cursor.eat("ASYMMETRIC") && cursor.sees(0, "SYMMETRIC") {
            return cursor.expected("a time");
        }
        add_clause(cursor, &mut call, &period, form)?;
    }
    call.extend(made([Token::RParen]));
    Ok(call)
}

/// A `subquery` in its parentheses with the clauses that come next. It becomes their last argument.
pub(super) fn read_after_subquery(cursor: &mut TokenCursor, subquery: Tokens) -> Result<Tokens> {
    let mut call = read(cursor, made([word(LOOKUP)]).collect(), false)?;
    let end = call.len() - 1;
    call.splice(end..end, made([Token::Comma]).chain(subquery));
    Ok(call)
}

/// `DELETE HISTORY FROM t [BEFORE SYSTEM_TIME x]`, as a `DELETE` with a clause.
pub(super) fn delete_history(cursor: &mut TokenCursor, out: &mut Tokens) -> Result<()> {
    cursor.expect("DELETE HISTORY FROM")?;
    let mut call = open_call(cursor.name());
    let form = if cursor.eat("BEFORE SYSTEM_TIME") { Form::Before } else { Form::History };
    add_clause(cursor, &mut call, SYSTEM_TIME, form)?;
    if !cursor.is_done() && *cursor.peek(0) != Token::SemiColon {
        return cursor
            .expected("BEFORE SYSTEM_TIME or the end of DELETE HISTORY, which removes every row's old versions");
    }
    out.extend(made([word("DELETE"), word("FROM")]).chain(call).chain(made([Token::RParen])));
    Ok(())
}

/// `ERASE FROM t [alias]`, as a `DELETE` with a clause.
pub(super) fn erase(cursor: &mut TokenCursor, out: &mut Tokens) -> Result<()> {
    cursor.expect("ERASE FROM")?;
    let mut call = open_call(cursor.name());
    add_clause(cursor, &mut call, SYSTEM_TIME, Form::Erase)?;
    out.extend(made([word("DELETE"), word("FROM")]).chain(call).chain(made([Token::RParen])));
    out.extend(cursor.alias()?);
    match cursor.sees(0, "WHERE") {
        true => Ok(()),
        false => cursor.expected("WHERE, to choose the versions that ERASE removes for good"),
    }
}

fn open_call(mut name: Tokens) -> Tokens {
    name.extend(made([Token::LParen, string(MARK)]));
    name
}

/// Reads the times that follow `form`.
fn add_clause(cursor: &mut TokenCursor, call: &mut Tokens, period: &str, form: Form) -> Result<()> {
    call.extend(made([Token::Comma, string(period), Token::Comma, string(form.name())]));
    if form == Form::ContainedIn {
        cursor.expect_token(&Token::LParen)?;
    }
    for at in 0..form.times() {
        match form {
            _ if at == 0 => {}
            Form::Between => cursor.expect("AND")?,
            Form::ContainedIn => cursor.expect_token(&Token::Comma)?,
            _ => cursor.expect("TO")?,
        }
        let time = match form {
            Form::FromTo | Form::Portion if at == 0 => cursor.operand_before_to()?,
            _ => cursor.operand()?,
        };
        call.extend(made([Token::Comma]).chain(time));
    }
    if form == Form::ContainedIn {
        cursor.expect_token(&Token::RParen)?;
    }
    Ok(())
}
