//! Pushdown and the incremental rule change no answer.

use std::sync::Arc;

use datafusion::datasource::MemTable;
use fastrand::Rng;

use crate::common::{
    assert_close, assert_mentions, context, error_of, lines, sorted_rows, try_batches,
    with_accounts,
};
use crate::oracle::{Call, Table};

fn comparison(rng: &mut Rng, columns: &[String]) -> String {
    let column = rng.choice(columns).unwrap();
    let op = rng.choice(["<", "<=", "=", ">=", ">", "<>"]).unwrap();
    let value = if rng.u8(..12) == 0 { i64::MAX } else { rng.i64(-18..28) };
    match rng.u8(..10) {
        _ if column == "g" => format!("g {op} '{}'", rng.choice(["a", "b", ""]).unwrap()),
        0 => format!("{column} IS NULL"),
        1 => format!("{column} IS NOT NULL"),
        2 => format!("({column} IS NULL OR {column} {op} {value})"),
        3 => format!("coalesce({column}, {}) {op} {value}", rng.i64(0..40)),
        4 => format!("{column} IN (1, 2, 4, {value})"),
        5 => format!("{column} BETWEEN {} AND {value}", rng.i64(-18..10)),
        6 => format!("{value} {op} {column}"),
        _ => format!("{column} {op} {value}"),
    }
}

fn predicate(rng: &mut Rng, columns: &[String]) -> String {
    let term = |rng: &mut Rng| match rng.u8(..5) {
        0 => format!("({} OR {})", comparison(rng, columns), comparison(rng, columns)),
        _ => comparison(rng, columns),
    };
    (0..rng.usize(1..4)).map(|_| term(rng)).collect::<Vec<_>>().join(" AND ")
}

#[tokio::test(flavor = "multi_thread")]
async fn a_filter_finds_what_it_finds_in_a_plain_table() {
    let mut looked_up = 0;
    for seed in 0..120 {
        let rng = &mut Rng::with_seed(seed);
        let (table, ctx) = (Table::random(rng), context());
        let batch = table.batch(rng);
        let columns: Vec<_> =
            batch.schema().fields().iter().map(|field| field.name().clone()).collect();
        ctx.register_table(
            "plain",
            Arc::new(MemTable::try_new(batch.schema(), vec![vec![batch.clone()]]).unwrap()),
        )
        .unwrap();
        ctx.register_table("t", Arc::new(table.index(batch, rng.u8(..4) > 0, rng))).unwrap();
        for _ in 0..10 {
            let (list, test) = (columns.join(", "), predicate(rng, &columns));
            let sql = format!("SELECT {list} FROM t WHERE {test}");
            let expected =
                sorted_rows(&ctx, &format!("SELECT {list} FROM plain WHERE {test}")).await;
            assert_eq!(sorted_rows(&ctx, &sql).await, expected, "seed {seed}: {sql}");
            let metrics = lines(&ctx, &format!("EXPLAIN ANALYZE {sql}")).await.concat();
            looked_up += usize::from(
                metrics.contains("partitions_looked_up=")
                    && !metrics.contains("partitions_looked_up=0"),
            );
        }
    }
    assert!(looked_up > 200, "the indexes should be used, but were only {looked_up} times");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_filter_above_a_window_finds_what_it_finds_in_a_copy() {
    let columns = ["step", "sys_window_start", "sys_window_end", "app_window_end", "v", "g"]
        .map(String::from);
    for seed in 0..150 {
        let rng = &mut Rng::with_seed(seed);
        let table = Table::random(rng);
        let (ctx, arguments) = (table.register(rng), Call::random(rng, &table).sql());
        let call = match seed % 3 {
            0 => format!("window_rows({arguments})"),
            1 => format!("window_changes({arguments})"),
            _ => {
                format!("window_aggregate({arguments}, group_by => g, aggregates => 'sum(v) AS v')")
            }
        };
        try_batches(&ctx, &format!("CREATE TABLE copy AS SELECT * FROM {call}")).await.unwrap();
        for _ in 0..3 {
            let test = predicate(rng, &columns);
            let expected = sorted_rows(&ctx, &format!("SELECT * FROM copy WHERE {test}")).await;
            assert_eq!(
                sorted_rows(&ctx, &format!("SELECT * FROM {call} WHERE {test}")).await,
                expected,
                "seed {seed}: {call} {test}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn group_by_step_gives_the_same_with_the_rule_on_and_off() {
    let columns = ["step", "sys_window_end", "v", "g"].map(String::from);
    let mut rewritten = 0;
    for seed in 0..250 {
        let rng = &mut Rng::with_seed(seed);
        let table = Table::random(rng);
        let (ctx, arguments) = (table.register(rng), Call::random(rng, &table).sql());
        let source = match rng.u8(..6) {
            0 => format!(
                "(SELECT step, sys_window_end, g, v + 1 AS v FROM window_rows({arguments}) WHERE v <> 2) AS w"
            ),
            1 => format!("(SELECT * FROM window_rows({arguments}) LIMIT 20) AS w"),
            _ => format!("window_rows({arguments})"),
        };
        let groups = rng
            .choice([
                "step",
                "step",
                "step, g",
                "g, sys_window_end, step",
                "step, v % 2",
                "step, v + step",
                "g",
            ])
            .unwrap();
        let choices = [
            "count(*)",
            "sum(v)",
            "avg(v)",
            "count(DISTINCT g)",
            "min(g), max(v)",
            "stddev(v)",
            "sum(v) FILTER (WHERE g = 'a')",
            "sum(v * step)",
            "1",
        ];
        let aggregates = rng.choice(choices).unwrap();
        let filter =
            if rng.bool() { format!("WHERE {}", predicate(rng, &columns)) } else { String::new() };
        let having = if rng.u8(..4) == 0 { "HAVING count(*) > 1" } else { "" };
        let sql = format!(
            "SELECT {groups}, {aggregates} FROM {source} {filter} GROUP BY {groups} {having}"
        );

        let found = sorted_rows(&ctx, &sql).await;
        rewritten += usize::from(
            lines(&ctx, &format!("EXPLAIN {sql}"))
                .await
                .concat()
                .contains("function=window_aggregate"),
        );
        assert!(ctx.remove_optimizer_rule("bitemporal_incremental_aggregates"));
        assert_close(&found, &sorted_rows(&ctx, &sql).await, &format!("seed {seed}: {sql}"));
    }
    assert!(rewritten > 80, "the rule should apply, but did only {rewritten} times");
}

#[tokio::test]
async fn a_key_at_a_time_is_looked_up_and_other_partitions_are_pruned() {
    let ctx = context();
    let frame = ctx.sql("SELECT value / 4 AS id, value % 4 AS sys_from, value % 4 + 1 AS sys_to FROM generate_series(0, 3999)").await.unwrap();
    let builder =
        datafusion_bitemporal::BitemporalTable::builder(Arc::clone(frame.schema().inner()));
    let table = builder
        .system_time("sys_from", "sys_to")
        .key(["id"])
        .partition_rows(1000)
        .build_from_dataframe(frame)
        .await;
    ctx.register_table("t", Arc::new(table.unwrap())).unwrap();
    let sql =
        "SELECT row_id FROM t WHERE id = 600 AND sys_from <= 2 AND (sys_to IS NULL OR sys_to > 2)";
    assert_eq!(lines(&ctx, sql).await, ["2402"]);
    let metrics = lines(&ctx, &format!("EXPLAIN ANALYZE {sql}")).await.concat();
    assert_mentions(
        &metrics,
        &["partitions_looked_up=1", "partitions_pruned=3", "partitions_scanned=0"],
    );
    let metrics =
        lines(&ctx, "EXPLAIN ANALYZE SELECT id FROM t WHERE sys_from <= 2").await.concat();
    assert_mentions(&metrics, &["partitions_scanned=4"]);
}

/// One key rises with the rows, one rises between NULLs, and one falls.
#[tokio::test]
async fn ranges_of_keys_give_the_same_rows_whatever_the_keys_order() {
    let ctx = context();
    let rows =
        "SELECT n, n / 3 AS a, nullif(n % 7, 0) * 0 + n AS b, 5000 - n AS c FROM range(5000) r(n)";
    let options = "OPTIONS ('bitemporal.key' 'a,b,c', 'bitemporal.partition_rows' '2000')";
    try_batches(&ctx, &format!("CREATE TABLE t WITH SYSTEM VERSIONING {options} AS {rows}"))
        .await
        .unwrap();
    try_batches(&ctx, "DELETE FROM t WHERE n % 11 = 0").await.unwrap();
    for filter in [
        "a BETWEEN 101 AND 1203",
        "a > 666",
        "a < 667",
        "b > 70 AND b <= 4501",
        "c BETWEEN 333 AND 4321",
        "a >= 100 AND b < 1500 AND c < 4500",
        "a < 200 AND b > 1000",
        "a > 9000 OR a > 8000",
    ] {
        let ours = format!("SELECT n FROM t WHERE {filter} ORDER BY n");
        let plain = format!("SELECT n FROM ({rows}) WHERE n % 11 > 0 AND ({filter}) ORDER BY n");
        assert_eq!(lines(&ctx, &ours).await, lines(&ctx, &plain).await, "{filter}");
    }
}

#[tokio::test]
async fn an_index_without_history_answers_for_the_present_only() {
    let ctx = with_accounts(context()).await;
    let create = "CREATE EXTERNAL TABLE present STORED AS BITEMPORAL LOCATION 'tests/data/accounts.csv' OPTIONS (\
         'bitemporal.system_time' 'sys_from,sys_to', 'bitemporal.application_time' 'app_from,app_to', 'bitemporal.history' 'false')";
    try_batches(&ctx, create).await.unwrap();
    for arguments in [
        "app_slide => 1",
        "sys_start => 109, sys_slide => 1, slides => 2",
        "sys_start => 107, sys_range => 3, sys_match => 'starts,at_end'",
    ] {
        let expected =
            lines(&ctx, &format!("SELECT * FROM window_rows(accounts, {arguments})")).await;
        assert_eq!(
            lines(&ctx, &format!("SELECT * FROM window_rows(present, {arguments})")).await,
            expected
        );
    }
    for arguments in [
        "sys_start => 108",
        "sys_match => 'all'",
        "sys_start => 110, sys_slide => -1",
        "sys_start => 120, sys_match => 'starts'",
    ] {
        assert_mentions(
            &error_of(&ctx, &format!("SELECT * FROM window_rows(present, {arguments})")).await,
            &["history = false"],
        );
    }
    assert_eq!(lines(&ctx, "SELECT count(id) FROM present WHERE sys_from < 103").await, ["3"]);
}
