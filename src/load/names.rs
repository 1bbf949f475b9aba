//! Finds the columns that options name.

use arrow::datatypes::Schema;
use datafusion::common::{Result, plan_err};

/// Equal but for letter case, and for spaces, hyphens and underscores between words.
pub(super) fn loosely_equal(a: &str, b: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        let separates = |c: char| c.is_whitespace() || c == '_' || c == '-';
        name.trim()
            .chars()
            .map(move |c| if separates(c) { ' ' } else { c })
            .flat_map(char::to_lowercase)
    }
    letters(a).eq(letters(b))
}

pub(crate) fn find_column(schema: &Schema, option: &str, name: &str) -> Result<usize> {
    let names = || schema.fields().iter().map(|field| field.name());
    let alike: Vec<_> =
        names().enumerate().filter(|(_, known)| loosely_equal(known, name)).collect();
    let listed = |names: Vec<&String>| {
        names.iter().map(|name| format!("\"{name}\"")).collect::<Vec<_>>().join(", ")
    };
    match (schema.index_of(name), alike.as_slice()) {
        (Ok(exact), _) => Ok(exact),
        (_, [(only, _)]) => Ok(*only),
        (_, []) => plan_err!(
            "{option} names the column \"{name}\", but the columns are {}",
            listed(names().collect())
        ),
        _ => plan_err!(
            "{option} names the column \"{name}\", which could be {}: spell one exactly",
            listed(alike.into_iter().map(|(_, name)| name).collect())
        ),
    }
}

/// The names in a comma list. One that holds a comma goes in double quotes.
pub(crate) fn split_names(list: &str) -> Vec<String> {
    let mut is_quoted = false;
    let names = list.split(|c| {
        is_quoted ^= c == '"';
        c == ',' && !is_quoted
    });
    let unquoted = |name: &str| match name.strip_prefix('"').and_then(|name| name.strip_suffix('"'))
    {
        Some(inner) => inner.replace("\"\"", "\""),
        None => name.to_owned(),
    };
    names.map(str::trim).map(unquoted).collect()
}
