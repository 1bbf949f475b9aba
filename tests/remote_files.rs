//! Loading from object stores: folder markers, globs, files that change, and servers with no ranges.

use std::fmt;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload, PutResult,
};

use crate::common::{assert_mentions, batches, context, lines, load_from, load_into};

const PERIOD: &str = "system_time=f,t";
const FORMATS: [&str; 4] = ["csv", "json", "parquet", "arrow"];

/// A bucket whose clock stands still, so that only an ETag tells two versions apart.
#[derive(Debug, Default)]
struct Bucket {
    files: InMemory,
    has_no_ranges: bool,
    replacement: Mutex<Option<Replacement>>,
}

/// What a file becomes after some more reads.
#[derive(Debug)]
struct Replacement {
    reads_left: usize,
    contents: Vec<u8>,
}

fn timeless(meta: ObjectMeta) -> ObjectMeta {
    ObjectMeta { last_modified: Default::default(), ..meta }
}

impl fmt::Display for Bucket {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Bucket")
    }
}

#[async_trait]
impl ObjectStore for Bucket {
    async fn get_opts(&self, path: &Path, options: GetOptions) -> object_store::Result<GetResult> {
        if self.has_no_ranges && options.range.is_some() {
            return Err(object_store::Error::NotSupported { source: "no ranges".into() });
        }
        let due = self.replacement.lock().unwrap().take_if(|replacement| {
            replacement.reads_left -= usize::from(!options.head);
            replacement.reads_left == 0
        });
        if let Some(replacement) = due {
            self.files.put(path, replacement.contents.into()).await?;
        }
        let found = self.files.get_opts(path, options).await?;
        Ok(GetResult { meta: timeless(found.meta.clone()), ..found })
    }

    /// As S3 does, it lists a folder's marker with the folder's files.
    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, object_store::Result<ObjectMeta>> {
        let prefix = prefix.cloned().unwrap_or_default();
        let is_listed =
            move |file: &ObjectMeta| std::future::ready(file.location.prefix_matches(&prefix));
        self.files.list(None).try_filter(is_listed).map_ok(timeless).boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> object_store::Result<ListResult> {
        self.files.list_with_delimiter(prefix).await
    }

    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> object_store::Result<PutResult> {
        self.files.put_opts(path, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> object_store::Result<Box<dyn MultipartUpload>> {
        self.files.put_multipart_opts(path, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, object_store::Result<Path>>,
    ) -> BoxStream<'static, object_store::Result<Path>> {
        self.files.delete_stream(paths)
    }

    async fn copy_opts(
        &self,
        from: &Path,
        to: &Path,
        options: CopyOptions,
    ) -> object_store::Result<()> {
        self.files.copy_opts(from, to, options).await
    }
}

impl Bucket {
    async fn write(&self, name: &str, contents: Vec<u8>) {
        self.files.put(&Path::parse(name).unwrap(), contents.into()).await.unwrap();
    }

    fn context(self: &Arc<Self>) -> SessionContext {
        let ctx = context();
        ctx.register_object_store(&"bucket://b".parse().unwrap(), Arc::clone(self) as _);
        ctx
    }

    async fn ids(self: &Arc<Self>, path: &str) -> Result<Vec<String>> {
        let ctx = load_into(self.context(), "", &format!("bucket://b/{path}"), PERIOD).await?;
        Ok(lines(&ctx, "SELECT id FROM t").await)
    }
}

/// A file with one row, whose first column is `column`.
async fn file_of(format: &str, column: &str) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(format!("t.{format}"));
    batches(&context(), &format!("COPY (SELECT {column}, 1 AS f, 2 AS t) TO '{}'", path.display()))
        .await;
    std::fs::read(path).unwrap()
}

#[tokio::test]
async fn folder_markers_are_not_files() {
    for format in FORMATS {
        let (bucket, folder) = (Arc::new(Bucket::default()), format!("x.{format}"));
        for marker in ["", "/y=1", "/y=2", &format!("/z.{format}")] {
            bucket.write(&format!("{folder}{marker}"), Vec::new()).await;
        }
        bucket.write(&format!("{folder}/y=1/a.{format}"), file_of(format, "1 AS id").await).await;
        bucket.write(&format!("{folder}/z.{format}/_SUCCESS"), Vec::new()).await;
        for path in ["", "/", "/*"] {
            let ids = bucket.ids(&format!("{folder}{path}")).await;
            assert_eq!(ids.unwrap_or_else(|error| panic!("{folder}{path}: {error}")), ["1"]);
        }
        let error = bucket.ids(&format!("{folder}/y=2/")).await.unwrap_err();
        assert_mentions(&error.to_string(), &["there is no CSV"]);
    }
}

#[tokio::test]
async fn a_glob_works_in_any_url() {
    let (bucket, folder) = (Arc::new(Bucket::default()), tempfile::tempdir().unwrap());
    std::fs::create_dir(folder.path().join("my data")).unwrap();
    for (id, name) in ["a.csv", "b.csv", "b[1].csv", "c d.csv"].into_iter().enumerate() {
        let contents = file_of("csv", &format!("{id} AS id")).await;
        std::fs::write(folder.path().join("my data").join(name), &contents).unwrap();
        bucket.write(&format!("my data/{name}"), contents).await;
    }
    for (glob, ids) in [
        ("my%20data/*.csv", &["0", "1", "2", "3"][..]),
        ("my data/?.csv", &["0", "1"]),
        ("my data/[ac]*", &["0", "3"]),
        ("*/c%20*.csv", &["3"]),
        ("my data/b[1].csv", &["2"]),
    ] {
        assert_eq!(bucket.ids(glob).await.unwrap(), ids, "{glob}");
        let url = format!("file://{}/{glob}", folder.path().display());
        let ctx = load_from(url.as_ref(), PERIOD).await.unwrap();
        assert_eq!(lines(&ctx, "SELECT id FROM t").await, ids, "{url}");
    }
}

#[tokio::test]
async fn a_file_that_is_replaced_at_any_read_is_refused() {
    for format in FORMATS {
        let (bucket, name) = (Arc::new(Bucket::default()), format!("t.{format}"));
        for reads in 1.. {
            bucket.write(&name, file_of(format, "1 AS id").await).await;
            let contents = file_of(format, "2 AS id").await;
            *bucket.replacement.lock().unwrap() = Some(Replacement { reads_left: reads, contents });
            let outcome = bucket.ids(&name).await;
            if bucket.replacement.lock().unwrap().is_some() {
                assert_eq!(outcome.unwrap(), ["1"]);
                assert!(reads > 2, "{format} was read only once");
                break;
            }
            assert_mentions(&outcome.expect_err(format).to_string(), &[&name, "changed while"]);
        }
    }
}

#[tokio::test]
async fn a_second_load_does_not_use_the_first_files_footer() {
    let bucket = Arc::new(Bucket::default());
    let ctx = bucket.context();
    let files = [file_of("parquet", "1 AS a").await, file_of("parquet", "2 AS b").await];
    assert_eq!(files[0].len(), files[1].len());
    for (contents, (column, value)) in files.into_iter().zip([("a", "1"), ("b", "2")]) {
        bucket.write("t.parquet", contents).await;
        load_into(ctx.clone(), "", "bucket://b/t.parquet", PERIOD).await.unwrap();
        assert_eq!(lines(&ctx, &format!("SELECT {column} FROM t")).await, [value]);
    }
}

#[tokio::test]
async fn a_server_with_no_ranges_gives_every_format() {
    let bucket = Arc::new(Bucket { has_no_ranges: true, ..Bucket::default() });
    for format in FORMATS {
        for id in ["1", "2"] {
            let contents = file_of(format, &format!("{id} AS id")).await;
            bucket.write(&format!("{format}/{id}.{format}"), contents).await;
        }
        assert_eq!(bucket.ids(&format!("{format}/1.{format}")).await.unwrap(), ["1"]);
        assert_eq!(bucket.ids(&format!("{format}/")).await.unwrap(), ["1", "2"]);
    }
}
