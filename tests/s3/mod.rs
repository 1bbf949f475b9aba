//! Stored tables and `COPY` on S3. These need `.ci/with-s3-mock`.

mod mock;

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, Int64Array, RecordBatch};
use datafusion::prelude::SessionContext;
use datafusion_bitemporal::BitemporalTable;
use fastrand::Rng;
use futures::TryStreamExt;
use object_store::ObjectStoreExt;

use crate::common::{assert_mentions, batches, error_of, lines, run_all, table_named};
use mock::{BUCKET, Bucket, Fault};

const PERIOD: &str = "OPTIONS ('bitemporal.system_time' 'f,e')";

/// A new context with the bucket's table as `t`, which it makes if need be.
async fn open(bucket: &Bucket) -> SessionContext {
    let (ctx, create) = (bucket.context(), "CREATE TABLE IF NOT EXISTS t (n BIGINT)");
    run_all(&ctx, &format!("{create} WITH SYSTEM VERSIONING LOCATION '{BUCKET}/t/'")).await;
    ctx
}

fn puts_entry(request: &str) -> bool {
    request.starts_with("PUT") && request.ends_with(".json")
}

#[tokio::test]
#[ignore = "needs the S3 mock"]
async fn a_conditional_put_that_fails_for_a_while_commits_once() {
    use Fault::*;
    let bucket = Bucket::new().await;
    let ctx = open(&bucket).await;
    let cases = [
        vec![Refused(409)],
        vec![Refused(409), Refused(500), Refused(409), Refused(409)],
        vec![ReplyLost(500)],
        vec![ReplyLost(500), Refused(409)],
        vec![TimedOut],
    ];
    for (n, faults) in cases.into_iter().enumerate() {
        let mut faults = faults.into_iter();
        bucket.inject(move |request| puts_entry(request).then(|| faults.next()).flatten());
        run_all(&ctx, &format!("INSERT INTO t VALUES ({n})")).await;
    }
    let all = "SELECT n FROM t ORDER BY n";
    assert_eq!(lines(&open(&bucket).await, all).await, ["0", "1", "2", "3", "4"]);

    bucket.inject(|request| puts_entry(request).then_some(Refused(409)));
    assert_mentions(&error_of(&ctx, "INSERT INTO t VALUES (5)").await, &["409"]);
    assert_eq!(lines(&ctx, "SELECT count(*) FROM t").await, ["5"]);
}

#[tokio::test]
#[ignore = "needs the S3 mock"]
async fn two_writers_lose_nothing_among_random_faults() {
    let (bucket, mut rng) = (Bucket::new().await, Rng::with_seed(1));
    bucket.inject(move |request| match rng.u8(..16) {
        0 => Some(Fault::Refused(500)),
        1 => Some(Fault::ReplyLost(500)),
        2..6 if puts_entry(request) => Some(Fault::Refused(409)),
        _ => None,
    });
    let writers = [open(&bucket).await, open(&bucket).await];
    run_all(&writers[0], "INSERT INTO t VALUES (0)").await;
    let count_up = async |ctx| {
        for _ in 0..20 {
            run_all(ctx, "UPDATE t SET n = n + 1").await;
        }
    };
    tokio::join!(count_up(&writers[0]), count_up(&writers[1]));
    let history = "SELECT n FROM t FOR SYSTEM_TIME ALL ORDER BY sys_from";
    let expected: Vec<_> = (0..=40).map(|n| n.to_string()).collect();
    assert_eq!(lines(&open(&bucket).await, history).await, expected);
    run_all(&writers[1], "DELETE HISTORY FROM t BEFORE SYSTEM_TIME '2999-01-01'").await;
    assert_eq!(lines(&open(&bucket).await, history).await, ["40"]);
}

/// Rows `(f, e, noise)` of a megabyte each, which do not compress.
fn megabytes(rows: usize) -> RecordBatch {
    let mut rng = Rng::with_seed(0);
    let noise = BinaryArray::from_iter_values((0..rows).map(|_| {
        let mut bytes = vec![0; 1_000_000];
        rng.fill(&mut bytes);
        bytes
    }));
    let [f, e] = [0, 1].map(|from| Arc::new(Int64Array::from_iter_values((from..).take(rows))));
    RecordBatch::try_from_iter([("f", f as ArrayRef), ("e", e), ("noise", Arc::new(noise))])
        .unwrap()
}

#[tokio::test]
#[ignore = "needs the S3 mock"]
async fn a_large_file_crosses_a_slow_link() {
    let (bucket, rows) = (Bucket::new().await, megabytes(41));
    let (ctx, location) = (bucket.context(), format!("{BUCKET}/t/"));
    let mut once = Some(Fault::ReplyLost(500));
    bucket.inject(move |request| once.take_if(|_| request.contains("partNumber=2")));
    let builder = BitemporalTable::builder(rows.schema()).system_versioning(true);
    drop(builder.build([rows.clone()]).unwrap().store(&ctx, &location).await.unwrap());
    let table = BitemporalTable::open(&ctx, &location).await.unwrap();
    ctx.register_table("t", Arc::new(table)).unwrap();
    assert!(batches(&ctx, "SELECT noise FROM t").await[0].column(0) == rows.column(2));

    run_all(&ctx, &format!("COPY t TO '{BUCKET}/out/' STORED AS BITEMPORAL {PERIOD}")).await;
    let file = bucket.store.head(&"out/part-00000000.parquet".into()).await.unwrap();
    assert!(file.size > 41_000_000);
}

#[tokio::test]
#[ignore = "needs the S3 mock"]
async fn an_upload_that_fails_leaves_no_parts() {
    let bucket = Bucket::new().await;
    let ctx = bucket.context();
    ctx.register_batch("t", megabytes(12)).unwrap();
    bucket.inject(|request| request.contains("partNumber=2").then_some(Fault::Refused(403)));
    let copy = format!("COPY t TO '{BUCKET}/out/' STORED AS BITEMPORAL {PERIOD}");
    assert_mentions(&error_of(&ctx, &copy).await, &["403"]);
    assert!(!bucket.request("GET", "?uploads").await.contains("<UploadId>"));
    assert_eq!(bucket.store.list(None).try_collect::<Vec<_>>().await.unwrap(), []);
}

#[tokio::test]
#[ignore = "needs the S3 mock"]
async fn a_folder_with_only_markers_is_empty() {
    let bucket = Bucket::new().await;
    for marker in ["/t/", "/t/_log/", "/t/rows/", "/out/", "/out/old/"] {
        bucket.request("PUT", marker).await;
    }
    let ctx = open(&bucket).await;
    run_all(&ctx, "INSERT INTO t VALUES (1), (2)").await;
    table_named(&ctx, "t").await.compact().await.unwrap();
    let open = format!("CREATE EXTERNAL TABLE u STORED AS BITEMPORAL LOCATION '{BUCKET}/t'");
    run_all(&ctx, &open).await;
    let copy = format!(
        "COPY (SELECT n AS f, 9 AS e FROM u) TO '{BUCKET}/out/' STORED AS BITEMPORAL {PERIOD}"
    );
    assert_eq!(lines(&ctx, &copy).await, ["2"]);
    assert_mentions(&error_of(&ctx, &copy).await, &["part-00000000.parquet", "empty folder"]);
}

#[tokio::test]
#[ignore = "needs the S3 mock"]
async fn a_compaction_deletes_in_one_request() {
    let bucket = Bucket::new().await;
    let ctx = open(&bucket).await;
    run_all(&ctx, "INSERT INTO t VALUES (0)").await;
    for _ in 0..31 {
        run_all(&ctx, "UPDATE t SET n = n + 1").await;
    }
    let requests = bucket.take_requests();
    assert_eq!(requests.iter().filter(|request| request.ends_with("?delete")).count(), 1);
    let files: Vec<_> = bucket.store.list(Some(&"t/rows".into())).try_collect().await.unwrap();
    assert_eq!(files.len(), 1);
}
