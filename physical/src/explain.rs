//! What a plan says of itself in `EXPLAIN`.

use std::fmt::{self, Display, Formatter};

use datafusion::physical_plan::DisplayFormatType;

/// Named facts about a plan, in the order in which they are shown.
#[derive(Clone, Debug, Default)]
pub struct Details(Vec<Detail>);

#[derive(Clone, Debug)]
struct Detail {
    name: &'static str,
    value: String,
}

impl Details {
    /// Adds a fact.
    pub fn add(&mut self, name: &'static str, value: impl Display) {
        self.0.push(Detail { name, value: value.to_string() });
    }

    /// Adds a list, unless it is empty.
    pub fn add_list(&mut self, name: &'static str, items: impl IntoIterator<Item = impl Display>) {
        let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
        if !items.is_empty() {
            self.add(name, format_args!("[{}]", items.join(", ")));
        }
    }

    /// Writes the facts of the plan named `plan`.
    pub fn write(&self, plan: &str, format: DisplayFormatType, f: &mut Formatter) -> fmt::Result {
        let facts = self.0.iter().map(|Detail { name, value }| format!("{name}={value}"));
        let facts: Vec<_> = facts.collect();
        match format {
            DisplayFormatType::TreeRender => writeln!(f, "{}", facts.join("\n")),
            _ => write!(f, "{plan}: {}", facts.join(", ")),
        }
    }
}
