//! The types that a cell of text can be read as.

use datafusion_bitemporal_table::DateOrder;

use super::number::Mark;

/// The ways to read a cell, in the order in which they are tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum CellType {
    Boolean,
    Number(Mark),
    Time(DateOrder),
    Text,
}

impl CellType {
    pub const ALL: [Self; 6] = [
        Self::Boolean,
        Self::Number(Mark::Point),
        Self::Number(Mark::Comma),
        Self::Time(DateOrder::DayFirst),
        Self::Time(DateOrder::MonthFirst),
        Self::Text,
    ];

    /// The rival type: the one that would give some of the same cells another value.
    pub fn rival(self) -> Self {
        match self {
            Self::Number(Mark::Point) => Self::Number(Mark::Comma),
            Self::Number(Mark::Comma) => Self::Number(Mark::Point),
            Self::Time(DateOrder::DayFirst) => Self::Time(DateOrder::MonthFirst),
            Self::Time(DateOrder::MonthFirst) => Self::Time(DateOrder::DayFirst),
            other => other,
        }
    }
}

/// A cell to show in a message.
#[derive(Clone)]
pub(super) struct Example {
    pub place: String,
    pub text: String,
}
