//! A file as UTF-8 text, in chunks of whole records.

use bytes::Bytes;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use futures::TryStreamExt;
use futures::stream::BoxStream;

use crate::load::source_file::SourceFile;

/// Small enough for a chunk's cells to stay in the processor's cache.
const CHUNK_BYTES: usize = 1 << 19;
/// A longer record is taken for a quote that never closes.
const MAX_RECORD_BYTES: usize = 64 << 20;

pub(super) enum ReadError {
    /// The file named no encoding and is not UTF-8.
    NotUtf8,
    Other(DataFusionError),
}

impl From<DataFusionError> for ReadError {
    fn from(error: DataFusionError) -> Self {
        Self::Other(error)
    }
}

pub(super) struct TextChunk {
    pub text: String,
    first_line: usize,
}

impl TextChunk {
    /// The line of the file that holds the byte at `offset`, for a message.
    pub fn line_at(&self, offset: usize) -> String {
        format!("line {}", self.first_line + line_ends(&self.text.as_bytes()[..offset]))
    }
}

fn line_ends(text: &[u8]) -> usize {
    let lone_returns =
        memchr::memchr_iter(b'\r', text).filter(|&at| text.get(at + 1) != Some(&b'\n'));
    memchr::memchr_iter(b'\n', text).count() + lone_returns.count()
}

pub(super) struct TextChunks {
    bytes: BoxStream<'static, Result<Bytes>>,
    undecoded: Bytes,
    stated: Option<&'static Encoding>,
    decoder: Option<Decoder>,
    /// Text that has not been handed out, and the line on which it begins.
    pending: String,
    line: usize,
    is_done: bool,
}

impl TextChunks {
    pub fn open(file: &SourceFile, stated: Option<&'static Encoding>) -> Self {
        Self {
            bytes: file.bytes(),
            undecoded: Bytes::new(),
            stated,
            decoder: None,
            pending: String::new(),
            line: 1,
            is_done: false,
        }
    }

    /// The start of what is left.
    pub async fn head(&mut self) -> Result<&str, ReadError> {
        self.fill(CHUNK_BYTES).await?;
        Ok(&self.pending)
    }

    /// Takes the first `bytes` of what is left.
    pub fn take(&mut self, bytes: usize) -> TextChunk {
        let rest = self.pending.split_off(bytes);
        let chunk =
            TextChunk { text: std::mem::replace(&mut self.pending, rest), first_line: self.line };
        self.line += line_ends(chunk.text.as_bytes());
        chunk
    }

    /// The next chunk. `boundary` gives the length of the whole records at the start of some text.
    pub async fn next(
        &mut self,
        boundary: impl Fn(&str) -> usize,
    ) -> Result<Option<TextChunk>, ReadError> {
        let mut wanted = CHUNK_BYTES;
        loop {
            self.fill(wanted).await?;
            let whole = if self.is_done { self.pending.len() } else { boundary(&self.pending) };
            if whole > 0 || self.is_done {
                return Ok((whole > 0).then(|| self.take(whole)));
            }
            if wanted >= MAX_RECORD_BYTES {
                let line = self.line;
                return Err(exec_datafusion_err!("the record at line {line} is longer than 64 MB: look for a quote that never closes").into());
            }
            wanted *= 2;
        }
    }

    async fn fill(&mut self, wanted: usize) -> Result<(), ReadError> {
        while self.pending.len() < wanted && !self.is_done {
            if self.undecoded.is_empty() {
                let next = self.bytes.try_next().await?;
                self.is_done = next.is_none();
                self.undecoded = next.unwrap_or_default();
            }
            let input = self
                .undecoded
                .split_to(self.undecoded.len().min((wanted - self.pending.len()).max(4096)));
            // The decoder obeys a byte-order mark, whatever it was made for.
            let decoder = self.decoder.get_or_insert_with(|| {
                self.stated.unwrap_or_else(|| unicode_form(&input)).new_decoder()
            });
            self.pending.reserve(
                decoder
                    .max_utf8_buffer_length_without_replacement(input.len())
                    .unwrap_or(input.len()),
            );
            if let (DecoderResult::Malformed(..), _) = decoder.decode_to_string_without_replacement(
                &input,
                &mut self.pending,
                self.is_done,
            ) {
                if self.stated.is_none() && decoder.encoding() == UTF_8 {
                    return Err(ReadError::NotUtf8);
                }
                let (line, name) =
                    (self.line + line_ends(self.pending.as_bytes()), decoder.encoding().name());
                return Err(exec_datafusion_err!(
                    "line {line} is not valid {name}: give the right one as 'bitemporal.encoding'"
                )
                .into());
            }
        }
        Ok(())
    }
}

/// Which Unicode encoding a file's `start` suggests. UTF-16 with no byte-order mark shows in the zero
/// halves of its ASCII characters.
fn unicode_form(start: &[u8]) -> &'static Encoding {
    match start {
        [1..=255, 0, _, 0, ..] => UTF_16LE,
        [0, 1..=255, 0, _, ..] => UTF_16BE,
        _ => UTF_8,
    }
}
