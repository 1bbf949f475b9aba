//! Generated expressions in our arguments, against the same SQL on a `MemTable`.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::DataType;
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use fastrand::Rng;

use crate::common::{assert_close, context, index_query, lines, run_all, text_of, try_batches};

/// Each column is made from `n`, and is NULL in some rows.
const ROWS: &str = "SELECT
    (n * 7 % 11 - 5)::int AS i,
    ((n * 1013 % 4001 - 2000) / 100.0)::decimal(10, 2) AS d,
    ((n * 877 % 9001) / 10000.0)::decimal(22, 4) AS fine,
    ((n * 31 % 97) / 8.0)::decimal(45, 3) AS wide,
    (n % 9) * 0.25 AS x,
    arrow_cast('Word ' || (n % 4), 'Utf8') AS s,
    arrow_cast('a text that is not inlined ' || (n % 3), 'Utf8View') AS view,
    arrow_cast(arrow_cast('Word ' || (n % 5), 'Utf8'), 'Dictionary(Int32, Utf8)') AS word,
    arrow_cast(n % 4, 'Dictionary(Int8, Int64)') AS code,
    (19000 + n * 17)::int::date AS born,
    arrow_cast(1700000000 + n * 40000, 'Timestamp(s)') AS secs,
    arrow_cast(1700000000123 + n * 50000000, 'Timestamp(ms)') AS millis,
    arrow_cast(1700000000123456 + n * 60000000000, 'Timestamp(µs, \"Asia/Tokyo\")') AS micros,
    arrow_cast(1700000000123456789 + n * 70000000000000, 'Timestamp(ns)') AS nanos,
    value % 4 AS app_from, value % 4 + 1 + value % 3 AS app_to
  FROM (SELECT value, nullif(value, value / 7 * 7) AS n FROM range(24))";

const PATH: &str = "app_start => 0, app_slide => 1, slides => 5";
const INSTANTS: &str = "JOIN range(6) r(step) ON period_start <= step AND step < period_end";

/// In a template, `#`, `$`, `@` and `?` stand for a number, a text, a time and a truth.
fn forms(kind: char) -> [&'static [&'static str]; 2] {
    match kind {
        '#' => [
            &["i", "d", "d", "fine", "wide", "x", "code"],
            &[
                "round(#)",
                "round(#, 0)",
                "round(#, 1)",
                "round(#, -1)",
                "round(#, 3 - 2)",
                "trunc(#, 1)",
                "abs(#)",
                "ceil(#)",
                "floor(#)",
                "power(#, 1)",
                "signum(#)",
                "(- #)",
                "(# + #)",
                "(# * 1)",
                "(# * 1.5)",
                "(# / 4)",
                "(# % 3)",
                "coalesce(#, 0)",
                "nvl(#, #)",
                "nullif(#, 1)",
                "greatest(#, #)",
                "CASE WHEN ? THEN # ELSE # END",
                "CAST(# AS DECIMAL(12, 1))",
                "arrow_cast(#, 'Float32')",
                "length($)",
                "strpos($, '1')",
                "date_part('day', @)",
                "date_part('ep' || 'och', @)",
                "to_unixtime(@)",
            ],
        ],
        '$' => [
            &["s", "view", "word"],
            &[
                "upper($)",
                "substr($, 2, 5)",
                "left($, 3 + 3)",
                "reverse($)",
                "btrim($, 'W')",
                "replace($, 'o', '0')",
                "concat($, 'x', 'y')",
                "concat_ws('-', $, $)",
                "($ || $)",
                "split_part($, ' ', 2)",
                "regexp_replace($, '[0-2]', 'n')",
                "coalesce($, 'none')",
                "nullif($, 'Word 1')",
                "CASE WHEN ? THEN $ ELSE $ END",
                "CAST(# AS VARCHAR)",
                "to_char(@, '%Y-%m')",
                "arrow_typeof(#)",
                "named_struct('a', $, 'b', #)['a']",
            ],
        ],
        '@' => [
            &["born", "secs", "millis", "micros", "nanos"],
            &[
                "date_trunc('month', @)",
                "date_trunc('d' || 'ay', @)",
                "date_bin(INTERVAL '2 days', @)",
                "(@ + INTERVAL '1 month')",
                "coalesce(@, @)",
                "least(@, @)",
                "CAST(@ AS DATE)",
                "to_timestamp_millis(@)",
                "to_local_time(@)",
                "from_unixtime(i, 'Europe/Paris')",
                "(@ AT TIME ZONE 'Europe/Paris')",
            ],
        ],
        _ => [
            &["(i > 0)", "(word = s)"],
            &[
                "(# > #)",
                "(# = #)",
                "(# BETWEEN 0 AND 5)",
                "(# IN (0, 1, 2, 10))",
                "($ < $)",
                "($ LIKE '%1')",
                "starts_with($, 'Word')",
                "(@ <= @)",
                "(@ > '2023-11-20')",
                "(@ IS NULL)",
                "(? OR ?)",
                "(NOT ?)",
            ],
        ],
    }
}

fn fill(rng: &mut Rng, template: &str, depth: u8) -> String {
    let part = |symbol: char| match symbol {
        '#' | '$' | '@' | '?' => {
            let [columns, calls] = forms(symbol);
            match depth {
                0 => (*rng.choice(columns).unwrap()).to_owned(),
                _ => {
                    let (call, depth) = (rng.choice(calls).unwrap(), rng.u8(..depth));
                    fill(rng, call, depth)
                }
            }
        }
        other => other.to_string(),
    };
    template.chars().map(part).collect()
}

/// Our query, and one that means the same over `steps`, which has each row at each of its steps.
fn random_pair(rng: &mut Rng) -> [String; 2] {
    let kind = rng.choice(["#", "#", "$", "@"]).unwrap();
    let (key, other_key, test) = (fill(rng, kind, 2), fill(rng, kind, 1), fill(rng, "?", 2));
    let aggregates = [
        "sum(#)",
        "round(avg(#), 2)",
        "round(sum(#), 0) + max(#)",
        "round(max(#), 1)",
        "count(DISTINCT $)",
        "upper(min($))",
        "max(@)",
        "date_trunc('day', min(@))",
        "median(#)",
        "sum(#) FILTER (WHERE ?)",
    ];
    let aggregate = rng.choice(aggregates).unwrap();
    let aggregate = fill(rng, aggregate, 1);
    let arguments =
        format!("filter => {test}, group_by => $${key} AS k$$, aggregates => $${aggregate} AS a$$");
    let grouped = |source: &str| {
        format!("SELECT step, {key} AS k, {aggregate} FROM {source} WHERE {test} GROUP BY 1, 2")
    };
    match rng.u8(..5) {
        0 => [
            format!("SELECT step, k, a FROM window_aggregate(t, {PATH}, {arguments})"),
            grouped("steps"),
        ],
        1 => [grouped(&format!("window_rows(t, {PATH})")), grouped("steps")],
        2 => [
            format!("SELECT step, k, a FROM temporal_aggregate(t, {arguments}) {INSTANTS}"),
            grouped("steps"),
        ],
        3 => [
            format!(
                "SELECT step, k FROM temporal_coalesce(t, columns => $${key} AS k$$) {INSTANTS}"
            ),
            format!("SELECT DISTINCT step, {key} FROM steps"),
        ],
        _ => [
            format!(
                "SELECT step, count(*) FROM temporal_join(t, t, keys => $${key} = {other_key}$$) \
                 {INSTANTS} GROUP BY 1"
            ),
            format!(
                "SELECT step, count(*) FROM (SELECT step, {key} AS a FROM steps) l \
                 JOIN (SELECT step AS other, {other_key} AS b FROM steps) r \
                 ON step = other AND a = b GROUP BY 1"
            ),
        ],
    }
}

async fn stock_batches(stock: &SessionContext, sql: &str) -> Result<Vec<RecordBatch>> {
    stock.sql(sql).await?.collect().await
}

fn types_of(batches: &[RecordBatch]) -> Option<Vec<DataType>> {
    let first = batches.iter().find(|batch| batch.num_rows() > 0)?;
    Some(first.columns().iter().map(|column| column.data_type().clone()).collect())
}

#[tokio::test(flavor = "multi_thread")]
async fn values_and_types_are_those_of_a_plain_table() {
    let (ctx, stock) = (context(), SessionContext::new());
    index_query(&ctx, "t", ROWS).await.unwrap();
    let steps = format!(
        "SELECT * FROM ({ROWS}) t JOIN range(6) r(step) ON app_from <= step AND step < app_to"
    );
    let steps = stock_batches(&stock, &steps).await.unwrap();
    let steps = MemTable::try_new(steps[0].schema(), vec![steps]).unwrap();
    stock.register_table("steps", Arc::new(steps)).unwrap();

    let (seeds, mut compared) = (crate::common::seeds(250), 0);
    for seed in seeds.clone() {
        let [ours, theirs] = random_pair(&mut Rng::with_seed(seed));
        let Ok(expected) = stock_batches(&stock, &theirs).await else { continue };
        let case = format!("seed {seed}: {ours}");
        let found =
            try_batches(&ctx, &ours).await.unwrap_or_else(|error| panic!("{case}\n{error}"));
        assert_eq!(types_of(&found), types_of(&expected), "{case}");
        let [found, expected] = [found, expected].map(|batches| {
            let mut rows = text_of(&batches);
            rows.sort();
            rows
        });
        assert_close(&found, &expected, &case);
        compared += 1;
    }
    assert!(compared > seeds.count() / 2, "DataFusion ran only {compared} of the queries");
}

#[tokio::test]
async fn a_rounded_decimal_keeps_its_scale() {
    let ctx = context();
    let create = "CREATE TABLE t (d DECIMAL(10, 2), f INT, e INT, PERIOD FOR p (f, e)) \
         AS VALUES (10.26, 0, 5), (20.11, 0, 5)";
    run_all(&ctx, create).await;
    for sql in [
        "SELECT round(d, 0) FROM window_rows(t, app_start => 1) GROUP BY step, round(d, 0)",
        "SELECT k FROM window_aggregate(t, app_start => 1, group_by => 'round(d, 0) AS k')",
        "SELECT k FROM temporal_aggregate(t, group_by => 'round(d, 0) AS k')",
        "SELECT k FROM temporal_coalesce(t, columns => 'round(d, 0) AS k')",
    ] {
        assert_eq!(lines(&ctx, &format!("{sql} ORDER BY 1")).await, ["10", "20"], "{sql}");
    }
    for function in ["window_aggregate", "temporal_aggregate"] {
        let sql = format!("SELECT a FROM {function}(t, aggregates => 'round(avg(d), 2) AS a')");
        assert_eq!(lines(&ctx, &sql).await, ["15.19"], "{sql}");
    }
}
