//! Batches, plans, metrics, memory and cancellation.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use datafusion::execution::memory_pool::{GreedyMemoryPool, MemoryPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use futures::StreamExt;

use crate::common::{
    assert_mentions, batches, context, context_with, error_of, index_query, lines, with_accounts,
};

/// Windows of 2, 4, 4, 5 and 5 rows.
const FIVE_STEPS: &str = "accounts, sys_start => 104, sys_slide => 1, slides => 4";

/// The `step` column of each batch.
async fn steps_by_batch(ctx: &SessionContext, sql: &str) -> Vec<Vec<i64>> {
    let batches = batches(ctx, sql).await;
    batches
        .iter()
        .map(|batch| batch.column(0).as_primitive::<Int64Type>().values().to_vec())
        .collect()
}

async fn explain(ctx: &SessionContext, sql: &str) -> String {
    lines(ctx, &format!("EXPLAIN {sql}")).await.join("\n")
}

#[tokio::test]
async fn each_step_is_one_batch() {
    let ctx = with_accounts(context_with(SessionConfig::new().with_target_partitions(4))).await;
    let expected = [vec![0; 2], vec![1; 4], vec![2; 4], vec![3; 5], vec![4; 5]];
    for sql in [
        format!("SELECT * FROM window_rows({FIVE_STEPS})"),
        format!("SELECT step, balance * 2 FROM window_rows({FIVE_STEPS}) ORDER BY step"),
        format!("SELECT step FROM window_rows({FIVE_STEPS}) WHERE balance > step LIMIT 100"),
    ] {
        assert_eq!(steps_by_batch(&ctx, &sql).await, expected, "{sql}");
    }
    let changes =
        steps_by_batch(&ctx, &format!("SELECT step FROM window_changes({FIVE_STEPS})")).await;
    assert_eq!(changes, [vec![0; 2], vec![1; 4], vec![2; 2], vec![3], vec![4; 6]]);

    // So many rows would make DataFusion spread the projection over its partitions.
    let sql = "SELECT step, count * 2 FROM window_aggregate(accounts, sys_slide => 1, slides => 9999) WHERE step % 2 = 0";
    assert_eq!(
        steps_by_batch(&ctx, sql).await,
        (0..10_000).step_by(2).map(|step| [step]).collect::<Vec<_>>()
    );
}

#[tokio::test]
async fn a_step_larger_than_a_batch_is_split() {
    let ctx = with_accounts(context_with(SessionConfig::new().with_batch_size(4))).await;
    let found = steps_by_batch(&ctx, &format!("SELECT step FROM window_rows({FIVE_STEPS})")).await;
    assert_eq!(
        found,
        [vec![0; 2], vec![1; 4], vec![2; 4], vec![3; 4], vec![3], vec![4; 4], vec![4]]
    );
}

#[tokio::test]
async fn steps_are_packed_on_request_or_where_nobody_sees() {
    let ctx = with_accounts(context()).await;
    let call = format!("window_aggregate({FIVE_STEPS})");
    assert_mentions(&explain(&ctx, &format!("SELECT * FROM {call}")).await, &["packed=false"]);
    for sql in [
        format!("SELECT sum(count) FROM {call}"),
        format!("SELECT * FROM {call} ORDER BY count"),
        format!("SELECT * FROM {call} JOIN accounts ON id = step"),
        format!("COPY (SELECT * FROM {call}) TO 'never_written.csv'"),
    ] {
        assert_mentions(&explain(&ctx, &sql).await, &["packed=true"]);
    }
    batches(&ctx, "SET bitemporal.pack_steps = true").await;
    assert_eq!(steps_by_batch(&ctx, &format!("SELECT step FROM {call}")).await, [[0, 1, 2, 3, 4]]);
}

#[tokio::test]
async fn the_plan_shows_its_window_and_needs_no_sort_or_filter() {
    let ctx = with_accounts(context()).await;
    let sql = format!(
        "SELECT step, id FROM window_rows({FIVE_STEPS}, app_start => 14) WHERE balance > 30 AND sys_window_end >= 106 ORDER BY step"
    );
    let plan = explain(&ctx, &sql).await;
    assert_mentions(
        &plan,
        &[
            "sys=at_end [104, 104] then [105, 105]",
            "app=at_end [14, 14]",
            "filter=[balance > 30]",
            "steps=2..5",
        ],
    );
    assert!(!plan.contains("SortExec") && !plan.contains("FilterExec"), "{plan}");
    assert_mentions(
        &explain(&ctx, &format!("ANALYZE {sql}")).await,
        &["output_rows=3", "rows_found=3", "steps=3"],
    );
}

#[tokio::test]
async fn a_view_reads_the_clock_when_it_is_run() {
    let ctx = context();
    index_query(&ctx, "t", "SELECT TIMESTAMP '2020-01-01' AS sys_from, NULL::timestamp AS sys_to")
        .await
        .unwrap();
    batches(
        &ctx,
        "CREATE VIEW present AS SELECT sys_window_end FROM window_rows(t, sys_start => now())",
    )
    .await;
    assert_eq!(lines(&ctx, "SELECT sys_window_end = now() FROM present").await, ["true"]);
}

async fn limited(bytes: usize) -> (SessionContext, Arc<dyn MemoryPool>) {
    let pool: Arc<dyn MemoryPool> = Arc::new(GreedyMemoryPool::new(bytes));
    let runtime = RuntimeEnvBuilder::new().with_memory_pool(Arc::clone(&pool)).build_arc().unwrap();
    let ctx = SessionContext::new_with_config_rt(SessionConfig::new(), runtime);
    datafusion_bitemporal::register(&ctx).unwrap();
    let rows = "SELECT value AS sys_from, value + 10 AS sys_to FROM generate_series(0, 49999)";
    index_query(&ctx, "t", rows).await.unwrap();
    (ctx, pool)
}

#[tokio::test(flavor = "multi_thread")]
async fn memory_is_counted_and_a_limit_shortens_the_legs() {
    let (ctx, pool) = limited(2 << 20).await;
    let table_bytes = pool.reserved();
    assert!(table_bytes > 50_000 * 16);

    let sql = "SELECT count(*), sum(change) FROM window_changes(t, sys_slide => 1)";
    assert_eq!(lines(&ctx, sql).await, ["100000 0"]);
    let all_at_once = "SELECT * FROM window_rows(t, sys_match => 'all')";
    assert_mentions(
        &error_of(&ctx, all_at_once).await,
        &["Resources exhausted", "BitemporalWindowExec"],
    );

    let frame = ctx.sql("SELECT * FROM window_rows(t, sys_slide => 1)").await.unwrap();
    let mut stream = frame.execute_stream().await.unwrap();
    stream.next().await.unwrap().unwrap();
    assert!(pool.reserved() > table_bytes);
    drop(stream);
    assert_eq!(pool.reserved(), table_bytes);

    ctx.deregister_table("t").unwrap();
    assert_eq!(pool.reserved(), 0);
}

/// On one thread, the timer can fire only if the query yields. The path would take years.
#[tokio::test]
async fn a_query_that_outputs_nothing_can_be_cancelled() {
    let ctx = with_accounts(context()).await;
    batches(&ctx, "SET bitemporal.max_steps = 9000000000000000000").await;
    let sql = "SELECT * FROM window_changes(accounts, sys_start => 200, sys_slide => 1, slides => 1e18) WHERE change < 0";
    assert!(tokio::time::timeout(Duration::from_millis(50), batches(&ctx, sql)).await.is_err());
}
