//! A failure at each storage call of a commit, a compaction, an `ALTER TABLE`, a removal of rows and a refresh.

use std::fmt::{self, Display, Formatter};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use arrow::array::record_batch;
use arrow::datatypes as arrow_schema;
use async_trait::async_trait;
use datafusion::prelude::SessionContext;
use futures::StreamExt;
use futures::stream::BoxStream;
use object_store::local::LocalFileSystem;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use url::Url;

use crate::common::{batches, context, lines, run_all, table_named, text_of, try_batches};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    /// One call fails, and has no effect.
    Refused,
    /// One call has its effect, and still reports an error.
    ReplyLost,
    /// The same, and every later call fails, as if the process had died.
    Died,
}

#[derive(Debug)]
struct Faults {
    fault: Fault,
    calls: AtomicUsize,
    failing_call: AtomicUsize,
}

impl Faults {
    async fn call<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let (call, failing) = (self.calls.fetch_add(1, SeqCst), self.failing_call.load(SeqCst));
        if call < failing || (call > failing && self.fault != Fault::Died) {
            return work.await;
        }
        if call == failing && self.fault != Fault::Refused {
            let _ = work.await;
        }
        Err(Error::Generic { store: "test", source: "injected".into() })
    }
}

#[derive(Clone, Debug)]
struct Faulty {
    inner: Arc<dyn ObjectStore>,
    faults: Arc<Faults>,
}

impl Display for Faulty {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "faulty {}", self.inner)
    }
}

#[async_trait]
impl ObjectStore for Faulty {
    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        self.faults.call(self.inner.put_opts(path, payload, options)).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.faults.call(self.inner.put_multipart_opts(path, options)).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.faults.call(self.inner.get_opts(path, options)).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let store = self.clone();
        let delete = move |path: Result<Path>| {
            let store = store.clone();
            async move {
                let path = path?;
                store.faults.call(store.inner.delete(&path)).await.map(|()| path)
            }
        };
        paths.then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.inner.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.faults.call(self.inner.list_with_delimiter(prefix)).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.faults.call(self.inner.copy_opts(from, to, options)).await
    }
}

async fn open(location: &Url, store: Arc<dyn ObjectStore>) -> SessionContext {
    let ctx = context();
    ctx.register_object_store(location, store);
    let open = format!("CREATE EXTERNAL TABLE t STORED AS BITEMPORAL LOCATION '{location}'");
    let create = format!(
        "CREATE TABLE t (id BIGINT, v BIGINT, a BIGINT, b BIGINT, PERIOD FOR SYSTEM_TIME (a, b)) \
         WITH SYSTEM VERSIONING LOCATION '{location}'"
    );
    if try_batches(&ctx, &open).await.is_err() {
        batches(&ctx, &create).await;
    }
    ctx
}

/// The versions, the current rows and their total.
const STATE: &str = "SELECT count(*), count(*) - count(b), sum(v) FILTER (WHERE b IS NULL) FROM t FOR SYSTEM_TIME ALL";
const UPDATE: &str = "UPDATE t SET v = v + 1";

/// The [`STATE`], and then the total of the column `w` if the table has that.
async fn state(ctx: &SessionContext) -> Vec<String> {
    let mut state = lines(ctx, STATE).await;
    if let Ok(total) = try_batches(ctx, "SELECT sum(w) FROM t FOR SYSTEM_TIME ALL").await {
        state[0] += &format!(" {}", text_of(&total)[0][0]);
    }
    state
}

struct Case {
    /// How many updates of both rows come first.
    updates: usize,
    /// It may be several, with semicolons between them.
    statement: &'static str,
    after: &'static str,
}

async fn fail_each_call(case: Case, is_local: bool, fault: Fault) {
    let before = format!("{} 2 {}", 2 + 2 * case.updates, 2 * case.updates);
    let (template, folder): (Arc<dyn ObjectStore>, _) =
        (Arc::new(InMemory::new()), tempfile::tempdir().unwrap());
    let remote = Url::parse("memory://tables/t/").unwrap();
    let ctx = open(&remote, Arc::clone(&template)).await;
    batches(&ctx, "INSERT INTO t VALUES (1, 0), (2, 0)").await;
    for _ in 0..case.updates {
        batches(&ctx, UPDATE).await;
    }

    for failing_call in 0.. {
        let (inner, location): (Arc<dyn ObjectStore>, _) = match is_local {
            true => (
                Arc::new(LocalFileSystem::new()),
                Url::from_directory_path(folder.path().join(failing_call.to_string())).unwrap(),
            ),
            false => (Arc::new(InMemory::new()), remote.clone()),
        };
        for file in template.list(None).map(Result::unwrap).collect::<Vec<_>>().await {
            let copy =
                Path::from_url_path(format!("{}{}", location.path(), &file.location.as_ref()[2..]))
                    .unwrap();
            let bytes = template.get(&file.location).await.unwrap().bytes().await.unwrap();
            inner.put(&copy, bytes.into()).await.unwrap();
        }
        let faults = Arc::new(Faults { fault, calls: 0.into(), failing_call: usize::MAX.into() });
        let ctx = open(
            &location,
            Arc::new(Faulty { inner: Arc::clone(&inner), faults: Arc::clone(&faults) }),
        )
        .await;
        faults.calls.store(0, SeqCst);
        faults.failing_call.store(failing_call, SeqCst);
        let mut outcome = Ok(Vec::new());
        for statement in case.statement.split(';') {
            if outcome.is_ok() {
                outcome = try_batches(&ctx, statement).await;
            }
        }
        // Only a transaction that is still open takes this.
        let _ = try_batches(&ctx, "ROLLBACK").await;
        let was_reached = faults.calls.load(SeqCst) > failing_call;
        faults.failing_call.store(usize::MAX, SeqCst);

        let label = format!("{fault:?} at call {failing_call} of {}: {outcome:?}", case.statement);
        let found = state(&open(&location, Arc::clone(&inner)).await).await;
        match &outcome {
            Ok(_) => assert_eq!(found, [case.after], "{label}"),
            Err(error) if found != [before.as_str()] => {
                let said = error.to_string();
                assert!(
                    said.contains("may or may not")
                        || said.contains("not all its files are gone")
                        || said.contains("not all their files are gone"),
                    "{label}"
                );
                assert_eq!(found, [case.after], "{label}");
            }
            Err(_) => {}
        }
        // The handle that met the failure agrees, and goes on working.
        assert_eq!(state(&ctx).await, found, "{label}");
        batches(&ctx, UPDATE).await;
        assert_eq!(
            lines(&open(&location, inner).await, STATE).await,
            lines(&ctx, STATE).await,
            "{label}"
        );
        if !was_reached {
            return assert!(outcome.is_ok() && failing_call >= 5, "{label}");
        }
    }
}

async fn fail_in_each_way(case: impl Fn() -> Case) {
    for is_local in [false, true] {
        for fault in [Fault::Refused, Fault::ReplyLost, Fault::Died] {
            fail_each_call(case(), is_local, fault).await;
        }
    }
}

#[tokio::test]
async fn a_commit_is_whole_or_absent() {
    fail_in_each_way(|| Case { updates: 1, statement: UPDATE, after: "6 2 4" }).await;
}

#[tokio::test]
async fn the_commit_that_compacts_loses_nothing() {
    fail_each_call(Case { updates: 30, statement: UPDATE, after: "64 2 62" }, false, Fault::Died)
        .await;
}

/// With no history to delete, the statement only merges recent files.
#[tokio::test]
async fn a_compaction_loses_nothing() {
    let statement = "DELETE HISTORY FROM t BEFORE SYSTEM_TIME 0";
    fail_in_each_way(|| Case { updates: 2, statement, after: "6 2 4" }).await;
}

#[tokio::test]
async fn history_is_deleted_whole_or_not_at_all() {
    let statement = "DELETE HISTORY FROM t BEFORE SYSTEM_TIME 3";
    fail_in_each_way(|| Case { updates: 3, statement, after: "4 2 6" }).await;
}

#[tokio::test]
async fn a_transaction_is_whole_or_absent() {
    let statement = "BEGIN; UPDATE t SET v = v + 1; INSERT INTO t VALUES (3, 10); UPDATE t SET v = 20 WHERE id = 3; COMMIT";
    fail_in_each_way(|| Case { updates: 1, statement, after: "7 3 24" }).await;
}

#[tokio::test]
async fn columns_change_whole_or_not_at_all() {
    let statement = "ALTER TABLE t ADD COLUMN u INT DEFAULT 5, RENAME COLUMN u TO w";
    fail_in_each_way(|| Case { updates: 1, statement, after: "4 2 2 20" }).await;
}

#[tokio::test]
async fn a_key_is_erased_whole_or_not_at_all() {
    fail_in_each_way(|| Case {
        updates: 1,
        statement: "ERASE FROM t WHERE id = 1",
        after: "2 1 1",
    })
    .await;
}

/// A session with a stored table `t`, and a stored view `totals` of it.
async fn open_view(store: Arc<dyn ObjectStore>) -> SessionContext {
    let ctx = open(&Url::parse("memory://tables/t/").unwrap(), store).await;
    let create = "CREATE MATERIALIZED VIEW IF NOT EXISTS totals LOCATION 'memory://tables/totals/' AS \
                  SELECT id, sum(v) AS total FROM t GROUP BY id";
    batches(&ctx, create).await;
    ctx
}

/// Totals are adjusted and not read again, so a change that was lost or applied twice would stay in them.
#[tokio::test]
async fn a_refresh_neither_loses_a_change_nor_applies_it_twice() {
    const REFRESH: &str = "REFRESH MATERIALIZED VIEW totals";
    const TOTALS: &str = "SELECT sum(total), count(*) FROM totals";
    // The second change leaves the view's rows as they are, and only its progress is stored.
    for (change, after) in [(UPDATE, 32), ("UPDATE t SET v = v", 30)] {
        for fault in [Fault::Refused, Fault::ReplyLost, Fault::Died] {
            for failing_call in 0.. {
                let inner: Arc<dyn ObjectStore> = Arc::new(InMemory::new());
                let faults =
                    Arc::new(Faults { fault, calls: 0.into(), failing_call: usize::MAX.into() });
                let ctx = open_view(Arc::new(Faulty {
                    inner: Arc::clone(&inner),
                    faults: Arc::clone(&faults),
                }))
                .await;
                run_all(&ctx, &format!("INSERT INTO t VALUES (1, 10), (2, 20); {REFRESH}")).await;
                batches(&open_view(Arc::clone(&inner)).await, change).await;
                faults.calls.store(0, SeqCst);
                faults.failing_call.store(failing_call, SeqCst);
                let outcome = try_batches(&ctx, REFRESH).await;
                let was_reached = faults.calls.load(SeqCst) > failing_call;
                faults.failing_call.store(usize::MAX, SeqCst);

                let (label, other) = (
                    format!("{fault:?} at call {failing_call}: {outcome:?}"),
                    open_view(inner).await,
                );
                let found = lines(&other, TOTALS).await;
                assert!(
                    found == [format!("{after} 2")] || outcome.is_err() && found == ["30 2"],
                    "{label}"
                );
                let next = if failing_call % 2 == 0 { &ctx } else { &other };
                batches(next, UPDATE).await;
                assert_eq!(
                    lines(next, &format!("EXPLAIN ANALYZE {REFRESH}")).await[0],
                    "method incremental",
                    "{label}"
                );
                assert_eq!(lines(&ctx, TOTALS).await, [format!("{} 2", after + 2)], "{label}");
                if !was_reached {
                    assert!(outcome.is_ok() && failing_call >= 5, "{label}");
                    break;
                }
            }
        }
    }
}

#[tokio::test]
async fn catching_up_takes_no_more_calls_than_opening() {
    let (inner, location): (Arc<dyn ObjectStore>, _) =
        (Arc::new(InMemory::new()), Url::parse("memory://tables/t/").unwrap());
    let faults = Arc::new(Faults {
        fault: Fault::Refused,
        calls: 0.into(),
        failing_call: usize::MAX.into(),
    });
    let counted = Arc::new(Faulty { inner: Arc::clone(&inner), faults: Arc::clone(&faults) });
    let (writer, reader) = (open(&location, inner).await, open(&location, counted.clone()).await);
    batches(&writer, "INSERT INTO t VALUES (1, 0)").await;
    let (table, mut updates) = (table_named(&writer, "t").await, 0);
    for behind in [1, 2, 3, 25, 40, 1050] {
        for _ in 0..behind {
            let mut update = table.begin().await.unwrap();
            update.close([updates as u64]).unwrap();
            updates += 1;
            update
                .insert(&record_batch!(("id", Int64, [1]), ("v", Int64, [updates])).unwrap())
                .unwrap();
            update.commit().await.unwrap();
        }
        let expected = [format!("{} 1 {updates}", updates + 1)];
        faults.calls.store(0, SeqCst);
        assert_eq!(lines(&reader, STATE).await, expected);
        let catching_up = faults.calls.swap(0, SeqCst);
        assert_eq!(lines(&open(&location, counted.clone()).await, STATE).await, expected);
        let opening = faults.calls.load(SeqCst);
        assert!(catching_up <= opening, "{behind} behind: {catching_up} calls against {opening}");
    }
}
