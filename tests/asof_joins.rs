//! What an as-of join reads and holds. Its answers are tested in `random_asof_joins`.

use std::sync::Arc;

use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::functions_aggregate::expr_fn::sum;
use datafusion::prelude::{SessionConfig, SessionContext, col};
use futures::TryStreamExt;

use crate::common::{assert_mentions, context, lines, run_all, table_named, text_of};

/// The key `n % 1000` has the value `n` from the time `n / 1000` on.
fn series(rows: usize) -> String {
    format!("SELECT n % 1000 AS k, n / 1000 AS t, n AS v FROM range({rows}) r(n)")
}

fn limited(bytes: usize) -> SessionContext {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(bytes, 1.0).build().unwrap();
    let config = SessionConfig::new().with_target_partitions(2);
    let ctx = SessionContext::new_with_config_rt(config, Arc::new(runtime));
    datafusion_bitemporal::register(&ctx).unwrap();
    ctx
}

#[tokio::test]
async fn a_few_left_rows_read_only_their_keys() {
    let ctx = context();
    let create = format!(
        "CREATE TABLE r OPTIONS ('bitemporal.application_time' 't', 'bitemporal.key' 'k', 'bitemporal.partition_rows' '5000') AS {};
         CREATE TABLE l (id INT, k INT, t INT) AS VALUES (1, 7, 3), (2, 7, 100), (3, 999, 0), (4, 5000, 1), (5, NULL, 1)",
        series(10_000)
    );
    run_all(&ctx, &create).await;
    for query in [
        "SELECT sum(right_v) FROM asof_join(l, r, keys => k, app_time => t)",
        "SELECT sum(v) FROM l JOIN r FOR APPLICATION_TIME AS OF l.t ON l.k = r.k",
    ] {
        assert_eq!(lines(&ctx, query).await, [(3007 + 9007 + 999).to_string()]);
        let plan = lines(&ctx, &format!("EXPLAIN ANALYZE {query}")).await.concat();
        let scan = plan.lines().find(|line| line.contains("BitemporalScanExec")).unwrap();
        assert_mentions(scan, &["output_rows=20,", "partitions_scanned=0"]);
    }
}

async fn uses_version_index(ctx: &SessionContext, query: &str) -> bool {
    lines(ctx, &format!("EXPLAIN ANALYZE {query}")).await.concat().contains("indexed_lookups=")
}

#[tokio::test(flavor = "multi_thread")]
async fn a_version_index_counts_against_the_pool_gives_way_and_goes_with_a_commit() {
    const LIMIT: usize = 64 << 20;
    let ctx = limited(LIMIT);
    let create = format!(
        "CREATE TABLE r (k BIGINT, t BIGINT, v BIGINT, e BIGINT, PERIOD FOR p (t, e)) WITH SYSTEM VERSIONING;
         INSERT INTO r SELECT *, t + 1 FROM ({0}); CREATE VIEW l AS {0} WHERE n % 3 = 0",
        series(30_000)
    );
    run_all(&ctx, &create).await;
    let query = "SELECT count(*) FROM l JOIN r FOR p AS OF l.t ON l.k = r.k AND l.v = r.v";
    let pool = ctx.runtime_env().memory_pool.clone();
    let table_bytes = pool.reserved();
    assert!(!uses_version_index(&ctx, query).await && pool.reserved() == table_bytes);
    assert_eq!(lines(&ctx, query).await, ["10000"]);
    assert!(pool.reserved() >= table_bytes + 30_000 * 24 && uses_version_index(&ctx, query).await);

    let other = MemoryConsumer::new("other").register(&pool);
    other.try_grow(LIMIT - table_bytes).unwrap();
    other.free();
    assert_eq!(pool.reserved(), table_bytes);

    run_all(&ctx, &format!("{query}; UPDATE r SET v = -1 WHERE t = 0")).await;
    for _ in 0..3 {
        assert_eq!(lines(&ctx, query).await, [(10_000 - 334).to_string()]);
    }
}

#[tokio::test]
async fn a_history_in_which_searches_would_be_long_is_sorted_instead() {
    let ctx = context();
    // One version is visible at a time, and its start is unrelated to that time.
    let create = "CREATE TABLE r OPTIONS ('bitemporal.system_time' 'n,m', 'bitemporal.application_time' 't,e') AS
        SELECT n, n + 1 AS m, n * 7919 % 20011 AS t, 30000 AS e FROM range(20000) r(n)";
    run_all(&ctx, create).await;
    let query = "SELECT count(*) FROM asof_join((SELECT s FROM range(20000) r(s)), r, sys_time => s) WHERE right_n = s";
    assert_eq!(lines(&ctx, query).await, ["20000"]);
    assert!(!uses_version_index(&ctx, query).await);
}

#[tokio::test]
async fn both_inputs_may_be_larger_than_memory() {
    let (ctx, rows) = (limited(12 << 20), 400_000);
    let left = format!("(SELECT n, n % 1000 AS k, n / 1000 AS t FROM range({rows}) r(n))");
    let call = format!(
        "asof_join({left}, ({}), keys => k, application_time => 't', app_time => t",
        series(rows)
    );
    let query = format!("SELECT count(*) FROM {call}) WHERE right_v = n");
    assert_eq!(lines(&ctx, &query).await, [rows.to_string()]);
    let plan = lines(&ctx, &format!("EXPLAIN ANALYZE {query}")).await.concat();
    let join = plan.lines().find(|line| line.contains("BitemporalAsofJoinExec")).unwrap();
    assert!(join.contains("spill_count=") && !join.contains("spill_count=0"), "{join}");
    let query = format!(
        "SELECT count(*) FROM {call}, lookback => 1, aggregates => 'sum(v) AS s') WHERE s = 2 * n - 1000"
    );
    assert_eq!(lines(&ctx, &query).await, [(rows - 1000).to_string()]);
}

#[tokio::test]
async fn a_limit_stops_an_endless_left_input() {
    let query = format!(
        "SELECT right_v - k FROM asof_join((SELECT n % 1000 AS k FROM range(1000000000000000) r(n)), ({}),
           keys => k, application_time => 't') LIMIT 2",
        series(3000)
    );
    assert_eq!(lines(&limited(16 << 20), &query).await, ["2000", "2000"]);
}

#[tokio::test]
async fn each_commit_of_a_followed_left_input_is_joined_as_it_comes() {
    let ctx = context();
    let create = format!(
        "CREATE TABLE r AS {}; CREATE TABLE l (k BIGINT, t BIGINT) WITH SYSTEM VERSIONING; INSERT INTO l VALUES (1, 1)",
        series(3000)
    );
    run_all(&ctx, &create).await;
    let query = "SELECT right_v FROM asof_join(window_changes(l, follow => true), r, keys => k, application_time => 't', app_time => t)";
    let mut results = ctx.sql(query).await.unwrap().execute_stream().await.unwrap();
    assert_eq!(text_of(&[results.try_next().await.unwrap().unwrap()]), [["1001"]]);
    run_all(&ctx, "INSERT INTO l VALUES (2, 5)").await;
    assert_eq!(text_of(&[results.try_next().await.unwrap().unwrap()]), [["2002"]]);
}

#[tokio::test]
async fn the_rust_api_joins_a_table() {
    let ctx = context();
    let create = "CREATE TABLE r OPTIONS ('bitemporal.system_time' 'known', 'bitemporal.application_time' 't', 'bitemporal.key' 'k') AS
        SELECT * FROM (VALUES ('a', 1, 1, 10), ('a', 2, 2, 20), ('a', 2, 5, 21), ('a', 3, 3, 30), ('b', 2, 2, 7)) v(k, t, known, v)";
    run_all(&ctx, create).await;
    let left = ctx.sql("SELECT 'a' AS who, 4 AS s, 3 AS a").await.unwrap();
    let join = table_named(&ctx, "r").await.asof_join().unwrap().keys([(col("who"), col("k"))]);
    let join = join.sys_time(col("s")).app_time(col("a")).lookback(1).aggregates([sum(col("v"))]);
    assert_eq!(
        text_of(&join.join(left).unwrap().collect().await.unwrap()),
        [["a", "4", "3", "50"]]
    );
}
