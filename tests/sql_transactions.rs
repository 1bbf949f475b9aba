//! `BEGIN`, `COMMIT` and `ROLLBACK`, beside other sessions.

use std::sync::Arc;

use datafusion::prelude::SessionContext;
use datafusion_bitemporal::{TemporalSql, WriteConflict};

use crate::common::{
    assert_mentions, batches, context, error_of, lines, reopen, run_all, table_named, try_batches,
};
use crate::storage::files;

const CREATE: &str = "CREATE TABLE t (id INT PRIMARY KEY, v INT, a BIGINT AS ROW START, b BIGINT AS ROW END) WITH SYSTEM VERSIONING";
const ALL: &str = "SELECT id, v, a, b FROM t FOR SYSTEM_TIME ALL ORDER BY row_id";

/// Two sessions with one table of one row, which is stored if a `location` is given.
async fn sessions(location: Option<&str>) -> [SessionContext; 2] {
    let (first, stored) =
        (context(), location.map(|it| format!("LOCATION '{it}'")).unwrap_or_default());
    run_all(&first, &format!("{CREATE} {stored}; INSERT INTO t VALUES (1, 10)")).await;
    if let Some(location) = location {
        return [first, reopen(location).await.unwrap()];
    }
    let second = context();
    second.register_table("t", Arc::new(table_named(&first, "t").await)).unwrap();
    [first, second]
}

#[tokio::test]
async fn an_open_transaction_blocks_no_writer_and_loses_the_race() {
    let folder = tempfile::tempdir().unwrap();
    for location in [None, folder.path().to_str()] {
        let [slow, quick] = sessions(location).await;
        run_all(&slow, "BEGIN; UPDATE t SET v = v + 1").await;
        batches(&quick, "UPDATE t SET v = v + 100").await;
        assert_eq!(lines(&slow, "SELECT v FROM t").await, ["11"]);
        assert!(WriteConflict::caused(&try_batches(&slow, "COMMIT").await.unwrap_err()));
        assert_eq!(lines(&slow, ALL).await, ["1 10 1 2", "1 110 2 NULL"]);

        // What it only read counts too, since its write may rest on that.
        run_all(&slow, "BEGIN; SELECT * FROM t").await;
        batches(&quick, "DELETE FROM t").await;
        assert_eq!(lines(&slow, "SELECT v FROM t").await, ["110"]);
        batches(&slow, "INSERT INTO t VALUES (2, 110)").await;
        assert!(WriteConflict::caused(&try_batches(&slow, "COMMIT").await.unwrap_err()));
    }
}

#[tokio::test]
async fn a_dropped_transaction_leaves_no_file_and_no_memory() {
    let folder = tempfile::tempdir().unwrap();
    let [ctx, other] = sessions(folder.path().to_str()).await;
    let (before, pool) = (files(folder.path()), Arc::clone(&ctx.runtime_env().memory_pool));
    run_all(
        &ctx,
        "BEGIN; INSERT INTO t SELECT value + 2, 0 FROM range(10000); DELETE FROM t WHERE id < 5",
    )
    .await;
    drop(ctx);
    assert_eq!((files(folder.path()), pool.reserved()), (before, 0));
    batches(&other, "UPDATE t SET v = 11").await;
    assert_eq!(lines(&other, ALL).await, ["1 10 1 2", "1 11 2 NULL"]);
}

#[tokio::test]
async fn a_range_index_never_takes_in_rows_that_are_rolled_back() {
    let [ctx, other] = sessions(None).await;
    let total = "SELECT sum(v) FROM t WHERE id BETWEEN 0 AND 9";
    run_all(&ctx, "CREATE INDEX i ON t USING range_aggregate (id) INCLUDE (v); BEGIN; INSERT INTO t VALUES (2, 5)").await;
    assert_eq!([lines(&ctx, total).await, lines(&other, total).await], [["15"], ["10"]]);
    run_all(&ctx, "ROLLBACK; INSERT INTO t VALUES (2, 7)").await;
    assert_eq!(lines(&ctx, total).await, ["17"]);
}

#[tokio::test]
async fn a_write_that_outlives_its_transaction_is_refused() {
    let [ctx, _] = sessions(None).await;
    batches(&ctx, "BEGIN").await;
    let write = ctx.temporal_sql("DELETE FROM t").await.unwrap();
    assert_mentions(
        &error_of(&ctx, "SELECT * FROM window_changes(t, follow => true, slides => 1)").await,
        &["follow cannot run"],
    );
    batches(&ctx, "ROLLBACK").await;
    assert_mentions(&write.collect().await.unwrap_err().to_string(), &["has ended"]);
    assert_eq!(lines(&ctx, ALL).await, ["1 10 1 NULL"]);
}
