//! One field of a text file, before it is given a type.

use std::borrow::Cow;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Quoting {
    None,
    Plain,
    Escaped {
        quote: u8,
        escape: Option<u8>,
    },
    /// A JSON string, which is text even when it is empty.
    Json,
}

#[derive(Clone, Copy)]
pub(super) struct Cell<'a> {
    pub text: &'a str,
    pub quoting: Quoting,
}

#[inline]
pub(super) fn trimmed(text: &str) -> &str {
    match text.as_bytes() {
        [b'!'..=b'~', .., b'!'..=b'~'] => text,
        _ => text.trim(),
    }
}

impl<'a> Cell<'a> {
    #[inline]
    pub fn bare(text: &'a str) -> Self {
        Self { text: trimmed(text), quoting: Quoting::None }
    }

    pub fn unescaped(self) -> Cow<'a, str> {
        let Quoting::Escaped { quote, escape } = self.quoting else { return self.text.into() };
        let escapes = [quote, escape.unwrap_or(quote)].map(char::from);
        let mut characters = self.text.chars();
        std::iter::from_fn(|| {
            characters.next().and_then(|next| {
                if escapes.contains(&next) { characters.next() } else { Some(next) }
            })
        })
        .collect()
    }
}
