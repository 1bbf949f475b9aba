//! Turns the period predicates into something that the parser takes, and leaves their words free as names.
//!
//! `p CONTAINS q` becomes `p BETWEEN 'SQL:2011 CONTAINS' AND q`, which binds as a comparison does.

use datafusion::sql::sqlparser::keywords::{
    Keyword, RESERVED_FOR_COLUMN_ALIAS, RESERVED_FOR_TABLE_ALIAS,
};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::cursor::{Tokens, is, made, string, word};

const MARK: &str = "SQL:2011 ";

/// After one of these comes a table, and then perhaps its alias.
const BEFORE_TABLE: [&str; 6] = ["FROM", "JOIN", "INTO", "TABLE", "UPDATE", "USING"];

/// Words that come before an expression or a name, and so are no operand themselves.
const CONNECTIVES: [&str; 30] = [
    "SELECT",
    "DISTINCT",
    "ALL",
    "WHERE",
    "HAVING",
    "QUALIFY",
    "ON",
    "BY",
    "AS",
    "AND",
    "OR",
    "NOT",
    "CASE",
    "WHEN",
    "THEN",
    "ELSE",
    "BETWEEN",
    "LIKE",
    "ILIKE",
    "IS",
    "IN",
    "SET",
    "WITH",
    "RECURSIVE",
    "WITHOUT",
    "FOR",
    "OF",
    "TO",
    "ADD",
    "COLUMN",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PeriodPredicate {
    Contains,
    Overlaps,
    Equals,
    Precedes,
    Succeeds,
    ImmediatelyPrecedes,
    ImmediatelySucceeds,
}

impl PeriodPredicate {
    pub const ALL: [Self; 7] = [
        Self::Contains,
        Self::Overlaps,
        Self::Equals,
        Self::Precedes,
        Self::Succeeds,
        Self::ImmediatelyPrecedes,
        Self::ImmediatelySucceeds,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Contains => "CONTAINS",
            Self::Overlaps => "OVERLAPS",
            Self::Equals => "EQUALS",
            Self::Precedes => "PRECEDES",
            Self::Succeeds => "SUCCEEDS",
            Self::ImmediatelyPrecedes => "IMMEDIATELY PRECEDES",
            Self::ImmediatelySucceeds => "IMMEDIATELY SUCCEEDS",
        }
    }

    /// The text that stands for it in a syntax tree.
    pub fn mark(self) -> String {
        format!("{MARK}{}", self.name())
    }

    /// The predicate whose [`Self::mark`] is `text`.
    pub fn marked_by(text: &str) -> Option<Self> {
        let name = text.strip_prefix(MARK)?;
        Self::ALL.into_iter().find(|it| it.name() == name)
    }

    /// How many words it has, if `tokens` begin with those.
    fn words_in(self, tokens: &[TokenWithSpan]) -> Option<usize> {
        let mut words = self.name().split(' ').enumerate();
        let is_there = words.all(|(at, word)| tokens.get(at).is_some_and(|it| is(&it.token, word)));
        is_there.then(|| self.name().split(' ').count())
    }
}

/// `tokens`, with each of `predicates` marked where it stands between two operands. Returns whether any does.
pub(super) fn mark(tokens: &[TokenWithSpan], predicates: &[PeriodPredicate]) -> (Tokens, bool) {
    let (mut out, mut is_marked) = (Tokens::new(), false);
    // For each open parenthesis, whether `PERIOD` came before it.
    let (mut opens_period, mut closed_period, mut at) = (Vec::new(), false, 0);
    while let Some(token) = tokens.get(at) {
        let found = predicates.iter().find_map(|it| Some((it, it.words_in(&tokens[at..])?)));
        if let Some((predicate, words)) = found
            && (closed_period || ends_in_period_name(&tokens[..at]))
            && tokens.get(at + words).is_some_and(|next| begins_operand(&next.token))
        {
            out.extend(made([word("BETWEEN"), string(&predicate.mark()), word("AND")]));
            (at, is_marked, closed_period) = (at + words, true, false);
            continue;
        }
        let mut token = token.clone();
        closed_period = token.token == Token::RParen && opens_period.pop() == Some(true);
        match &mut token.token {
            Token::LParen => {
                opens_period.push(out.last().is_some_and(|it| is(&it.token, "PERIOD")))
            }
            // The parser would take it for an operator, which DataFusion lacks.
            Token::Word(name) if name.keyword == Keyword::OVERLAPS => {
                name.keyword = Keyword::NoKeyword
            }
            _ => {}
        }
        out.push(token);
        at += 1;
    }
    (out, is_marked)
}

fn is_any(token: &Token, words: &[&str]) -> bool {
    words.iter().any(|word| is(token, word))
}

fn ends_in_period_name(mut tokens: &[TokenWithSpan]) -> bool {
    while let [earlier @ .., dot, _] = tokens
        && dot.token == Token::Period
    {
        tokens = earlier;
    }
    let [.., before, name] = tokens else { return false };
    matches!(name.token, Token::Word(_))
        && !is_any(&name.token, &CONNECTIVES)
        && !is_any(&name.token, &BEFORE_TABLE)
        && !is_any(&before.token, &BEFORE_TABLE)
}

fn begins_operand(token: &Token) -> bool {
    match token {
        Token::Word(word) => {
            let is_reserved = [RESERVED_FOR_COLUMN_ALIAS, RESERVED_FOR_TABLE_ALIAS]
                .iter()
                .any(|all| all.contains(&word.keyword));
            is(token, "CASE") || !is_reserved && !is_any(token, &CONNECTIVES)
        }
        Token::Number(..)
        | Token::SingleQuotedString(_)
        | Token::Placeholder(_)
        | Token::LParen
        | Token::Minus => true,
        _ => false,
    }
}
