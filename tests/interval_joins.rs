//! Ordinary joins on periods, with our rule on and off.

use datafusion::prelude::{SessionConfig, SessionContext};
use fastrand::Rng;

use crate::common::{batches, context_with, lines, run_all, sorted_rows};
use crate::random_windows::text;

/// Periods that are reversed, empty, or NULL at either end are all there.
async fn random_table(ctx: &SessionContext, name: &str, rng: &mut Rng) {
    let (keys, has_extremes) = (rng.choice([2, 200]).unwrap(), rng.bool());
    let mut row = |_| {
        let from = rng.i64(-20..20);
        let to = if has_extremes && rng.u8(..20) == 0 { i64::MAX } else { from + rng.i64(-2..8) };
        let values = [rng.i64(0..keys), from, to]
            .map(|value| text(Some(value).filter(|_| rng.u8(..12) > 0)));
        format!("({})", values.join(", "))
    };
    let rows: Vec<_> = (0..70).map(&mut row).collect();
    batches(
        ctx,
        &format!(
            "CREATE TABLE {name} (k BIGINT, f BIGINT, e BIGINT) AS VALUES {}",
            rows.join(", ")
        ),
    )
    .await;
}

const KEYS: [&str; 4] = [
    "",
    "a.k = b.k AND",
    "CAST(a.k AS VARCHAR) = CAST(b.k AS VARCHAR) AND a.f % 2 = b.f % 2 AND",
    "[a.k * 0.5] = [b.k * 0.5] AND",
];

const ON_PERIODS: [&str; 9] = [
    "a.f < b.e AND b.f < a.e",
    "b.e >= a.f AND a.e > b.f AND a.f + b.f <> 3",
    "a.f <= b.f AND b.f < a.e",
    "a.f BETWEEN b.f AND b.e",
    "(b.e IS NULL OR a.f < b.e) AND (b.f < a.e OR a.e IS NULL)",
    "a.f < coalesce(b.e, 99) AND b.f - 2 < coalesce(a.e, 99)",
    "a.e <= b.e AND b.e <= a.e",
    "(a.f IS NULL OR a.f <= b.e) AND (b.f IS NULL OR b.f < a.e)",
    "a.e < b.e AND (a.k = 0 OR b.f <= a.e)",
];

#[tokio::test(flavor = "multi_thread")]
async fn the_rule_changes_no_answer() {
    let (mut swept, mut handed_back) = (0, 0);
    for seed in 0..12 {
        let rng = &mut Rng::with_seed(seed);
        let mut config = SessionConfig::new()
            .with_batch_size(rng.choice([16, 8192]).unwrap())
            .with_target_partitions(rng.usize(1..4));
        if seed % 2 == 0 {
            let optimizer = &mut config.options_mut().optimizer;
            (
                optimizer.hash_join_single_partition_threshold,
                optimizer.hash_join_single_partition_threshold_rows,
            ) = (0, 0);
        }
        let ctx = context_with(config);
        random_table(&ctx, "a", rng).await;
        random_table(&ctx, "b", rng).await;
        for test in ON_PERIODS {
            let (key, columns) =
                (rng.choice(KEYS).unwrap(), rng.choice(["*", "count(*)", "b.k, a.e"]).unwrap());
            let sql = format!("SELECT {columns} FROM a JOIN b ON {key} {test}");
            batches(&ctx, "SET bitemporal.interval_joins = false").await;
            assert!(
                !lines(&ctx, &format!("EXPLAIN {sql}")).await.concat().contains("interval join")
            );
            let expected = sorted_rows(&ctx, &sql).await;
            batches(&ctx, "SET bitemporal.interval_joins = true").await;
            assert_eq!(sorted_rows(&ctx, &sql).await, expected, "seed {seed}: {sql}");
            let plan = lines(&ctx, &format!("EXPLAIN ANALYZE {sql}")).await.concat();
            assert!(plan.contains("interval join"), "{sql}\n{plan}");
            *(if plan.contains("ordinary_joins=") { &mut handed_back } else { &mut swept }) += 1;
        }
    }
    assert!(swept > 30 && handed_back > 5, "{swept} swept, and {handed_back} left to DataFusion");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_rule_changes_no_answer_inside_other_queries() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().display();
    let tables = format!(
        "SET datafusion.sql_parser.dialect = 'duckdb'; \
         CREATE TABLE a AS SELECT n % 5 AS k, n AS f, n + 9 AS e, arrow_cast(CAST(n % 5 AS VARCHAR), 'Dictionary(Int32, Utf8)') AS d FROM range(200) r(n); \
         COPY (SELECT n % 7 AS k, n AS f, n + 3 AS e FROM range(300) r(n)) TO '{path}/b.parquet'; \
         CREATE EXTERNAL TABLE b STORED AS PARQUET LOCATION '{path}/b.parquet'"
    );
    let on = "a.k = b.k AND a.f < b.e AND b.f < a.e";
    for threshold in [0, 1 << 20] {
        let mut config = SessionConfig::new().with_target_partitions(4).with_batch_size(32);
        config.options_mut().optimizer.hash_join_single_partition_threshold = threshold;
        config.options_mut().optimizer.hash_join_single_partition_threshold_rows = threshold;
        let ctx = context_with(config);
        run_all(&ctx, &tables).await;
        for sql in [
            format!("SELECT * FROM a JOIN b ON {on}"),
            format!("SELECT count(*) FROM (SELECT * FROM a JOIN b ON {on} LIMIT 50)"),
            format!("SELECT * FROM a JOIN b ON {on} ORDER BY b.f DESC, a.f LIMIT 5"),
            format!("SELECT count(*) FROM a JOIN b ON {on} JOIN a c ON c.f <= b.f AND b.f < c.e"),
            format!("SELECT * FROM a JOIN b ON {on} WHERE a.f > 999"),
            format!("SELECT * FROM a JOIN b ON {on} AND a.e + b.e > (SELECT max(f) FROM a)"),
            "SELECT * FROM a JOIN b ON a.d = arrow_cast(CAST(b.k AS VARCHAR), 'Dictionary(Int32, Utf8)') AND a.f < b.e AND b.f < a.e".to_owned(),
            // Only rows with no partner divide by zero.
            "SELECT * FROM a JOIN b ON a.k = b.k AND a.f < b.e + 1 / (b.k - 6) AND b.f < a.e".to_owned(),
            "SELECT * FROM a JOIN b ON a.k = b.k AND a.f < array_max(array_transform([b.k], n -> n + b.e)) AND b.f < a.e".to_owned(),
            "WITH RECURSIVE r AS (SELECT k, f FROM b WHERE f < 60 UNION ALL \
             SELECT r.k, a.e + 70 FROM r JOIN a ON a.k = r.k AND a.f <= r.f AND r.f < a.e) SELECT * FROM r".to_owned(),
        ] {
            batches(&ctx, "SET bitemporal.interval_joins = false").await;
            let expected = sorted_rows(&ctx, &sql).await;
            batches(&ctx, "SET bitemporal.interval_joins = true").await;
            assert_eq!(sorted_rows(&ctx, &sql).await, expected, "{sql}");
            let plan = lines(&ctx, &format!("EXPLAIN {sql}")).await.concat();
            assert!(plan.contains("interval join"), "{sql}\n{plan}");
        }
    }
}

#[tokio::test]
async fn other_joins_are_left_alone() {
    let (ctx, rng) = (context_with(SessionConfig::new()), &mut Rng::with_seed(1));
    random_table(&ctx, "a", rng).await;
    random_table(&ctx, "b", rng).await;
    for join in [
        "LEFT JOIN b ON a.f < b.e AND b.f < a.e",
        "JOIN b ON a.f < b.e AND a.e < b.f",
        "JOIN b ON a.f < b.e OR b.f < a.e",
        "JOIN b ON (a.k IS NOT DISTINCT FROM b.k) AND a.f < b.e AND b.f < a.e",
        "JOIN b ON a.f * 0.5 < b.e AND b.f * 0.5 < a.e",
    ] {
        let plan = lines(&ctx, &format!("EXPLAIN SELECT * FROM a {join}")).await.concat();
        assert!(!plan.contains("interval join"), "{join}");
    }
}
