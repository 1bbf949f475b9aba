//! Finds a table's files.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::{Result, plan_err};
use datafusion::datasource::listing::ListingTableUrl;
use futures::{StreamExt, TryStreamExt};
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use percent_encoding::percent_decode_str;

use super::source_file::{FolderValue, Format, SourceFile};
use crate::location::parse_location;

/// The files at `locations`, each location's in name order. None is read, so their formats are not known.
pub(super) async fn find(session: &dyn Session, locations: &[String]) -> Result<Vec<SourceFile>> {
    let mut files = Vec::new();
    for location in locations {
        let mut url = parse_location(location)?;
        let store = session.runtime_env().object_store(&url)?;
        let mut found = match url_glob(location)? {
            None => objects(session, &url, store.as_ref()).await?,
            Some(glob) => {
                // A name may have a glob's brackets in it. A `?` has cut `url` short.
                let named = match url.get_url().query() {
                    None => objects(session, &url, store.as_ref()).await.unwrap_or_default(),
                    Some(_) => Vec::new(),
                };
                if named.is_empty() {
                    url = glob;
                    objects(session, &url, store.as_ref()).await?
                } else {
                    named
                }
            }
        };
        found.sort_by(|a, b| a.location.cmp(&b.location));
        let before = files.len();
        for meta in found {
            let parts: Vec<_> =
                url.strip_prefix(&meta.location).into_iter().flatten().map(str::to_owned).collect();
            let is_data = parts
                .last()
                .is_none_or(|name| Format::of_name(name).is_some() || url.get_glob().is_some());
            if is_data && !parts.iter().any(|part| is_hidden(part)) {
                let name = if parts.is_empty() { location.clone() } else { parts.join("/") };
                let folder_values = parts
                    .iter()
                    .rev()
                    .skip(1)
                    .rev()
                    .filter_map(|part| folder_value(part))
                    .collect();
                let (store_url, store) = (url.object_store(), Arc::clone(&store));
                files.push(SourceFile::new(name, store_url, store, meta, folder_values));
            }
        }
        if files.len() == before {
            return plan_err!(
                "there is no CSV, Parquet, NDJSON or Arrow file at '{location}': check the path, or name the files with a glob"
            );
        }
    }
    Ok(files)
}

/// The files at `locations`, with their format identified. They must all have the same one.
pub(super) async fn list(session: &dyn Session, locations: &[String]) -> Result<Vec<SourceFile>> {
    let files = find(session, locations).await?;
    let pool = &session.runtime_env().memory_pool;
    let identified: Vec<_> = files.into_iter().map(|file| file.identify(pool)).collect();
    let files: Vec<_> = futures::stream::iter(identified).buffered(16).try_collect().await?;
    match files.iter().find(|file| file.format != files[0].format) {
        Some(other) => plan_err!(
            "{} and {} have different formats: choose one with a glob",
            files[0].name,
            other.name
        ),
        None if files.is_empty() => plan_err!("give a LOCATION: a file, folder or glob"),
        None => Ok(files),
    }
}

/// A URL as a folder and a glob, if its path has one. DataFusion finds globs in local paths only.
fn url_glob(location: &str) -> Result<Option<ListingTableUrl>> {
    let Some((scheme, rest)) = location.split_once("://") else { return Ok(None) };
    let has_query = ["http", "https"].iter().any(|web| scheme.eq_ignore_ascii_case(web));
    let rest = rest.split_once('?').filter(|_| has_query).map_or(rest, |(before, _)| before);
    let (host, path) = rest.split_once('/').unwrap_or((rest, ""));
    let Some(wildcard) = path.find(['*', '?', '[']) else { return Ok(None) };
    let (folder, glob) = path.split_at(path[..wildcard].rfind('/').map_or(0, |slash| slash + 1));
    let folder = ListingTableUrl::parse(format!("{scheme}://{host}/{folder}"))?;
    // What is no valid glob may still be a name.
    Ok(folder.with_glob(&percent_decode_str(glob).decode_utf8_lossy()).ok())
}

/// Lists the files in the store itself. DataFusion would answer from its cache of listings, and a
/// load must see the files as they are now.
async fn objects(
    session: &dyn Session,
    url: &ListingTableUrl,
    store: &dyn ObjectStore,
) -> Result<Vec<ObjectMeta>> {
    if !url.is_collection() {
        match store.head(url.prefix()).await {
            Ok(file) if file.size > 0 || !is_folder(store, &file).await => return Ok(vec![file]),
            Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
            Err(error) => return Err(error.into()),
        }
    }
    let skips_subfolders = session.config_options().execution.listing_table_ignore_subdirectory
        && url.get_glob().is_none();
    let is_wanted = |file: &ObjectMeta| {
        // DataFusion hides folders such as `year=2024` from a glob, even one that names them.
        let parts: Vec<_> = url.strip_prefix(&file.location).into_iter().flatten().collect();
        url.get_glob().as_ref().is_some_and(|glob| glob.matches(&parts.join("/")))
            || url.contains(&file.location, skips_subfolders)
            || url.contains(&file.location, true)
    };
    let all = without_folder_markers(store.list(Some(url.prefix())).try_collect().await?, url);
    let (wanted, others): (Vec<_>, Vec<_>) = all.into_iter().partition(is_wanted);
    let is_data = |file: &&ObjectMeta| {
        let is_shown =
            url.strip_prefix(&file.location).into_iter().flatten().all(|part| !is_hidden(part));
        skips_subfolders && is_shown && Format::of_name(file.location.as_ref()).is_some()
    };
    if let Some(file) = others.iter().find(is_data) {
        log::warn!(
            "files in subfolders, such as {}, are left out: to load them, name the files with a glob",
            file.location
        );
    }
    Ok(wanted)
}

async fn is_folder(store: &dyn ObjectStore, object: &ObjectMeta) -> bool {
    let inside = store.list(Some(&object.location)).take(2).collect::<Vec<_>>().await;
    inside.iter().flatten().any(|other| other.location != object.location)
}

/// `objects` without folder markers. A bucket's console makes a folder as an empty object, `name/`,
/// which is listed without its slash.
fn without_folder_markers(mut objects: Vec<ObjectMeta>, url: &ListingTableUrl) -> Vec<ObjectMeta> {
    let mut folders = HashSet::from([url.prefix().to_string()]);
    if objects.iter().any(|object| object.size == 0) {
        for path in objects.iter().map(|object| object.location.as_ref()) {
            folders.extend(path.match_indices('/').map(|(slash, _)| path[..slash].to_owned()));
        }
    }
    objects.retain(|ObjectMeta { location, size, .. }| {
        *size > 0
            || Format::of_name(location.as_ref()).is_some() && !folders.contains(location.as_ref())
    });
    objects
}

/// Whether a part of a path names something other than data. Writers leave markers, checksums and
/// unfinished work beside theirs.
fn is_hidden(part: &str) -> bool {
    part.starts_with(['.', '_']) && !part.contains('=')
}

fn folder_value(folder: &str) -> Option<FolderValue> {
    let (column, value) = folder.split_once('=')?;
    let value = percent_decode_str(value).decode_utf8_lossy();
    Some(FolderValue {
        column: column.to_owned(),
        value: (value != "__HIVE_DEFAULT_PARTITION__").then(|| value.into_owned()),
    })
}
