//! The SQL spellings of the arguments that choose among a few meanings.

use datafusion::common::{Result, plan_datafusion_err};
use datafusion_bitemporal_index::{Closed, Match, Ratio};
use datafusion_bitemporal_physical::JoinKind;

pub(super) const MATCH_CHOICES: &str = "'at_end' (visible when the window ends), 'overlaps' (visible at any time in it), \
     'starts' (began in it), 'ends' (ended in it), 'covers' (visible throughout), a comma list of those, or 'all'";

/// The value of `sys_match` or `app_match`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Matching {
    /// No window: every period matches.
    All,
    /// The tests that a period must all pass.
    Tests(Vec<Match>),
}

/// An argument that SQL gives as a constant string.
pub trait Word: std::fmt::Debug + Sized {
    /// A valid spelling, for an error to show.
    const EXAMPLE: &'static str;

    /// Reads the `text` of the argument `name`.
    fn read(name: &str, text: &str) -> Result<Self>;
}

pub(super) fn closed_name(closed: Closed) -> &'static str {
    match closed {
        Closed::Both => "both",
        Closed::Left => "left",
        Closed::Right => "right",
    }
}

pub(super) fn match_name(test: Match) -> &'static str {
    match test {
        Match::AtEnd => "at_end",
        Match::Overlaps => "overlaps",
        Match::Starts => "starts",
        Match::Ends => "ends",
        Match::Covers => "covers",
    }
}

impl Word for Closed {
    const EXAMPLE: &'static str = "left";

    fn read(name: &str, text: &str) -> Result<Self> {
        let word = text.to_lowercase();
        Self::ALL.into_iter().find(|&closed| closed_name(closed) == word).ok_or_else(|| {
            plan_datafusion_err!("{name} is '{word}', but must be 'both', 'left' or 'right'")
        })
    }
}

impl Word for Matching {
    const EXAMPLE: &'static str = "overlaps";

    fn read(name: &str, text: &str) -> Result<Self> {
        let test = |word: &str| {
            Match::ALL.into_iter().find(|&test| match_name(test) == word).ok_or_else(|| {
                plan_datafusion_err!("{name} holds '{word}', but must be {MATCH_CHOICES}")
            })
        };
        match text.to_lowercase().as_str() {
            "all" => Ok(Self::All),
            list => {
                list.split(',').map(str::trim).map(test).collect::<Result<_>>().map(Self::Tests)
            }
        }
    }
}

impl Word for Ratio {
    const EXAMPLE: &'static str = "1:2";

    fn read(name: &str, text: &str) -> Result<Self> {
        let ratio = text.split_once(':').and_then(|(system, application)| {
            Some(Self {
                system: system.trim().parse().ok()?,
                application: application.trim().parse().ok()?,
            })
        });
        ratio.ok_or_else(|| bad_ratio(name, text))
    }
}

pub(super) fn bad_ratio(name: &str, text: &str) -> datafusion::common::DataFusionError {
    plan_datafusion_err!(
        "{name} is '{text}', but must be two whole numbers that are not both 0, such as '1:2'"
    )
}

impl Word for JoinKind {
    const EXAMPLE: &'static str = "left";

    fn read(name: &str, text: &str) -> Result<Self> {
        let word = text.to_lowercase();
        Self::ALL.into_iter().find(|kind| kind.name() == word).ok_or_else(|| {
            plan_datafusion_err!(
                "{name} is '{word}', but must be 'inner', 'left', 'full', 'semi' or 'anti'"
            )
        })
    }
}

/// The name of a period, a zone or an index.
impl Word for String {
    const EXAMPLE: &'static str = "name";

    fn read(_: &str, text: &str) -> Result<Self> {
        Ok(text.to_owned())
    }
}

/// Where a [`Word`] of any type goes.
pub trait WordSlot: std::fmt::Debug {
    /// See [`Word::EXAMPLE`].
    fn example(&self) -> &'static str;

    /// Reads the `text` of the argument `name`, and keeps its value.
    fn fill(&mut self, name: &str, text: &str) -> Result<()>;

    /// The value, for `EXPLAIN`.
    fn shown(&self) -> Option<String>;
}

impl<W: Word> WordSlot for Option<W> {
    fn example(&self) -> &'static str {
        W::EXAMPLE
    }

    fn fill(&mut self, name: &str, text: &str) -> Result<()> {
        W::read(name, text).map(|value| *self = Some(value))
    }

    fn shown(&self) -> Option<String> {
        self.as_ref().map(|value| format!("{value:?}"))
    }
}
