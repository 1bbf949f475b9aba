//! Finds the code page of a file that is not UTF-8.

use chardetng::EncodingDetector;
use datafusion::common::{Result, exec_err};
use encoding_rs::{Encoding, SHIFT_JIS, WINDOWS_1252};
use futures::TryStreamExt;

use crate::load::source_file::SourceFile;

const SAMPLE_BYTES: usize = 1 << 20;

/// What the bytes outside ASCII look like.
#[derive(Default)]
struct ByteCounts {
    lines: usize,
    first_bad_line: Option<usize>,
    utf8_characters: usize,
    other_bytes: usize,
    sample: Vec<u8>,
}

impl ByteCounts {
    fn add_line(&mut self, line: &[u8]) {
        self.lines += 1;
        if line.is_ascii() {
            return;
        }
        for part in line.utf8_chunks() {
            self.utf8_characters +=
                part.valid().chars().filter(|character| !character.is_ascii()).count();
            self.other_bytes += part.invalid().len();
        }
        if self.other_bytes > 0 {
            self.first_bad_line.get_or_insert(self.lines);
        }
        if self.sample.len() < SAMPLE_BYTES {
            self.sample.extend_from_slice(line);
        }
    }

    /// Accents on Latin letters fit many code pages, and those are all taken for Windows-1252. Only
    /// whole words in another script are enough to tell.
    fn guess(&self) -> &'static Encoding {
        let mut detector = EncodingDetector::new();
        detector.feed(&self.sample, true);
        let guess = detector.guess(None, false);
        let (text, _) = guess.decode_without_bom_handling(&self.sample);
        let is_other_script = |character: char| character.is_alphabetic() && character >= '\u{370}';
        let longest_word = text
            .split(|character| !is_other_script(character))
            .map(|word| word.chars().count())
            .max()
            .unwrap_or(0);
        let has_high_run = self.sample.split(u8::is_ascii).any(|run| run.len() >= 3);
        if longest_word >= 2 && (has_high_run || guess == SHIFT_JIS && longest_word >= 3) {
            guess
        } else {
            WINDOWS_1252
        }
    }
}

pub(super) async fn detect(file: &SourceFile) -> Result<&'static Encoding> {
    let (mut counts, mut bytes, mut line) = (ByteCounts::default(), file.bytes(), Vec::new());
    while let Some(block) = bytes.try_next().await? {
        for part in block.split_inclusive(|&byte| byte == b'\n') {
            line.extend_from_slice(part);
            if part.ends_with(b"\n") || line.len() > SAMPLE_BYTES {
                counts.add_line(&line);
                line.clear();
            }
        }
    }
    counts.add_line(&line);
    let (name, line) = (&file.name, counts.first_bad_line.unwrap_or(1));
    // Legacy text is valid UTF-8 only here and there, by chance.
    if counts.utf8_characters >= counts.other_bytes {
        return exec_err!(
            "{name} is UTF-8, but line {line} has bytes of another encoding: mend that line, or give one for the whole file as 'bitemporal.encoding'"
        );
    }
    let guess = counts.guess();
    log::warn!(
        "{name} is not UTF-8 (line {line}), so it is read as {}: set 'bitemporal.encoding' if that is wrong",
        guess.name()
    );
    Ok(guess)
}
