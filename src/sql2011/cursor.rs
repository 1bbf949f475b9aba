//! Reads a statement's tokens, with DataFusion's parser for the expressions among them.

use datafusion::common::{DataFusionError, Result};
use datafusion::sql::sqlparser::ast::{Ident, Query};
use datafusion::sql::sqlparser::dialect::{GenericDialect, Precedence};
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::sql::Grammar;

pub(super) type Tokens = Vec<TokenWithSpan>;

pub(super) fn malformed(error: ParserError) -> DataFusionError {
    DataFusionError::SQL(Box::new(error), None)
}

/// Whether `token` is `word`, in any case and with no quotes.
pub(super) fn is(token: &Token, word: &str) -> bool {
    matches!(token, Token::Word(it) if it.quote_style.is_none() && it.value.eq_ignore_ascii_case(word))
}

pub(super) fn made(tokens: impl IntoIterator<Item = Token>) -> impl Iterator<Item = TokenWithSpan> {
    tokens.into_iter().map(TokenWithSpan::wrap)
}

pub(super) fn word(text: &str) -> Token {
    Token::make_word(text, None)
}

pub(super) fn string(text: &str) -> Token {
    Token::SingleQuotedString(text.to_owned())
}

/// The tree of a query of our own, into which parts of a user's are then moved.
pub(super) fn outline(sql: &str) -> Result<Box<Query>> {
    let parser = Parser::new(&GenericDialect).try_with_sql(sql);
    parser.and_then(|mut parser| parser.parse_query()).map_err(malformed)
}

/// A place in tokens that have no white space among them.
pub(super) struct TokenCursor<'a> {
    parser: Parser<'a>,
    grammar: &'a Grammar,
}

impl<'a> TokenCursor<'a> {
    pub fn new(tokens: Tokens, grammar: &'a Grammar) -> Self {
        Self { parser: grammar.parser(tokens), grammar }
    }

    pub fn peek(&self, ahead: usize) -> &Token {
        &self.parser.token_at(self.parser.index() + ahead).token
    }

    pub fn is_done(&self) -> bool {
        *self.peek(0) == Token::EOF
    }

    pub fn next(&mut self) -> TokenWithSpan {
        self.parser.next_token()
    }

    /// Whether `phrase`, whose words have single spaces between them, begins `ahead` tokens on.
    pub fn sees(&self, ahead: usize, phrase: &str) -> bool {
        phrase.split(' ').enumerate().all(|(at, word)| is(self.peek(ahead + at), word))
    }

    pub fn eat(&mut self, phrase: &str) -> bool {
        let is_there = self.sees(0, phrase);
        phrase.split(' ').filter(|_| is_there).for_each(|_| self.parser.advance_token());
        is_there
    }

    pub fn eat_token(&mut self, token: &Token) -> bool {
        self.parser.consume_token(token)
    }

    pub fn expect(&mut self, phrase: &str) -> Result<()> {
        if self.eat(phrase) { Ok(()) } else { self.expected(phrase) }
    }

    pub fn expect_token(&mut self, token: &Token) -> Result<()> {
        self.parser.expect_token(token).map(drop).map_err(malformed)
    }

    pub fn expected<T>(&self, what: &str) -> Result<T> {
        self.parser.expected(what, self.parser.peek_token()).map_err(malformed)
    }

    pub fn identifier(&mut self) -> Result<Ident> {
        self.parser.parse_identifier().map_err(malformed)
    }

    /// The tokens that `parse` passes over.
    fn taken<T>(
        &mut self,
        parse: impl FnOnce(&mut Parser) -> Result<T, ParserError>,
    ) -> Result<Tokens> {
        let first = self.parser.index();
        parse(&mut self.parser).map_err(malformed)?;
        Ok((first..self.parser.index()).map(|at| self.parser.token_at(at).clone()).collect())
    }

    /// A time or a length, in parentheses. It stops before `AND`.
    pub fn operand(&mut self) -> Result<Tokens> {
        let precedence = self.grammar.dialect.prec_value(Precedence::Between);
        let inner = self.taken(|parser| parser.parse_subexpr(precedence))?;
        Ok(made([Token::LParen]).chain(inner).chain(made([Token::RParen])).collect())
    }

    /// An [`operand`](Self::operand) that `TO` follows. The parser would take that word for the
    /// rest of an interval, as in `INTERVAL '1' DAY TO HOUR`, which DataFusion refuses anyway.
    pub fn operand_before_to(&mut self) -> Result<Tokens> {
        let (mut depth, mut length) = (0_usize, 0);
        while depth > 0 || !self.sees(length, "TO") {
            match self.peek(length) {
                Token::LParen => depth += 1,
                Token::RParen if depth > 0 => depth -= 1,
                Token::RParen | Token::SemiColon | Token::EOF => return self.operand(),
                _ => {}
            }
            length += 1;
        }
        let mut before = Self::new((0..length).map(|_| self.next()).collect(), self.grammar);
        let operand = before.operand()?;
        if before.is_done() { Ok(operand) } else { before.expected("TO") }
    }

    /// A name with any qualifiers.
    pub fn name(&mut self) -> Tokens {
        let mut name = vec![self.next()];
        while *self.peek(0) == Token::Period && matches!(self.peek(1), Token::Word(_)) {
            name.extend([self.next(), self.next()]);
        }
        name
    }

    /// A table's alias, if one comes next.
    pub fn alias(&mut self) -> Result<Tokens> {
        self.taken(|parser| parser.maybe_parse_table_alias())
    }
}
