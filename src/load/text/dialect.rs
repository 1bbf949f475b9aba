//! Splits CSV text into cells.
//!
//! Arrow's reader cannot stand here. It does not tell whether a cell was quoted, which is what
//! separates NULL from the text "NULL", it takes a space before a quote for data, and it lets a
//! quote that never closes swallow the rest of the file.

use memchr::{memchr, memchr2, memrchr3};

use super::cell::{Cell, Quoting};

#[derive(Clone, Copy, Debug)]
pub(super) struct Dialect {
    pub delimiter: u8,
    pub quote: u8,
    pub escape: Option<u8>,
    pub comment: Option<u8>,
    /// A line feed, a carriage return, or the two together also end a record.
    pub terminator: u8,
}

/// Where a quote that never closes was opened.
pub(super) struct UnclosedQuote(pub usize);

impl Dialect {
    #[inline]
    fn ends_record(self, byte: u8) -> bool {
        (byte == b'\n') | (byte == b'\r') | (byte == self.terminator)
    }

    #[inline]
    fn is_padding(self, byte: u8) -> bool {
        (byte == b' ' || byte == b'\t') && byte != self.delimiter
    }

    /// Where the quote that opens at `open` closes, and whether anything between is escaped.
    fn closing_quote(self, text: &[u8], open: usize) -> Option<(usize, bool)> {
        let (mut at, escape) = (open + 1, self.escape.unwrap_or(self.quote));
        let first = at;
        loop {
            let found = at + memchr2(self.quote, escape, text.get(at..)?)?;
            if text[found] == self.quote && text.get(found + 1) != Some(&self.quote) {
                return Some((found, at != first));
            }
            at = found + 2;
        }
    }

    /// The length of the whole records at the start of `text`.
    pub fn last_boundary(self, text: &str) -> usize {
        // The last byte may be half of a doubled quote or of a line end.
        let text = &text.as_bytes()[..text.len().saturating_sub(1)];
        let text = text.strip_suffix(b"\r").unwrap_or(text);
        let (mut boundary, mut at) = (0, 0);
        loop {
            let quote = memchr(self.quote, &text[at..]).map(|found| at + found);
            let line_end =
                memrchr3(b'\n', b'\r', self.terminator, &text[at..quote.unwrap_or(text.len())]);
            boundary = line_end.map_or(boundary, |found| at + found + 1);
            let Some(quote) = quote else { return boundary };
            let before = text[..quote].iter().rfind(|&&byte| !self.is_padding(byte));
            let opens = before.is_none_or(|&byte| byte == self.delimiter || self.ends_record(byte))
                && (self.comment.is_none() || text.get(boundary).copied() != self.comment);
            at = match self.closing_quote(text, quote).filter(|_| opens) {
                Some((close, _)) => close + 1,
                None if opens => return boundary,
                None => quote + 1,
            };
        }
    }

    /// Reads the record at `*at` into `cells`, and moves past it. A comment has no cells.
    #[inline]
    pub fn read_record<'a>(
        self,
        text: &'a str,
        at: &mut usize,
        cells: &mut Vec<Cell<'a>>,
    ) -> Result<(), UnclosedQuote> {
        let bytes = text.as_bytes();
        let cell_end = |from: usize| {
            let length = bytes[from..]
                .iter()
                .position(|&byte| (byte == self.delimiter) | self.ends_record(byte));
            length.map_or(bytes.len(), |length| from + length)
        };
        cells.clear();
        let mut end = *at;
        if self.comment.is_some() && bytes.get(end).copied() == self.comment {
            end = memchr::memchr3(b'\n', b'\r', self.terminator, &bytes[end..])
                .map_or(bytes.len(), |length| end + length);
        } else {
            loop {
                let mut start = end;
                while bytes.get(start).is_some_and(|&byte| self.is_padding(byte)) {
                    start += 1;
                }
                if bytes.get(start) == Some(&self.quote) {
                    let (close, is_escaped) =
                        self.closing_quote(bytes, start).ok_or(UnclosedQuote(start))?;
                    end = cell_end(close + 1);
                    let quoting = if is_escaped {
                        Quoting::Escaped { quote: self.quote, escape: self.escape }
                    } else {
                        Quoting::Plain
                    };
                    cells.push(match text[close + 1..end].trim().is_empty() {
                        true => Cell { text: &text[start + 1..close], quoting },
                        // The quote that seems to close it opens a cell of a later row.
                        false if bytes[start..close].iter().any(|&byte| self.ends_record(byte)) => {
                            return Err(UnclosedQuote(start));
                        }
                        false => Cell::bare(&text[start..end]),
                    });
                } else {
                    end = cell_end(start);
                    cells.push(Cell::bare(&text[start..end]));
                }
                if bytes.get(end) != Some(&self.delimiter) {
                    break;
                }
                end += 1;
            }
        }
        *at = (end + 1 + usize::from(bytes[end..].starts_with(b"\r\n"))).min(bytes.len());
        Ok(())
    }
}
