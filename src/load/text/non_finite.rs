//! The `NaN`, `Infinity` and `-Infinity` that Python writes in JSON, and that Arrow's reader refuses.

use std::borrow::Cow;

use memchr::memmem;

/// Stands for a `NaN` that is a whole column's value, which may be a number or a missing string.
pub(super) const NAN_MARKER: &str = "\0NaN";

/// `lines` with a float in place of each such word, to infer types from.
pub(super) fn as_floats(lines: &[u8]) -> Cow<'_, [u8]> {
    replace(lines, |_, _| "0.5".to_owned())
}

/// `lines` with each such word as a string, which Arrow reads as a float where one is wanted.
pub(super) fn as_strings(lines: &[u8]) -> Cow<'_, [u8]> {
    replace(lines, |word, depth| match (word, depth) {
        ("NaN", 1) => serde_json::Value::from(NAN_MARKER).to_string(),
        _ => format!("\"{word}\""),
    })
}

/// `replacement` is given each word outside strings, and how many brackets are open there.
fn replace(lines: &[u8], replacement: impl Fn(&str, isize) -> String) -> Cow<'_, [u8]> {
    if memmem::find(lines, b"NaN").or_else(|| memmem::find(lines, b"Infinity")).is_none() {
        return lines.into();
    }
    let (mut replaced, mut rest) = (Vec::with_capacity(lines.len()), lines);
    let (mut depth, mut in_string) = (0, false);
    while let Some(&byte) = rest.first() {
        let is_here = |word: &&str| !in_string && rest.starts_with(word.as_bytes());
        if let Some(word) = ["NaN", "Infinity", "-Infinity"].into_iter().find(is_here) {
            replaced.extend_from_slice(replacement(word, depth).as_bytes());
            rest = &rest[word.len()..];
            continue;
        }
        match byte {
            b'"' => in_string = !in_string,
            b'{' | b'[' if !in_string => depth += 1,
            b'}' | b']' if !in_string => depth -= 1,
            _ => {}
        }
        let (kept, later) = rest.split_at(if byte == b'\\' { rest.len().min(2) } else { 1 });
        replaced.extend_from_slice(kept);
        rest = later;
    }
    replaced.into()
}
