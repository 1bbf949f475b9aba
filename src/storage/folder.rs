//! A table's folder, with writes that survive a loss of power.

use std::fs::File;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::catalog::Session;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, plan_err};
use datafusion_bitemporal_table::IndexFile;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode};

use super::transfer::{RANGE_BYTES, Uploader, get_in_ranges};
use crate::location::parse_location;
use crate::memory::blocking;

/// A table's folder in an object store. Names in it are relative, with `/` between their parts.
#[derive(Debug)]
pub(crate) struct Folder {
    /// The location as the user gave it.
    pub location: String,
    /// The location in a form that any process can use, whatever its working folder.
    pub url: String,
    store: Arc<dyn ObjectStore>,
    root: Path,
    /// Where it is on this machine. `object_store` does not sync local files, so we do.
    local: Option<PathBuf>,
    uploader: Uploader,
}

fn found<T>(outcome: object_store::Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        other => Ok(Some(other?)),
    }
}

impl Folder {
    pub fn at(session: &dyn Session, location: &str) -> Result<Self> {
        let as_folder = format!("{}/", location.trim_end_matches('/'));
        let url = match std::path::absolute(&as_folder).map(url::Url::from_directory_path) {
            // A folder that does not exist yet would otherwise be read as a glob.
            Ok(Ok(url)) if !location.contains("://") && !location.contains("..") => {
                datafusion::datasource::listing::ListingTableUrl::try_new(url, None)?
            }
            _ => parse_location(&as_folder)?,
        };
        if location.is_empty() || url.get_glob().is_some() {
            return plan_err!("'{location}' cannot hold a table: name one folder");
        }
        Ok(Self {
            location: location.to_owned(),
            url: url.as_str().to_owned(),
            store: session.runtime_env().object_store(&url)?,
            root: url.prefix().clone(),
            local: url.get_url().to_file_path().ok().filter(|_| url.scheme() == "file"),
            uploader: Uploader::new(),
        })
    }

    fn path(&self, name: &str) -> Path {
        let parts = name.split('/').filter(|part| !part.is_empty());
        parts.fold(self.root.clone(), |path, part| path.join(part))
    }

    /// The place for a saved index called `name`.
    pub fn index_file(&self, name: &str, identity: String) -> IndexFile {
        IndexFile { store: Arc::clone(&self.store), path: self.path(name), identity }
    }

    pub fn damaged(&self, name: &str, fault: impl std::fmt::Display) -> DataFusionError {
        exec_datafusion_err!(
            "the table at '{}' is damaged: {name} {fault}. Restore the folder from a backup",
            self.location
        )
    }

    pub async fn has(&self, name: &str) -> Result<bool> {
        Ok(found(self.store.head(&self.path(name)).await)?.is_some())
    }

    pub async fn get(&self, name: &str) -> Result<Option<Bytes>> {
        found(async { self.store.get(&self.path(name)).await?.bytes().await }.await)
    }

    /// Reads a file that should have about `size` bytes, in as many requests as that calls for.
    pub async fn get_sized(&self, name: &str, size: usize) -> Result<Option<Bytes>> {
        match self.local.is_some() || size <= RANGE_BYTES {
            true => self.get(name).await,
            false => found(get_in_ranges(&self.store, &self.path(name)).await),
        }
    }

    /// The names of the files and folders directly in `folder`, without its own.
    pub async fn list(&self, folder: &str) -> Result<Vec<String>> {
        let listed = self.store.list_with_delimiter(Some(&self.path(folder))).await?;
        let files = listed.objects.into_iter().map(|object| object.location);
        let paths = files.chain(listed.common_prefixes);
        Ok(paths.filter_map(|path| path.filename().map(str::to_owned)).collect())
    }

    /// The last part of the name of a file, at any depth, that fails `is_expected`.
    pub async fn stray_file(&self, is_expected: impl Fn(&str) -> bool) -> Result<Option<String>> {
        let mut files = self.store.list(Some(&self.root));
        while let Some(file) = files.try_next().await? {
            // A bucket's console marks a folder with an empty `key/`, which is listed as a file.
            let is_marker = file.size == 0 && self.local.is_none();
            if let Some(name) =
                file.location.filename().filter(|name| !is_marker && !is_expected(name))
            {
                return Ok(Some(name.to_owned()));
            }
        }
        Ok(None)
    }

    /// Writes a file whose name no other writer has.
    pub async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        match self.local {
            Some(_) => drop(self.store.put(&self.path(name), bytes.into()).await?),
            None => self.uploader.put(&self.store, &self.path(name), bytes).await?,
        }
        self.sync(name).await
    }

    /// Writes `name` whole, unless it exists. It may use the name `staged` on the way.
    pub async fn put_new(&self, name: &str, staged: &str, bytes: Bytes) -> Result<()> {
        if self.local.is_none() {
            self.store.put_opts(&self.path(name), bytes.into(), PutMode::Create.into()).await?;
            return Ok(());
        }
        // Its bytes must be on disk before its name is, or a crash could leave the name alone.
        self.put(staged, bytes).await?;
        self.store.rename_if_not_exists(&self.path(staged), &self.path(name)).await?;
        self.sync(name).await
    }

    /// Waits until a file or folder, and the names that lead to it, are on disk.
    pub async fn sync(&self, name: &str) -> Result<()> {
        let Some(root) = self.local.clone() else { return Ok(()) };
        let target = root.join(name);
        blocking(move || {
            for path in target.ancestors().take_while(|path| path.starts_with(&root)) {
                sync(path)?;
            }
            Ok(())
        })
        .await
    }

    /// Waits until the names that lead to the table's own folder are on disk, as far as we may read them.
    pub async fn sync_root(&self) -> Result<()> {
        let Some(root) = self.local.clone() else { return Ok(()) };
        let synced = blocking(move || Ok(root.ancestors().try_for_each(sync))).await?;
        if let Err(error) = synced {
            log::debug!("a folder above the table cannot be synced: {error}");
        }
        Ok(())
    }

    /// Deletes files in as few requests as the store allows. It tries them all, even if one fails.
    pub async fn delete(&self, names: impl Iterator<Item = String>) -> Result<()> {
        let paths: Vec<_> = names.map(|name| Ok(self.path(&name))).collect();
        // A remote store takes many in one request, where a local one starts a thread for each.
        let size = if self.local.is_some() { 1 } else { paths.len().max(1) };
        let batches = futures::stream::iter(paths).chunks(size);
        let outcomes =
            batches.flat_map(|it| self.store.delete_stream(futures::stream::iter(it).boxed()));
        outcomes.collect::<Vec<_>>().await.into_iter().try_for_each(|it| found(it).map(drop))
    }

    /// How many small requests to make at once. Those to a remote store are mostly waiting. Each to a
    /// local one takes a thread, and later commits would take turns on all those, each with cold memory.
    pub fn requests_at_once(&self) -> usize {
        if self.local.is_some() { 1 } else { 16 }
    }

    /// Deletes the files in `folders` that are `unwanted`, which is given a folder and a name in it.
    pub async fn delete_in(
        &self,
        folders: &[&str],
        unwanted: impl Fn(&str, &str) -> bool,
    ) -> Result<()> {
        let listings =
            futures::stream::iter(Vec::from_iter(folders.iter().map(|it| self.list(it))));
        let listings: Vec<_> = listings.buffered(self.requests_at_once()).try_collect().await?;
        let mut paths = Vec::new();
        for (folder, names) in folders.iter().zip(listings) {
            let names = names.iter().filter(|name| unwanted(folder, name));
            paths.extend(names.map(|name| format!("{folder}/{name}")));
        }
        self.delete(paths.into_iter()).await?;
        for folder in folders {
            self.delete_partial_files(folder, |name| unwanted(folder, name)).await?;
        }
        Ok(())
    }

    /// Deletes what killed writers left of `unwanted` files in a local folder, and syncs the folder.
    async fn delete_partial_files(
        &self,
        folder: &str,
        unwanted: impl Fn(&str) -> bool,
    ) -> Result<()> {
        let Some(path) = self.local.as_ref().map(|root| root.join(folder)) else { return Ok(()) };
        if !path.exists() {
            return Ok(());
        }
        // A writer that is killed leaves `name#1`, which the store does not list.
        for file in std::fs::read_dir(path)? {
            let file = file?;
            let name = file.file_name();
            if name
                .to_str()
                .and_then(|name| name.split_once('#'))
                .is_some_and(|(name, _)| unwanted(name))
            {
                match std::fs::remove_file(file.path()) {
                    Err(error) if error.kind() != ErrorKind::NotFound => {
                        return Err(error.into());
                    }
                    _ => {}
                }
            }
        }
        self.sync(folder).await
    }
}

fn sync(path: &std::path::Path) -> std::io::Result<()> {
    match cfg!(windows) {
        // There a folder cannot be opened, and a file must be open for writing.
        true if path.is_dir() => Ok(()),
        true => File::options().write(true).open(path)?.sync_all(),
        false => File::open(path)?.sync_all(),
    }
}
