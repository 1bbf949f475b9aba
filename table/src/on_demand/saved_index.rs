//! The file in which an index is kept for later processes. docs/on-demand.md specifies its format.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use bytes::Bytes;
use datafusion::common::{Result, ScalarValue};
use datafusion_bitemporal_index::{Bisw, ByteReader, FixedWidth, Region, write_list};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};

use super::KeyBounds;
use super::key_summary::stable_hashes;
use super::profile::{PeriodProfile, PeriodSample};
use crate::key_filter::KeyFilter;
use crate::{KeyRange, Layout, Rows};

const MAGIC: [u8; 4] = *b"BiSW";
const VERSION: u32 = 1;
/// The magic number, the version, and the header's length and checksum.
const PREAMBLE_BYTES: usize = 16;
/// Enough for the header of a million rows.
const FIRST_READ_BYTES: u64 = 48 << 10;
/// A key filter is read in pages of this many words.
const PAGE_WORDS: usize = 1024;
/// Pieces this close together are read in one request.
const GAP_BYTES: u64 = 32 << 10;

/// Where an index is saved.
#[derive(Clone, Debug)]
pub struct IndexFile {
    /// The store.
    pub store: Arc<dyn ObjectStore>,
    /// The file.
    pub path: Path,
    /// Says which rows it must be of, and how they were read. A file with any other is stale.
    pub identity: String,
}

/// A part of the file that is read whole or not at all: its offset after the header, its length and
/// its checksum.
type Piece = [u64; 3];

/// The header of an index's file.
#[derive(Debug)]
pub(super) struct SavedIndex {
    file: IndexFile,
    body_start: u64,
    pub profile: PeriodProfile,
    pub sample: PeriodSample,
    /// Each bucket's.
    pub extents: Arc<[Region]>,
    buckets: Arc<[Piece]>,
    keys: Vec<KeySummary>,
}

#[derive(Debug)]
struct KeySummary {
    column: usize,
    bounds: Option<KeyBounds>,
    filter_words: usize,
    filter_pages: Arc<[Piece]>,
}

fn add_piece(bytes: &[u8], body: &mut Vec<u8>) -> Piece {
    let piece = [body.len() as u64, bytes.len() as u64, crc32fast::hash(bytes).into()];
    body.extend_from_slice(bytes);
    piece
}

fn bounds_to_bytes(bounds: Option<KeyBounds>) -> Result<Vec<u8>> {
    let Some(KeyBounds { min, max, .. }) = bounds else { return Ok(Vec::new()) };
    let batch = RecordBatch::try_from_iter([("bounds", ScalarValue::iter_to_array([min, max])?)])?;
    let mut writer = StreamWriter::try_new(Vec::new(), batch.schema_ref())?;
    writer.write(&batch)?;
    Ok(writer.into_inner()?)
}

fn bounds_from_bytes(column: usize, bytes: &[u8]) -> Option<KeyBounds> {
    let batch = StreamReader::try_new(bytes, None).ok()?.next()?.ok()?;
    let value = |row| ScalarValue::try_from_array(batch.column(0), row).ok();
    Some(KeyBounds { column, min: value(0)?, max: value(1)? })
}

impl IndexFile {
    /// The file's bytes. `rows` have their period and key columns at least.
    pub(super) fn encode(
        &self,
        layout: &Layout,
        rows: &Rows,
        profile: &PeriodProfile,
        index: &Bisw,
    ) -> Result<[Bytes; 2]> {
        let (mut header, mut body) = (Vec::new(), Vec::with_capacity(index.heap_bytes()));
        write_list(self.identity.as_bytes(), &mut header);
        profile.write(&mut header);
        write_list(&PeriodSample::of(layout, rows)?.0, &mut header);
        let buckets =
            index.saved_buckets().map(|(extent, bytes)| (extent, add_piece(&bytes, &mut body)));
        let (extents, pieces): (Vec<_>, Vec<_>) = buckets.unzip();
        write_list(&extents, &mut header);
        write_list(&pieces, &mut header);

        let keys: Vec<_> = layout.ordered_keys().collect();
        (keys.len() as u64).write(&mut header);
        for column in keys {
            let values = rows.batch.column(column);
            let filter = stable_hashes(values).map(|hashes| KeyFilter::new(hashes.into_iter()));
            let words = filter.as_ref().map_or(&[][..], KeyFilter::words);
            let page = |words: &[u64]| {
                let bytes: Vec<_> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
                add_piece(&bytes, &mut body)
            };
            (column as u64).write(&mut header);
            write_list(&bounds_to_bytes(KeyBounds::of(column, values, values))?, &mut header);
            (words.len() as u64).write(&mut header);
            write_list(&words.chunks(PAGE_WORDS).map(page).collect::<Vec<_>>(), &mut header);
        }
        let mut start = MAGIC.to_vec();
        [VERSION, header.len() as u32, crc32fast::hash(&header)].write(&mut start);
        start.extend(header);
        Ok([start.into(), body.into()])
    }

    /// Replaces the file in one step, so that no reader sees half of it.
    pub(super) async fn put(&self, bytes: [Bytes; 2]) -> Result<()> {
        self.store.put(&self.path, bytes.into_iter().collect()).await?;
        Ok(())
    }

    /// `None` if the file is missing, damaged, stale or of another version.
    pub(super) async fn open(self) -> Option<SavedIndex> {
        let mut bytes = self.store.get_range(&self.path, 0..FIRST_READ_BYTES).await.ok()?;
        let preamble = &mut ByteReader(&bytes);
        let (magic, [version, length, checksum]) = (preamble.word()?, preamble.word::<[u32; 3]>()?);
        let end = PREAMBLE_BYTES + length as usize;
        if (magic, version) != (MAGIC, VERSION) {
            return None;
        } else if end > bytes.len() {
            bytes = self.store.get_range(&self.path, 0..end as u64).await.ok()?;
        }
        let header = bytes.get(PREAMBLE_BYTES..end).filter(|it| crc32fast::hash(it) == checksum)?;
        let input = &mut ByteReader(header);
        input.bytes().filter(|identity| *identity == self.identity.as_bytes())?;
        let key = |input: &mut ByteReader| {
            let column = input.count()?;
            let bounds = bounds_from_bytes(column, input.bytes()?);
            Some(KeySummary {
                column,
                bounds,
                filter_words: input.count()?,
                filter_pages: input.list()?,
            })
        };
        Some(SavedIndex {
            profile: PeriodProfile::read(input)?,
            sample: PeriodSample(input.list()?),
            extents: input.list()?,
            buckets: input.list()?,
            keys: (0..input.count()?).map(|_| key(input)).collect::<Option<_>>()?,
            body_start: end as u64,
            file: self,
        })
    }
}

impl SavedIndex {
    /// The bytes of `pieces`, which are in order. `None` if any is damaged.
    async fn read(&self, pieces: &[Piece]) -> Option<Vec<Bytes>> {
        let runs: Vec<_> = pieces.chunk_by(|a, b| b[0] <= a[0] + a[1] + GAP_BYTES).collect();
        let range = |run: &&[Piece]| -> Range<u64> {
            let (first, last) = (run[0], run[run.len() - 1]);
            self.body_start + first[0]..self.body_start + last[0] + last[1]
        };
        let ranges: Vec<_> = runs.iter().map(range).collect();
        let read = self.file.store.get_ranges(&self.file.path, &ranges).await.ok()?;
        let mut all = Vec::with_capacity(pieces.len());
        for (run, bytes) in runs.into_iter().zip(read) {
            for &[offset, length, checksum] in run {
                let start = (offset - run[0][0]) as usize;
                let piece = bytes.get(start..start + length as usize)?;
                all.push(
                    (u64::from(crc32fast::hash(piece)) == checksum)
                        .then(|| bytes.slice_ref(piece))?,
                );
            }
        }
        Some(all)
    }

    /// `index` with the buckets at these `places` too. `None` if any is damaged.
    pub async fn add_buckets(&self, index: &Bisw, places: &[usize]) -> Option<Bisw> {
        let pieces: Vec<_> = places.iter().map(|&place| self.buckets[place]).collect();
        index.with_saved(self.read(&pieces).await?.iter().map(AsRef::as_ref))
    }

    pub fn bounds_rule_out(&self, range: &KeyRange) -> bool {
        self.keys.iter().flat_map(|key| &key.bounds).any(|bounds| bounds.rule_out(range))
    }

    /// Whether `column` has no value with one of `hashes`, which are in order.
    pub async fn lacks_all(&self, column: usize, hashes: &[u32]) -> bool {
        let key = self.keys.iter().find(|key| key.column == column && key.filter_words > 0);
        let Some(key) = key else { return false };
        let word = |hash: u32| KeyFilter::word_among(key.filter_words, hash);
        let by_page: Vec<_> =
            hashes.chunk_by(|&a, &b| word(a) / PAGE_WORDS == word(b) / PAGE_WORDS).collect();
        let pieces: Vec<_> =
            by_page.iter().map(|it| key.filter_pages[word(it[0]) / PAGE_WORDS]).collect();
        let Some(pages) = self.read(&pieces).await else { return false };
        by_page.into_iter().zip(pages).all(|(hashes, page)| {
            let stored = |hash| u64::read(&page[word(hash) % PAGE_WORDS * u64::BYTES..]);
            !hashes.iter().any(|&hash| KeyFilter::may_be_in(stored(hash), hash))
        })
    }
}
