//! Turns the thesis's `t [SYS, START 100, RANGE 4, SLIDE 1] [RATIO 1:2]` into a call of `window_rows`.

use datafusion::common::Result;
use datafusion::sql::sqlparser::tokenizer::Token;
use datafusion_bitemporal_index::Axis;
use datafusion_bitemporal_udtf::WindowFunction;
use datafusion_bitemporal_udtf::nodes::TableFunction;

use super::cursor::{TokenCursor, Tokens, made, string, word};

pub(super) fn begins_at(cursor: &TokenCursor, ahead: usize) -> bool {
    let is_axis = Axis::BOTH.iter().any(|axis| cursor.sees(ahead + 1, axis.prefix()))
        && *cursor.peek(ahead + 2) == Token::Comma;
    let is_ratio =
        cursor.sees(ahead + 1, "RATIO") && matches!(cursor.peek(ahead + 2), Token::Number(..));
    *cursor.peek(ahead) == Token::LBracket && (is_axis || is_ratio)
}

/// The call for the table `name` and the brackets that come next. It goes by `alias`, or by an
/// alias that follows, or else by the table's name.
pub(super) fn read(cursor: &mut TokenCursor, name: Tokens, mut alias: Tokens) -> Result<Tokens> {
    let bare_name = name.last().cloned();
    let mut call: Tokens =
        made([word(WindowFunction::Rows.name()), Token::LParen]).chain(name).collect();
    let mut add = |name: &str, value: Tokens| {
        call.extend(made([Token::Comma, word(name), Token::RArrow]).chain(value));
    };
    while begins_at(cursor, 0) {
        cursor.expect_token(&Token::LBracket)?;
        match Axis::BOTH.into_iter().find(|axis| cursor.eat(axis.prefix())) {
            Some(axis) => {
                add(&format!("{}_match", axis.prefix()), made([string("at_end")]).collect());
                while cursor.eat_token(&Token::Comma) {
                    let Some(part) =
                        ["start", "range", "slide"].into_iter().find(|it| cursor.eat(it))
                    else {
                        return cursor.expected("START, RANGE or SLIDE");
                    };
                    add(&format!("{}_{part}", axis.prefix()), cursor.operand()?);
                }
            }
            None => {
                cursor.expect("RATIO")?;
                let system = cursor.next();
                cursor.expect_token(&Token::Colon)?;
                add("ratio", made([string(&format!("{system}:{}", cursor.next()))]).collect());
            }
        }
        cursor.expect_token(&Token::RBracket)?;
    }
    if alias.is_empty() {
        alias = cursor.alias()?;
    }
    if alias.is_empty() {
        alias.extend(made([word("AS")]).chain(bare_name));
    }
    Ok(call.into_iter().chain(made([Token::RParen])).chain(alias).collect())
}
