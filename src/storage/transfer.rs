//! Moves large files to and from a remote store in parts, since each request has a time limit.

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{Error, GetOptions, MultipartUpload, ObjectStore, ObjectStoreExt, Result};
use tokio::sync::Semaphore;

/// The least that S3 takes for a part.
const PART_BYTES: usize = 5 << 20;
const MAX_PARTS: usize = 10_000;
/// Uploads share a link. At 1 MB/s, this many parts take 21 of the 30 seconds that a request has by default.
const UPLOADS_AT_ONCE: usize = 4;
/// The size of a ranged read. The client resumes a download that times out, but only a few times.
pub(super) const RANGE_BYTES: usize = 16 << 20;

/// Limits how many requests upload at once, over all the files that go through it.
#[derive(Debug)]
pub(super) struct Uploader {
    slots: Semaphore,
}

impl Uploader {
    pub fn new() -> Self {
        Self { slots: Semaphore::new(UPLOADS_AT_ONCE) }
    }

    async fn in_slot<T>(&self, request: impl Future<Output = T>) -> T {
        let _slot = self.slots.acquire().await;
        request.await
    }

    pub async fn put(&self, store: &dyn ObjectStore, path: &Path, bytes: Bytes) -> Result<()> {
        if bytes.len() > PART_BYTES {
            match store.put_multipart(path).await {
                Ok(upload) => return self.put_parts(upload, path, bytes).await,
                Err(Error::NotImplemented { .. } | Error::NotSupported { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        self.in_slot(store.put(path, bytes.into())).await.map(drop)
    }

    async fn put_parts(
        &self,
        mut upload: Box<dyn MultipartUpload>,
        path: &Path,
        bytes: Bytes,
    ) -> Result<()> {
        let size = PART_BYTES.max(bytes.len().div_ceil(MAX_PARTS));
        let parts = bytes.chunks(size).map(|part| bytes.slice_ref(part).into());
        let requests: Vec<_> = parts.map(|part| self.in_slot(upload.put_part(part))).collect();
        let sent = futures::stream::iter(requests)
            .buffer_unordered(UPLOADS_AT_ONCE)
            .try_collect::<()>()
            .await;
        let outcome = match sent {
            Ok(()) => upload.complete().await.map(drop),
            failed => failed,
        };
        if outcome.is_err()
            && let Err(error) = upload.abort().await
        {
            log::warn!("the parts of an unfinished upload to {path} are left: {error}");
        }
        outcome
    }
}

/// Reads a file that never changes, a range at a time.
pub(super) async fn get_in_ranges(store: &dyn ObjectStore, path: &Path) -> Result<Bytes> {
    let size = store.head(path).await?.size;
    let mut bytes = Vec::with_capacity(size as usize);
    for start in (0..size).step_by(RANGE_BYTES) {
        let range = GetOptions::new().with_range(Some(start..size.min(start + RANGE_BYTES as u64)));
        let mut chunks = store.get_opts(path, range).await?.into_stream();
        while let Some(chunk) = chunks.try_next().await? {
            bytes.extend_from_slice(&chunk);
        }
    }
    Ok(bytes.into())
}
