//! Lets a worker read under its data roots, and touch nothing else.

use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::{Result, config_datafusion_err, exec_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::object_store::ObjectStoreRegistry;
use futures::StreamExt;
use futures::stream::BoxStream;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult,
};
use url::{Position, Url};

const ADVICE: &str = "is outside the worker's data roots: move the files, or start the worker with a root that holds them";

#[derive(Clone, Debug)]
pub(super) enum Root {
    /// A local folder, with its links followed.
    Local(PathBuf),
    Remote {
        store: String,
        prefix: Path,
    },
}

fn store_of(url: &Url) -> &str {
    &url[..Position::BeforePath]
}

impl Root {
    pub fn parse(location: &str) -> Result<Self> {
        let folder = match Url::parse(location).ok().filter(|_| location.contains("://")) {
            Some(url) if url.scheme() != "file" => {
                let prefix = ListingTableUrl::try_new(url.clone(), None)?.prefix().clone();
                return Ok(Self::Remote { store: store_of(&url).to_owned(), prefix });
            }
            Some(url) => url.to_file_path().unwrap_or_default(),
            None => location.into(),
        };
        let found = folder.canonicalize().map(Self::Local);
        found.map_err(|error| {
            config_datafusion_err!("the data root '{location}' cannot be opened: {error}")
        })
    }

    fn is_in_store(&self, url: &Url) -> bool {
        match self {
            Self::Local(_) => url.scheme() == "file",
            Self::Remote { store, .. } => store == store_of(url),
        }
    }

    fn holds(&self, path: &Path) -> bool {
        match self {
            Self::Remote { prefix, .. } => path.prefix_matches(prefix),
            Self::Local(root) => {
                LocalFileSystem::new().path_to_filesystem(path).is_ok_and(|file| {
                    // A file that is missing is judged by the folder that it would be in.
                    let real = file.ancestors().find_map(|it| it.canonicalize().ok());
                    real.is_some_and(|real| real.starts_with(root))
                })
            }
        }
    }
}

#[derive(Debug)]
pub(super) struct ConfinedStores {
    pub inner: Arc<dyn ObjectStoreRegistry>,
    pub roots: Vec<Root>,
}

impl ObjectStoreRegistry for ConfinedStores {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.inner.register_store(url, store)
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        let roots: Vec<_> =
            self.roots.iter().filter(|root| root.is_in_store(url)).cloned().collect();
        if roots.is_empty() {
            return exec_err!("{url} {ADVICE}");
        }
        Ok(Arc::new(ConfinedStore { inner: self.inner.get_store(url)?, roots }))
    }
}

/// A store that reads only under the data roots. A worker is told which files to read, so it has no
/// need even to list them.
#[derive(Debug)]
struct ConfinedStore {
    inner: Arc<dyn ObjectStore>,
    roots: Vec<Root>,
}

impl Display for ConfinedStore {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        Display::fmt(&self.inner, f)
    }
}

fn refused<T>(reason: String) -> object_store::Result<T> {
    Err(object_store::Error::Generic { store: "worker", source: reason.into() })
}

fn only_reads<T>() -> object_store::Result<T> {
    refused("a worker only reads the files that it is told to".to_owned())
}

#[async_trait]
impl ObjectStore for ConfinedStore {
    async fn get_opts(&self, path: &Path, options: GetOptions) -> object_store::Result<GetResult> {
        match self.roots.iter().any(|root| root.holds(path)) {
            true => self.inner.get_opts(path, options).await,
            false => refused(format!("/{path} {ADVICE}")),
        }
    }

    async fn put_opts(
        &self,
        _: &Path,
        _: PutPayload,
        _: PutOptions,
    ) -> object_store::Result<PutResult> {
        only_reads()
    }

    async fn put_multipart_opts(
        &self,
        _: &Path,
        _: PutMultipartOptions,
    ) -> object_store::Result<Box<dyn MultipartUpload>> {
        only_reads()
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, object_store::Result<Path>>,
    ) -> BoxStream<'static, object_store::Result<Path>> {
        paths.map(|_| only_reads()).boxed()
    }

    fn list(&self, _: Option<&Path>) -> BoxStream<'static, object_store::Result<ObjectMeta>> {
        futures::stream::iter([only_reads()]).boxed()
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> object_store::Result<ListResult> {
        only_reads()
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> object_store::Result<()> {
        only_reads()
    }
}
