//! Takes SQL:2011's parts out of a `CREATE TABLE`.

use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::ast::Ident;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::cursor::{TokenCursor, Tokens, is, made};
use crate::sql::Grammar;
use crate::table::SYSTEM_TIME;

const VERSIONING: &str = "WITH SYSTEM VERSIONING";

#[derive(Default)]
pub(super) struct TableSyntax {
    pub periods: Vec<PeriodSyntax>,
    pub keys: Vec<KeySyntax>,
    /// The columns that are `AS ROW START`, and those that are `AS ROW END`.
    pub generated: [Vec<Ident>; 2],
    pub versioned: bool,
    pub location: Option<String>,
    /// The keys and values after `OPTIONS`.
    pub options: Vec<(String, String)>,
}

/// `PERIOD FOR name (from, to)`.
pub(super) struct PeriodSyntax {
    pub name: Ident,
    pub from: Ident,
    pub to: Ident,
}

/// `PRIMARY KEY (columns, period WITHOUT OVERLAPS)`, or the same with `UNIQUE`.
pub(super) struct KeySyntax {
    pub is_primary: bool,
    pub columns: Vec<Ident>,
    pub period: Ident,
}

/// The tokens of an ordinary statement, and what was taken out if it makes a table of ours.
pub(super) fn take_out(tokens: Tokens, grammar: &Grammar) -> Result<(Tokens, Option<TableSyntax>)> {
    if !tokens.first().is_some_and(|first| is(&first.token, "CREATE")) {
        return Ok((tokens, None));
    }
    let (mut cursor, mut out) = (TokenCursor::new(tokens.clone(), grammar), Tokens::new());
    let mut copy = |phrase: &str| {
        let is_there = cursor.sees(0, phrase);
        out.extend(phrase.split(' ').filter(|_| is_there).map(|_| cursor.next()));
        is_there
    };
    if !copy("CREATE TABLE") && !copy("CREATE OR REPLACE TABLE") {
        return Ok((tokens, None));
    }
    copy("IF NOT EXISTS");
    out.extend(cursor.name());

    let mut syntax = TableSyntax::default();
    if cursor.eat_token(&Token::LParen) {
        let Some(elements) = elements(&mut cursor) else { return Ok((tokens, None)) };
        let mut ordinary = Vec::new();
        for element in elements {
            ordinary.extend(syntax.read_element(element, grammar)?);
        }
        if !ordinary.is_empty() {
            let list = ordinary.join(&TokenWithSpan::wrap(Token::Comma));
            out.extend(made([Token::LParen]).chain(list).chain(made([Token::RParen])));
        }
    }
    // In the query, `location` could be a column, so there it counts only beside the versioning.
    let (mut in_query, mut follows_versioning) = (false, false);
    while !cursor.is_done() {
        let is_option = !in_query || follows_versioning || cursor.sees(2, VERSIONING);
        follows_versioning = cursor.eat(VERSIONING);
        match cursor.peek(1).clone() {
            _ if follows_versioning => syntax.versioned = true,
            Token::LParen
                if !in_query && cursor.sees(0, "WITH") && cursor.sees(2, "SYSTEM_VERSIONING") =>
            {
                for _ in 0..3 {
                    cursor.next();
                }
                cursor.expect_token(&Token::Eq)?;
                syntax.versioned |= !cursor.eat("OFF") && cursor.expect("ON").map(|()| true)?;
                cursor.expect_token(&Token::RParen)?;
            }
            Token::SingleQuotedString(location) if is_option && cursor.eat("LOCATION") => {
                cursor.next();
                if syntax.location.replace(location).is_some() {
                    return plan_err!("LOCATION is given twice: keep one");
                }
            }
            Token::LParen
                if !in_query
                    && cursor.sees(0, "OPTIONS")
                    && matches!(cursor.peek(2), Token::SingleQuotedString(_)) =>
            {
                cursor.next();
                cursor.next();
                syntax.options.extend(options(&mut cursor)?);
            }
            _ => {
                in_query |= cursor.sees(0, "AS");
                out.push(cursor.next());
            }
        }
    }
    let has_system_period =
        syntax.periods.iter().any(|it| it.name.value.eq_ignore_ascii_case(SYSTEM_TIME));
    if let ([[from], [to]], false) =
        (syntax.generated.each_ref().map(Vec::as_slice), has_system_period)
    {
        syntax.periods.push(PeriodSyntax {
            name: Ident::new(SYSTEM_TIME),
            from: from.clone(),
            to: to.clone(),
        });
    }
    let is_ours = syntax.versioned
        || !syntax.periods.is_empty()
        || !syntax.keys.is_empty()
        || !syntax.options.is_empty();
    Ok(if is_ours { (out, Some(syntax)) } else { (tokens, None) })
}

/// Pairs of a key and a value, up to the closing parenthesis.
fn options(cursor: &mut TokenCursor) -> Result<Vec<(String, String)>> {
    let mut all = Vec::new();
    while !cursor.eat_token(&Token::RParen) {
        let mut text = || {
            let text = match cursor.peek(0).clone() {
                Token::SingleQuotedString(text) | Token::Number(text, _) => text,
                Token::Word(word) => word.value,
                _ => {
                    return cursor
                        .expected("an option and its value, such as 'bitemporal.key' 'id'");
                }
            };
            cursor.next();
            Ok(text)
        };
        all.push((text()?.to_lowercase(), text()?));
        cursor.eat_token(&Token::Comma);
    }
    Ok(all)
}

/// The parts between commas, up to the closing parenthesis. `None` if there is none.
fn elements(cursor: &mut TokenCursor) -> Option<Vec<Tokens>> {
    let (mut elements, mut current, mut depth) = (Vec::new(), Tokens::new(), 0_usize);
    loop {
        let token = cursor.next();
        match token.token {
            Token::EOF => return None,
            Token::RParen | Token::Comma if depth == 0 => {
                elements.push(std::mem::take(&mut current));
                if token.token == Token::RParen {
                    return Some(elements);
                }
                continue;
            }
            Token::LParen | Token::LBracket => depth += 1,
            Token::RParen | Token::RBracket => depth = depth.saturating_sub(1),
            _ => {}
        }
        current.push(token);
    }
}

impl TableSyntax {
    /// Returns what is left of a column or a constraint for DataFusion to read.
    fn read_element(&mut self, element: Tokens, grammar: &Grammar) -> Result<Option<Tokens>> {
        let length = element.len();
        let mut cursor = TokenCursor::new(element, grammar);
        let lacks_for =
            ["PERIOD SYSTEM_TIME", "PERIOD BUSINESS_TIME"].iter().any(|it| cursor.sees(0, it));
        if cursor.eat("PERIOD FOR") || lacks_for && cursor.eat("PERIOD") {
            let name = cursor.identifier()?;
            cursor.expect_token(&Token::LParen)?;
            let from = cursor.identifier()?;
            cursor.expect_token(&Token::Comma)?;
            self.periods.push(PeriodSyntax { name, from, to: cursor.identifier()? });
        } else if (0..length).any(|at| cursor.sees(at, "WITHOUT OVERLAPS")) {
            self.keys.push(key(&mut cursor)?);
        } else {
            let mut column = Tokens::new();
            while !cursor.is_done() {
                let mut is_next = |side: &str| {
                    ["GENERATED ALWAYS AS ROW", "AS ROW"]
                        .iter()
                        .any(|words| cursor.eat(&format!("{words} {side}")))
                };
                let side = if is_next("START") || is_next("BEGIN") {
                    Some(0)
                } else {
                    is_next("END").then_some(1)
                };
                match (column.first().map(|first| &first.token), side) {
                    (Some(Token::Word(name)), Some(side)) => {
                        self.generated[side].push(name.to_ident(column[0].span))
                    }
                    _ => column.push(cursor.next()),
                }
            }
            return Ok(Some(column));
        }
        cursor.expect_token(&Token::RParen)?;
        cursor.expect_token(&Token::EOF).map(|()| None)
    }
}

fn key(cursor: &mut TokenCursor) -> Result<KeySyntax> {
    if cursor.eat("CONSTRAINT") {
        cursor.identifier()?;
    }
    let is_primary = cursor.eat("PRIMARY KEY");
    if !is_primary && !cursor.eat("UNIQUE") {
        return cursor.expected("PRIMARY KEY or UNIQUE, for WITHOUT OVERLAPS");
    }
    cursor.expect_token(&Token::LParen)?;
    let (mut columns, mut last) = (Vec::new(), cursor.identifier()?);
    while cursor.eat_token(&Token::Comma) {
        columns.push(std::mem::replace(&mut last, cursor.identifier()?));
    }
    cursor.expect("WITHOUT OVERLAPS")?;
    Ok(KeySyntax { is_primary, columns, period: last })
}
