//! Expressions, errors and rows that are hard to send.

use datafusion::prelude::SessionContext;

use super::same_answers::Pair;
use super::workers::{PERIODS, run_all, try_batches};

/// Uses the number `value` in each place from which an expression goes to the workers.
async fn agree_everywhere(pair: &Pair, value: &str) {
    let (quoted, path) = (value.replace('\'', "''"), "t, sys_slide => 300, app_match => 'all'");
    for sql in [
        format!("SELECT * FROM window_aggregate({path}, aggregates => 'max({quoted}) AS m')"),
        format!(
            "SELECT * FROM window_aggregate({path}, aggregates => 'sum(id), count(DISTINCT {quoted}) AS n')"
        ),
        format!(
            "SELECT * FROM window_aggregate({path}, aggregates => 'sum(x), median({quoted}) AS m', group_by => city)"
        ),
        format!(
            "SELECT * FROM window_aggregate({path}, group_by => '{quoted} AS g', filter => '{quoted} > 2')"
        ),
        format!("SELECT step, max({value}) FROM window_rows({path}) GROUP BY step"),
        format!("SELECT * FROM temporal_aggregate(t, aggregates => 'max({quoted}) AS m')"),
        format!(
            "SELECT * FROM temporal_aggregate(t, aggregates => 'median(id)', group_by => '{quoted} AS g, city')"
        ),
        format!("SELECT city, max({value}) FROM t GROUP BY city"),
        format!("SELECT id, {value} FROM t WHERE {value} > 2"),
    ] {
        pair.agree(&sql).await;
    }
}

#[tokio::test]
async fn long_expressions_agree() {
    let pair = Pair::new().await;
    for terms in [44, 48, 60, 150] {
        let term = |at: usize| format!(" {} {}", ["+", "-"][at % 2], ["k", "v", "id"][at % 3]);
        agree_everywhere(&pair, &format!("k{}", (1..terms).map(term).collect::<String>())).await;
    }
    agree_everywhere(&pair, &["v"; 60].join(" + ")).await;
}

#[tokio::test]
async fn half_precision_constants_agree() {
    let pair = Pair::new().await;
    let half = |value| format!("arrow_cast({value}, 'Float16')");
    agree_everywhere(&pair, &format!("CAST({} * {} AS DOUBLE)", half("k"), half("1.5"))).await;
    let is_listed =
        format!("{} IN ({}, {}, {}, {})", half("k"), half("1"), half("3"), half("4"), half("9"));
    agree_everywhere(&pair, &format!("CASE WHEN {is_listed} THEN k END")).await;
}

#[tokio::test]
async fn lambdas_agree() {
    let pair = Pair::new().await;
    pair.run("SET datafusion.sql_parser.dialect = 'duckdb'").await;
    agree_everywhere(&pair, "array_max(array_transform([k, v], n -> n * 2))").await;
    agree_everywhere(&pair, "array_max(array_transform([k, 1], n -> n + v))").await;
}

#[tokio::test]
async fn a_long_error_arrives_whole() {
    let pair = Pair::new().await;
    for bytes in [20_000, 2_000_000] {
        let cast = format!("CAST(repeat(city, {}) AS INT)", bytes / "city 1".len());
        for sql in [
            format!("SELECT {cast} FROM t WHERE id = 11"),
            format!(
                "SELECT * FROM temporal_aggregate(t, filter => 'id = 11', aggregates => 'sum({cast})')"
            ),
        ] {
            let expected =
                try_batches(&pair.local, &sql).await.unwrap_err().find_root().to_string();
            let found = try_batches(&pair.remote, &sql).await.unwrap_err().to_string();
            assert!(expected.len() > bytes && found.contains(&expected), "{sql}\n{found:.300}");
        }
    }
}

/// The bytes of the batches that `sql` gives, which hold whatever was sent with them.
async fn bytes_received(ctx: &SessionContext, sql: &str) -> usize {
    let batches = try_batches(ctx, sql).await.unwrap();
    let mut counter = datafusion::common::utils::memory::RecordBatchMemoryCounter::new();
    batches.iter().map(|batch| counter.count_batch(batch)).sum()
}

#[tokio::test]
async fn nested_text_is_sent_only_for_the_rows_that_are() {
    const ROWS: usize = 4000;
    const BYTES: usize = 200;
    let pair = Pair::new().await;
    let (file, text) =
        (pair.cluster.path("u.parquet"), format!("lpad(CAST(n AS VARCHAR), {BYTES}, 'x')"));
    let query = format!(
        "SELECT n AS sys_from, n + 1 AS sys_to, 0 AS app_from, 1 AS app_to, {{a: v}} AS in_struct, [v] AS in_list, \
         [{{a: [v]}}] AS deeper, {{a: arrow_cast(u, 'Dictionary(Int32, Utf8)')}} AS coded \
         FROM (SELECT n, {text} AS u, arrow_cast({text}, 'Utf8View') AS v FROM range({ROWS}) r(n))"
    );
    run_all(&pair.local, &format!("COPY ({query}) TO '{file}'")).await;
    pair.run(&format!(
        "CREATE EXTERNAL TABLE u STORED AS BITEMPORAL LOCATION '{file}' OPTIONS ({PERIODS})"
    ))
    .await;
    pair.run("SET datafusion.execution.batch_size = 100").await;
    for column in ["in_struct", "in_list", "deeper", "coded"] {
        let sql = format!("SELECT {column} FROM u");
        pair.agree(&sql).await;
        let bytes = bytes_received(&pair.remote, &sql).await;
        assert!(bytes < 2 * ROWS * BYTES, "{bytes} bytes of {column}");
    }
}
