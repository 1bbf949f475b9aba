//! Names the temporal syntax that we lack, where the parser would only say what it expected.

use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::cursor::is;

/// Some words in a row, the word that begins their statement if that matters, and what to say of them.
struct Refusal {
    statement: Option<&'static str>,
    words: &'static str,
    advice: &'static str,
}

const NEW_TABLE: &str = "is not supported: make a new table as you want it, and INSERT the rows";

/// What the parser would take for something else, such as a column named `SYSTEM`.
const MISREAD: [Refusal; 6] = [
    Refusal { statement: Some("ALTER"), words: "ADD SYSTEM VERSIONING", advice: NEW_TABLE },
    Refusal { statement: Some("ALTER"), words: "DROP SYSTEM VERSIONING", advice: NEW_TABLE },
    Refusal { statement: Some("ALTER"), words: "ADD PERIOD FOR", advice: NEW_TABLE },
    Refusal { statement: Some("ALTER"), words: "DROP PERIOD FOR", advice: NEW_TABLE },
    Refusal { statement: Some("ALTER"), words: "ADD PERIOD SYSTEM_TIME", advice: NEW_TABLE },
    Refusal { statement: Some("ALTER"), words: "ADD PERIOD BUSINESS_TIME", advice: NEW_TABLE },
];

const NO_FOREIGN_KEYS: &str = "is not supported yet, with or without a PERIOD: leave it out, and check the rows with temporal_except";

const ALWAYS_FILLED: &str =
    "is not supported, since a new table or view always has its query's rows: leave it out";

/// What the parser fails on.
const UNPARSED: [Refusal; 15] = [
    Refusal { statement: Some("CREATE"), words: "WITH NO DATA", advice: ALWAYS_FILLED },
    Refusal { statement: Some("CREATE"), words: "WITH DATA", advice: ALWAYS_FILLED },
    Refusal {
        statement: None,
        words: "ALTER MATERIALIZED VIEW",
        advice: "is not supported: use CREATE OR REPLACE MATERIALIZED VIEW",
    },
    Refusal {
        statement: None,
        words: "SHOW CREATE MATERIALIZED VIEW",
        advice: "is spelt SHOW CREATE TABLE",
    },
    Refusal { statement: None, words: "FOREIGN KEY", advice: NO_FOREIGN_KEYS },
    Refusal { statement: Some("CREATE"), words: "REFERENCES", advice: NO_FOREIGN_KEYS },
    Refusal { statement: Some("ALTER"), words: "WITHOUT OVERLAPS", advice: NEW_TABLE },
    Refusal { statement: Some("ALTER"), words: "AS ROW", advice: NEW_TABLE },
    Refusal { statement: Some("ALTER"), words: "SYSTEM_VERSIONING", advice: NEW_TABLE },
    Refusal { statement: Some("ALTER"), words: "DROP PERIOD", advice: NEW_TABLE },
    Refusal {
        statement: None,
        words: "WITHOUT SYSTEM VERSIONING",
        advice: "is not supported, since a version is a whole row: leave it out",
    },
    Refusal {
        statement: Some("CREATE"),
        words: "HISTORY_TABLE",
        advice: "is not supported, since a table holds its own history: leave it out",
    },
    Refusal {
        statement: Some("CREATE"),
        words: "HIDDEN",
        advice: "columns are not supported: leave the word out, and use SELECT * EXCLUDE (..)",
    },
    Refusal {
        statement: Some("CREATE"),
        words: "TRANSACTION START ID",
        advice: "is not supported: leave that column out",
    },
    Refusal {
        statement: None,
        words: "BETWEEN SYMMETRIC",
        advice: "is not supported: write BETWEEN least(a, b) AND greatest(a, b)",
    },
];

fn first_in(refusals: &[Refusal], tokens: &[TokenWithSpan]) -> Option<DataFusionError> {
    let begins = |tokens: &[TokenWithSpan], words: &str| {
        words
            .split(' ')
            .enumerate()
            .all(|(at, word)| tokens.get(at).is_some_and(|it| is(&it.token, word)))
    };
    let applies = |it: &&Refusal| {
        it.statement.is_none_or(|word| begins(tokens, word))
            && (0..tokens.len()).any(|at| begins(&tokens[at..], it.words))
    };
    refusals
        .iter()
        .find(applies)
        .map(|Refusal { words, advice, .. }| plan_datafusion_err!("{words} {advice}"))
}

/// Fails if the parser would misread `tokens`.
pub(super) fn check(tokens: &[TokenWithSpan]) -> Result<()> {
    first_in(&MISREAD, tokens).map_or(Ok(()), Err)
}

/// The reason why `tokens` cannot be parsed, if it is one of these.
pub(super) fn explain(tokens: &[TokenWithSpan]) -> Option<DataFusionError> {
    let is_row_form =
        |it: &[TokenWithSpan]| it[0].token == Token::RParen && is(&it[1].token, "OVERLAPS");
    first_in(&UNPARSED, tokens).or_else(|| {
        let has_period = tokens.iter().any(|it| is(&it.token, "PERIOD"));
        (!has_period && tokens.windows(2).any(is_row_form))
            .then(|| plan_datafusion_err!("(a, b) OVERLAPS (c, d) is not supported: write PERIOD (a, b) OVERLAPS PERIOD (c, d)"))
    })
}

pub(super) fn foreign_key() -> DataFusionError {
    plan_datafusion_err!("FOREIGN KEY {NO_FOREIGN_KEYS}")
}
