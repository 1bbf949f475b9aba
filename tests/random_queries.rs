//! Generated queries around two calls, against stock DataFusion over a copy of each call's result.

use std::sync::Arc;

use datafusion::datasource::MemTable;
use datafusion::prelude::{SessionConfig, SessionContext};
use fastrand::Rng;

use crate::common::{
    context, context_with, lines, rows, run_all, seeds, sorted_rows, text_of, with_three_rows,
};

const TABLE: &str = "CREATE TABLE t (PERIOD FOR p (f, e)) AS SELECT value % 3 AS g, \
     value * 7 % 23 AS v, value % 8 AS f, value % 8 + 1 + value % 5 AS e FROM range(40)";

/// Each gives `step`, `g` and `v`. The two calls of a query differ only in their `{}`.
const CALLS: &[(&str, &[&str])] = &[
    ("window_rows(t, app_start => {}, app_slide => 2, slides => 3)", TIMES),
    ("window_changes(t, app_start => {}, app_slide => 1, slides => 4)", TIMES),
    ("(SELECT f AS step, g, v FROM t FOR p AS OF {})", TIMES),
    ("window_rows(t, app_start => 1, app_slide => 3, slides => 2, filter => {})", TESTS),
    (
        "window_aggregate(t, app_start => 0, app_slide => 2, slides => 4, group_by => g, \
         aggregates => '{} AS v')",
        AGGREGATES,
    ),
    (
        "(SELECT period_start AS step, g, v FROM temporal_aggregate(t, group_by => g, \
         aggregates => '{} AS v'))",
        AGGREGATES,
    ),
    (
        "(SELECT period_start AS step, 0 AS g, count AS v FROM temporal_aggregate(\
         (SELECT value AS f, value + 3 AS e FROM range({})), period => 'f,e'))",
        &["2", "3", "5"],
    ),
];
const TIMES: &[&str] = &["9 - (5 - 1)", "9 - 5 - 1", "(1 + 1) * 3", "1 + 1 * 3"];
const TESTS: &[&str] =
    &["(g = 0 OR g = 1) AND v > 9", "g = 0 OR g = 1 AND v > 9", "v - (g - 5) > 9", "v - g - 5 > 9"];
const AGGREGATES: &[&str] = &["min(v)", "max(v)", "sum(v - (g - 1))", "sum(v - g - 1)"];

/// A query over `{a}` and `{b}` whose four columns are in a set order.
fn random_query(rng: &mut Rng) -> String {
    let source = rng.choice([
        "{a} w",
        "(SELECT step, g, v FROM {a} UNION ALL SELECT step, g, v FROM {b}) w",
        "(SELECT x.step, x.g, y.v FROM {a} x JOIN {b} y ON x.step = y.step) w",
        "(SELECT y.step, x.g, y.v FROM {a} x RIGHT JOIN {b} y ON x.v = y.v) w",
        "(SELECT step, g, v FROM {a} x WHERE v NOT IN (SELECT y.v FROM {b} y)) w",
    ]);
    let groups = rng.choice([
        "step, g",
        "ROLLUP (step, g)",
        "CUBE (g, step)",
        "step, ROLLUP (g)",
        "GROUPING SETS ((step), (g))",
        "GROUPING SETS ((step, g), (step))",
    ]);
    let having =
        rng.choice(["", "", "HAVING count(*) > 1", "HAVING step IN (0, 3)", "HAVING g <> 1"]);
    let order = rng.choice(["1, 2, 3", "1, 2, 3", "1 DESC, 2, 3", "2, 1, 3"]);
    let limit = rng.choice(["", "LIMIT 3", "LIMIT 4 OFFSET 2"]);
    let [source, groups, having, order, limit] =
        [source, groups, having, order, limit].map(Option::unwrap);
    format!(
        "SELECT step, g, sum(v), (SELECT sum(v) FROM {{a}}) * 1000 + (SELECT sum(v) FROM {{b}}) \
         FROM {source} GROUP BY {groups} {having} ORDER BY {order} {limit}"
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn two_calls_under_grouping_sets_give_what_their_copies_give() {
    for seed in seeds(120) {
        let rng = &mut Rng::with_seed(seed);
        let config = SessionConfig::new()
            .with_target_partitions(rng.choice([1, 4]).unwrap())
            .with_batch_size(rng.choice([16, 8192]).unwrap());
        let (ctx, stock) = (context_with(config), SessionContext::new());
        run_all(&ctx, TABLE).await;
        let (call, choices) = rng.choice(CALLS).unwrap();
        let query = random_query(rng);
        let (mut ours, mut theirs) = (query.clone(), query);
        for (name, choice) in ["a", "b"].into_iter().zip(rng.choose_multiple(*choices, 2)) {
            let call = call.replace("{}", choice);
            let alone = format!("SELECT step, g, v FROM {call}");
            let copy = crate::common::batches(&ctx, &alone).await;
            let copy = MemTable::try_new(copy[0].schema(), vec![copy]).unwrap();
            stock.register_table(name, Arc::new(copy)).unwrap();
            let place = format!("{{{name}}}");
            (ours, theirs) = (ours.replace(&place, &call), theirs.replace(&place, name));
        }
        let mut expected = text_of(&stock.sql(&theirs).await.unwrap().collect().await.unwrap());
        assert_eq!(rows(&ctx, &ours).await, expected, "seed {seed}: {ours}");

        let create =
            "CREATE TABLE kept (a BIGINT, b BIGINT, c BIGINT, d BIGINT) WITH SYSTEM VERSIONING";
        run_all(&ctx, &format!("{create}; INSERT INTO kept {ours}")).await;
        expected.sort();
        let kept = sorted_rows(&ctx, "SELECT a, b, c, d FROM kept").await;
        assert_eq!(kept, expected, "seed {seed}: INSERT {ours}");
    }
}

#[tokio::test]
async fn calls_that_print_alike_stay_apart() {
    let ctx = with_three_rows(context()).await;
    let sql = "SELECT (SELECT count(*) FROM t FOR p AS OF 9 - (5 - 1)), \
         (SELECT count(*) FROM t FOR p AS OF 9 - 5 - 1) AS other";
    assert_eq!(lines(&ctx, sql).await, ["1 3"]);
    let sql = "SELECT (SELECT x FROM window_aggregate(t, aggregates => 'min(v) AS x')), \
         (SELECT x FROM window_aggregate(t, aggregates => 'max(v) AS x')) AS other";
    assert_eq!(lines(&ctx, sql).await, ["10 30"]);
}

#[tokio::test]
async fn a_call_that_is_written_twice_is_one_expression() {
    let ctx = with_three_rows(context()).await;
    let total = "sum(v * (SELECT count FROM window_aggregate(t, app_start => 1)))";
    let sql = format!("SELECT {total} FROM t HAVING {total} > 0");
    assert_eq!(lines(&ctx, &sql).await, ["120"]);
}

#[tokio::test]
async fn a_rollup_of_steps_is_sorted() {
    let ctx = with_three_rows(context_with(SessionConfig::new().with_target_partitions(1))).await;
    let sql = "SELECT step, sum(v) FROM window_rows(t, app_start => 1, app_slide => 2, slides => 1) \
         GROUP BY ROLLUP (step) ORDER BY step";
    assert_eq!(lines(&ctx, sql).await, ["0 30", "1 60", "NULL 90"]);
}

#[tokio::test]
async fn a_join_of_two_windows_is_not_in_the_order_of_both() {
    let ctx = with_three_rows(context_with(SessionConfig::new().with_target_partitions(1))).await;
    // Rows 1 and 2 are in both steps.
    let call = "window_rows(t, app_start => 0, app_slide => 1, slides => 1)";
    for steps in ["a.step, b.step", "b.step, a.step"] {
        let from = format!("FROM {call} a JOIN {call} b ON a.id = b.id");
        let sorted = lines(&ctx, &format!("SELECT {steps} {from} ORDER BY {steps}")).await;
        assert_eq!(sorted, ["0 0", "0 0", "0 1", "0 1", "1 0", "1 0", "1 1", "1 1"]);
    }
}
