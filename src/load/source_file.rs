//! One file of a table: its format, and its bytes, all of one version.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, plan_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use datafusion::execution::object_store::ObjectStoreUrl;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::memory::InMemory;
use object_store::{GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt};
use uuid::Uuid;

use super::reserve;

const BLOCK_BYTES: u64 = 4 << 20;
const HEAD_BYTES: u64 = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    Csv,
    Json,
    Parquet,
    Arrow,
}

impl Format {
    pub fn of_name(name: &str) -> Option<Self> {
        let name = name.to_lowercase();
        let name = [".gz", ".zst", ".zstd", ".bz2", ".xz"]
            .iter()
            .find_map(|suffix| name.strip_suffix(suffix))
            .unwrap_or(&name);
        match name.rsplit_once('.')?.1 {
            "csv" | "tsv" | "tab" | "psv" => Some(Self::Csv),
            "json" | "ndjson" | "jsonl" => Some(Self::Json),
            "parquet" | "parq" | "pq" => Some(Self::Parquet),
            "arrow" | "arrows" | "feather" | "ipc" => Some(Self::Arrow),
            _ => None,
        }
    }
}

/// A folder's name such as `year=2024`.
pub(super) struct FolderValue {
    pub column: String,
    pub value: Option<String>,
}

pub(super) struct SourceFile {
    /// The file's name in messages.
    pub name: String,
    pub format: Format,
    pub store_url: ObjectStoreUrl,
    pub store: Arc<dyn ObjectStore>,
    pub meta: ObjectMeta,
    pub folder_values: Vec<FolderValue>,
    compression: FileCompressionType,
    /// Counts the file, if `store` holds a copy of it in memory.
    download: Option<MemoryReservation>,
}

impl SourceFile {
    /// A file whose format is not known until [`Self::identify`] has read it.
    pub fn new(
        name: String,
        store_url: ObjectStoreUrl,
        store: Arc<dyn ObjectStore>,
        meta: ObjectMeta,
        folder_values: Vec<FolderValue>,
    ) -> Self {
        let (format, compression) = (Format::Csv, FileCompressionType::UNCOMPRESSED);
        Self { name, format, store_url, store, meta, folder_values, compression, download: None }
    }

    /// Whether only this process can read it in parts.
    pub fn is_downloaded(&self) -> bool {
        self.download.is_some()
    }

    /// The file's bytes, decompressed.
    pub fn bytes(&self) -> BoxStream<'static, Result<Bytes>> {
        let starts = (0..self.meta.size).step_by(BLOCK_BYTES as usize);
        let blocks = starts.map(|start| self.read(start..self.meta.size.min(start + BLOCK_BYTES)));
        let blocks = futures::stream::iter(blocks.collect::<Vec<_>>());
        let decompressed = self.compression.convert_stream(blocks.buffered(2).boxed());
        futures::stream::once(std::future::ready(decompressed)).try_flatten().boxed()
    }

    /// A range of the version that was listed.
    fn read(&self, range: Range<u64>) -> impl Future<Output = Result<Bytes>> + use<> {
        let (store, listed, name) = (Arc::clone(&self.store), self.meta.clone(), self.name.clone());
        async move {
            let found =
                store.get_opts(&listed.location, GetOptions::new().with_range(Some(range))).await?;
            if !is_same_version(&found.meta, &listed) {
                return Err(changed(&name));
            }
            Ok(found.bytes().await?)
        }
    }

    /// Copies the file into memory with one request, for a server that cannot send a range.
    async fn download(&mut self, pool: &Arc<dyn MemoryPool>) -> Result<()> {
        let (path, copy) = (self.meta.location.clone(), InMemory::new());
        let found = self.store.get(&path).await?;
        let memory = MemoryConsumer::new("BitemporalTable download").register(pool);
        reserve(&memory, found.meta.size.try_into().unwrap_or(usize::MAX))?;
        copy.put(&path, found.bytes().await?.into()).await?;
        self.meta = copy.head(&path).await?;
        self.store_url = ObjectStoreUrl::parse(format!("download://{}", Uuid::new_v4()))?;
        (self.store, self.download) = (Arc::new(copy), Some(memory));
        Ok(())
    }

    async fn first_bytes(&self) -> Result<Bytes> {
        match self.meta.size {
            0 => Ok(Bytes::new()),
            size => self.read(0..size.min(HEAD_BYTES)).await,
        }
    }

    /// Finds the format: by a file's first bytes where they tell, and else by its name.
    pub async fn identify(mut self, pool: &Arc<dyn MemoryPool>) -> Result<Self> {
        let head = match self.first_bytes().await {
            Err(DataFusionError::ObjectStore(error))
                if matches!(*error, object_store::Error::NotSupported { .. }) =>
            {
                self.download(pool).await?;
                self.first_bytes().await?
            }
            head => head?,
        };
        self.compression = match *head {
            [0x1f, 0x8b, ..] => FileCompressionType::GZIP,
            [0x28, 0xb5, 0x2f, 0xfd, ..] => FileCompressionType::ZSTD,
            [b'B', b'Z', b'h', _, 0x31, 0x41, ..] => FileCompressionType::BZIP2,
            [0xfd, b'7', b'z', b'X', b'Z', ..] => FileCompressionType::XZ,
            _ => FileCompressionType::UNCOMPRESSED,
        };
        self.format = match (&*head, Format::of_name(&self.name)) {
            ([b'P', b'A', b'R', b'1', 0..0x20 | b'P', ..], _) => Format::Parquet,
            ([b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] | [0xff, 0xff, 0xff, 0xff, ..], _) => {
                Format::Arrow
            }
            ([b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..], _) => {
                return plan_err!(
                    "{} is a workbook or a zip archive: save its table as CSV, or unpack it",
                    self.name
                );
            }
            (_, Some(format)) => format,
            (_, None) => {
                let text = self.bytes().try_next().await?.unwrap_or_default();
                let mut marks = text.iter().filter(|byte| byte.is_ascii_graphic());
                if matches!(
                    (marks.next(), marks.next()),
                    (Some(b'{'), _) | (Some(b'['), Some(b'{'))
                ) {
                    Format::Json
                } else {
                    Format::Csv
                }
            }
        };
        Ok(self)
    }
}

/// Whether two descriptions of a file are of the same contents, as far as its store can tell.
fn is_same_version(a: &ObjectMeta, b: &ObjectMeta) -> bool {
    fn tag(meta: &ObjectMeta) -> Option<&str> {
        Some(meta.e_tag.as_ref()?.trim_start_matches("W/").trim_matches('"'))
    }
    match tag(a).zip(tag(b)) {
        Some((a, b)) => a == b,
        // Some stores give a file's time more finely in a listing than alone.
        None => (a.size, a.last_modified.timestamp()) == (b.size, b.last_modified.timestamp()),
    }
}

/// Whether the store no longer has the version of a file that was `listed`.
pub(super) async fn has_changed(store: &dyn ObjectStore, listed: &ObjectMeta) -> Result<bool> {
    match store.head(&listed.location).await {
        Ok(now) => Ok(!is_same_version(&now, listed)),
        Err(object_store::Error::NotFound { .. }) => Ok(true),
        Err(error) => Err(error.into()),
    }
}

/// The `outcome` of reading `files`, unless one has changed meanwhile. That comes before any
/// error in the outcome, which it may have caused.
pub(super) async fn unless_changed<T>(files: &[SourceFile], outcome: Result<T>) -> Result<T> {
    let checks: Vec<_> = files.iter().map(|file| has_changed(&*file.store, &file.meta)).collect();
    let changes: Vec<_> = match futures::stream::iter(checks).buffered(16).try_collect().await {
        Ok(changes) => changes,
        Err(error) => return outcome.and(Err(error)),
    };
    match changes.iter().position(|&has_changed| has_changed) {
        Some(place) => Err(changed(&files[place].name)),
        None => outcome,
    }
}

fn changed(name: &str) -> DataFusionError {
    exec_datafusion_err!("{name} changed while it was read: load it again when it has been written")
}
