//! Tells from a statement's tokens how deep its tree will be.

use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::Token;

/// A bracket takes about as much stack as this many operators.
const BRACKET: usize = 10;

#[derive(Clone, Copy, Default, PartialEq)]
enum Bracket {
    #[default]
    Plain,
    Case,
    /// As in `ARRAY<INT>`.
    Angle,
}

/// What stands between two brackets. A chain of looser operators lies above one of tighter ones.
#[derive(Default)]
struct BracketLevel {
    bracket: Bracket,
    /// Set operations, joins, and the commas between tables or `WITH` queries.
    relations: usize,
    lists_relations: bool,
    /// The deepest item of the list before this one.
    deepest_item: usize,
    /// `AND` and `OR` in this item.
    connectives: usize,
    /// The deepest of its terms before this one.
    deepest_term: usize,
    /// Any other operator in this term.
    operators: usize,
    deepest_operand: usize,
    is_in_between: bool,
}

impl BracketLevel {
    fn end_term(&mut self) {
        self.deepest_term = self.deepest_term.max(self.operators + self.deepest_operand);
        (self.operators, self.deepest_operand) = (0, 0);
    }

    fn end_item(&mut self) {
        self.end_term();
        self.deepest_item = self.deepest_item.max(self.connectives + self.deepest_term);
        (self.connectives, self.deepest_term) = (0, 0);
    }

    fn depth(mut self) -> usize {
        self.end_item();
        self.relations + self.deepest_item
    }

    fn take_word(&mut self, keyword: Keyword) {
        use Keyword::*;
        match keyword {
            NoKeyword => {}
            UNION | INTERSECT | EXCEPT | MINUS | JOIN => {
                self.relations += 1;
                self.end_item();
            }
            WHEN | THEN | ELSE if self.bracket == Bracket::Case => self.end_item(),
            AND if self.is_in_between => self.is_in_between = false,
            AND | OR => {
                self.connectives += 1;
                self.end_term();
            }
            _ => {
                self.operators += 1;
                self.is_in_between |= keyword == BETWEEN;
                self.lists_relations = matches!(keyword, FROM | WITH)
                    || self.lists_relations && !matches!(keyword, SELECT | BY | VALUES);
            }
        }
    }
}

/// The levels that are open, the statement's own first.
struct OpenLevels(Vec<BracketLevel>);

impl OpenLevels {
    fn top(&mut self) -> &mut BracketLevel {
        self.0.last_mut().expect("the statement's level is never closed")
    }

    fn open(&mut self, bracket: Bracket) {
        self.0.push(BracketLevel { bracket, ..BracketLevel::default() });
    }

    fn close(&mut self) {
        if self.0.len() > 1 {
            let depth = self.0.pop().map_or(0, BracketLevel::depth) + BRACKET;
            self.top().deepest_operand = self.top().deepest_operand.max(depth);
        }
    }

    fn close_if(&mut self, bracket: Bracket) {
        match self.top().bracket == bracket {
            true => self.close(),
            false => self.top().operators += 1,
        }
    }

    fn take(&mut self, token: &Token, last: &Token) {
        let after =
            |wanted: &[Keyword]| matches!(last, Token::Word(it) if wanted.contains(&it.keyword));
        match token {
            // In a type, each is a level.
            Token::LBracket if *last == Token::RBracket => {
                self.top().operators += BRACKET;
                self.open(Bracket::Plain);
            }
            Token::LParen | Token::LBracket | Token::LBrace => self.open(Bracket::Plain),
            Token::RParen | Token::RBracket | Token::RBrace => {
                // A column may be named `case`, and so open what nothing closes.
                while self.top().bracket != Bracket::Plain {
                    self.close();
                }
                self.close();
            }
            Token::Lt if after(&[Keyword::ARRAY, Keyword::STRUCT]) => self.open(Bracket::Angle),
            Token::Gt => self.close_if(Bracket::Angle),
            Token::ShiftRight if self.top().bracket == Bracket::Angle => {
                self.close();
                self.close_if(Bracket::Angle);
            }
            Token::Word(word) => match word.keyword {
                Keyword::CASE => self.open(Bracket::Case),
                Keyword::END => self.close_if(Bracket::Case),
                Keyword::EXPLAIN => self.top().relations += BRACKET,
                keyword => self.top().take_word(keyword),
            },
            Token::Comma => {
                self.top().relations += usize::from(self.top().lists_relations);
                self.top().end_item();
            }
            Token::VerticalBarRightAngleBracket => self.top().relations += 1,
            Token::Number(..) | Token::SingleQuotedString(_) | Token::Placeholder(_) => {}
            Token::Period if matches!(last, Token::Word(_)) => {}
            _ => self.top().operators += 1,
        }
    }
}

/// About how deep the tree of `tokens` will be. It errs on the high side, since a keyword counts
/// as an operator even where it is a name.
pub(super) fn depth_of<'a>(tokens: impl Iterator<Item = &'a Token>) -> usize {
    let (mut levels, mut last) = (OpenLevels(vec![BracketLevel::default()]), &Token::EOF);
    for token in tokens.filter(|token| !matches!(token, Token::Whitespace(_))) {
        levels.take(token, last);
        last = token;
    }
    while levels.0.len() > 1 {
        levels.close();
    }
    levels.0.pop().map_or(0, BracketLevel::depth)
}
