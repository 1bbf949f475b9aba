//! Our functions by name, and what users are told of each.

use datafusion_bitemporal_physical::{DurationFunction, SetKind};
use datafusion_bitemporal_udtf::nodes::TableFunction;
use datafusion_bitemporal_udtf::{Operator, WindowFunction};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Callee {
    Window(WindowFunction),
    Operator(Operator),
}

impl Callee {
    pub fn named(name: &str) -> Option<Self> {
        let window = WindowFunction::ALL.into_iter().find(|it| it.name() == name).map(Self::Window);
        window
            .or_else(|| Operator::ALL.into_iter().find(|it| it.name() == name).map(Self::Operator))
    }

    pub fn inputs(self) -> usize {
        match self {
            Self::Window(_) => 1,
            Self::Operator(operator) => operator.inputs(),
        }
    }

    pub fn argument_names(self) -> &'static [&'static str] {
        match self {
            Self::Window(_) => WindowFunction::ARGUMENT_NAMES,
            Self::Operator(operator) => operator.argument_names(),
        }
    }

    /// The names to show users: without those that are known only to be refused with advice.
    pub fn listed_names(self) -> Vec<&'static str> {
        let mut names = self.argument_names().to_vec();
        if matches!(self, Self::Window(WindowFunction::Rows | WindowFunction::Changes)) {
            names.retain(|name| !["aggregates", "group_by"].contains(name));
        }
        names
    }

    pub fn usage(self, name: &str) -> String {
        let known = self.listed_names().join(", ");
        match (self, self.inputs()) {
            (Self::Window(_), _) => format!(
                "{name} takes a table's name and then named arguments, as in {name}(accounts, sys_start => 100, sys_slide => 1)"
            ),
            (_, 1) => {
                format!("{name} takes a table or subquery, and then named arguments: {known}")
            }
            _ => {
                format!("{name} takes two tables or subqueries, and then named arguments: {known}")
            }
        }
    }

    fn summary(self) -> &'static str {
        match self {
            Self::Window(WindowFunction::Rows) => "The rows in a sliding window, at each step.",
            Self::Window(WindowFunction::Changes) => {
                "The rows that enter and leave a sliding window, at each step."
            }
            Self::Window(WindowFunction::Aggregate) => {
                "Aggregates over a sliding window, at each step."
            }
            Self::Operator(Operator::Aggregate) => {
                "Aggregates, for each period over which they stay the same."
            }
            Self::Operator(Operator::Join) => "Pairs of rows, for the time that both hold.",
            Self::Operator(Operator::Coalesce) => "Equal rows, merged where they overlap or touch.",
            Self::Operator(Operator::Set(SetKind::Union)) => {
                "The rows of either input, at each time."
            }
            Self::Operator(Operator::Set(SetKind::Except)) => {
                "The rows of the first input that the second lacks, at each time."
            }
            Self::Operator(Operator::Set(SetKind::Intersect)) => {
                "The rows of both inputs, at each time."
            }
            Self::Operator(Operator::Changes) => "What changed between two system times.",
            Self::Operator(Operator::RangeAggregate) => {
                "Aggregates over ranges of keys and times, from an index."
            }
            Self::Operator(Operator::AsofJoin | Operator::JoinAsOf) => {
                "Each left row, with the latest right row that was known at its time."
            }
        }
    }
}

/// What the function `name` does and takes, if it is ours.
pub fn function_help(name: &str) -> Option<String> {
    let name = name.to_lowercase();
    if let Some(function) = DurationFunction::all().iter().find(|it| it.name() == name) {
        return Some(format!(
            "{name}(x), in the aggregates of window_aggregate\n{}\n\nThe guide docs/windows.md has an example.",
            DurationFunction::of(function)?.summary()
        ));
    }
    let callee = Callee::named(&name)?;
    let guide = match callee {
        Callee::Window(_) => "windows",
        Callee::Operator(Operator::AsofJoin) => "as-of-joins",
        Callee::Operator(_) => "operators",
    };
    let lines: Vec<_> = callee.listed_names().chunks(6).map(|names| names.join(", ")).collect();
    Some(format!(
        "{name}({}argument => value, ..)\n{}\n\nArguments:\n  {}\n\nThe guide docs/{guide}.md describes each.",
        "input, ".repeat(callee.inputs()),
        callee.summary(),
        lines.join(",\n  ")
    ))
}
