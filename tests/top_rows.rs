//! A filter on a rank over `window_rows`, against the same over the oracle's windows.

use fastrand::Rng;

use crate::aggregates::register_members;
use crate::common::{context, lines, run_all, seeds, sorted_rows};
use crate::oracle::{Call, Table};
use crate::small_cache::on_demand;

const RATES: &str =
    "CREATE TABLE d (name VARCHAR, rate BIGINT) AS VALUES ('a', 1), ('a', 2), ('b', 3), ('', NULL)";

#[tokio::test(flavor = "multi_thread")]
async fn the_top_rows_are_those_of_the_whole_window() {
    for seed in seeds(120) {
        let rng = &mut Rng::with_seed(seed);
        let table = Table::random(rng);
        let ctx = if seed % 7 == 0 { on_demand(&table, rng).await } else { table.register(rng) };
        let call = Call::random(rng, &table);
        register_members(&ctx, &call.steps(&table));
        run_all(&ctx, RATES).await;

        let (join, rate) =
            rng.choice([("", "0"), ("", "0"), ("JOIN d ON g = name", "rate")]).unwrap();
        let group = rng.choice(["", "", ", g", ", v % 2, g"]).unwrap();
        let order = rng
            .choice(["v", "v DESC", "g DESC NULLS LAST, v", "v::decimal(9, 2) / 3 NULLS FIRST"])
            .unwrap();
        let rank = match rng.bool() {
            true => format!(
                "row_number() OVER (PARTITION BY step{group} ORDER BY {order}, row_id, {rate} + v)"
            ),
            false => format!("rank() OVER (PARTITION BY step{group} ORDER BY {order})"),
        };
        let test = rng.choice(["n <= 3", "n = 1", "3 > n", "n BETWEEN 2 AND 4 AND v > 0"]).unwrap();
        let before = rng.choice(["true", "v <> 9", "step % 3 <> 1"]).unwrap();
        let query = |from: &str| {
            format!(
                "SELECT * FROM (SELECT step, row_id, g, v, {rank} AS n FROM {from} {join} WHERE {before}) WHERE {test}"
            )
        };
        let ours = query(&format!("window_rows({})", call.sql()));
        let theirs = query("members JOIN t ON member = row_id");
        assert_eq!(
            sorted_rows(&ctx, &ours).await,
            sorted_rows(&ctx, &theirs).await,
            "seed {seed}: {ours}"
        );
        let plan = lines(&ctx, &format!("EXPLAIN {ours}")).await.concat();
        assert!(plan.contains("ranked_by"), "seed {seed}: {ours}\n{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_they_leave_the_window_unless_another_function_needs_the_rest() {
    let ctx = context();
    run_all(&ctx, "CREATE TABLE t (PERIOD FOR p (f, e)) AS SELECT value AS v, value % 5 AS f, 9 AS e FROM range(5000)").await;
    let from = "FROM window_rows(t, app_start => 0, app_slide => 1, slides => 1)";
    let by_step = "OVER (PARTITION BY step ORDER BY v DESC)";
    let sql = format!("SELECT step, v {from} QUALIFY row_number() {by_step} <= 2 ORDER BY 1, 2");
    assert_eq!(lines(&ctx, &sql).await, ["0 4990", "0 4995", "1 4995", "1 4996"]);
    let plan = lines(&ctx, &format!("EXPLAIN ANALYZE {sql}")).await.concat();
    let window = plan.lines().find(|line| line.contains("BitemporalWindowExec")).unwrap();
    assert!(window.contains("output_rows=4,"), "{plan}");

    for (other, expected) in [
        (format!("lead(v) {by_step}"), ["0 4990", "1 4995"]),
        ("count(*) OVER (PARTITION BY step)".to_owned(), ["0 1000", "1 2000"]),
    ] {
        let sql =
            format!("SELECT step, {other} {from} QUALIFY row_number() {by_step} = 1 ORDER BY 1");
        assert_eq!(lines(&ctx, &sql).await, expected, "{sql}");
    }
}
