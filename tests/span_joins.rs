//! Generated joins of windows, with the rewrite to spans on and off.

use fastrand::Rng;

use crate::common::{context, index_query, lines, run_all, seeds, sorted_rows};
use crate::oracle::{Call, Table};
use crate::small_cache::on_demand;

const NAMES: &str = "CREATE TABLE d AS SELECT g, arrow_cast(label, 'Dictionary(Int32, Utf8)') AS label, \
     CAST(rate AS DECIMAL(9, 2)) AS rate FROM (VALUES ('a', 'x', 1.25), ('a', 'y', 2.5), ('b', 'x', NULL), \
     ('', 'z', -3), (NULL, 'y', 4)) v(g, label, rate)";

/// Each has `w` as a window, with the columns to group by and a value to aggregate.
const JOINS: &[(&str, &str, &str)] = &[
    ("{w} w JOIN d ON w.g = d.g", "d.label", "w.v * d.rate"),
    ("d JOIN {w} w ON w.g = d.g AND w.v < d.rate", "w.g", "d.rate"),
    ("{w} w LEFT JOIN d ON w.g = d.g AND d.rate > 1", "d.label", "coalesce(d.rate, w.v)"),
    ("d RIGHT JOIN {w} w ON w.g IS NOT DISTINCT FROM d.g", "d.label", "w.v"),
    ("{w} w CROSS JOIN d", "d.g", "w.v + d.rate"),
    ("(SELECT * FROM {w} WHERE g IN (SELECT g FROM d)) w", "w.g", "w.v"),
    ("(SELECT * FROM {w} x WHERE NOT EXISTS (SELECT 1 FROM d WHERE d.g = x.g)) w", "w.g", "w.v"),
    ("{w} w JOIN d ON w.g = d.g JOIN d e ON e.label = d.label", "e.g", "w.v * e.rate"),
    ("{w} w JOIN {x} x ON w.step = x.step AND w.g = x.g", "x.g", "w.v - x.v"),
    (
        "{w} w JOIN {x} x ON w.step = x.step AND w.v < x.v JOIN d ON x.g = d.g",
        "d.label",
        "w.v * d.rate",
    ),
    ("{w} w JOIN {x} x ON w.row_id = x.row_id", "x.step", "x.v"),
];
/// Those that the rewrite must leave alone.
const OTHER_JOINS: &[(&str, &str, &str)] = &[
    ("d LEFT JOIN {w} w ON w.g = d.g", "d.label", "w.v"),
    ("{w} w FULL JOIN d ON w.g = d.g", "d.label", "d.rate"),
    ("{w} w JOIN d ON w.g = d.g AND w.step > d.rate", "d.label", "w.v"),
    ("{w} w LEFT JOIN {x} x ON w.step = x.step AND w.g = x.g", "x.g", "x.v"),
];

#[tokio::test(flavor = "multi_thread")]
async fn a_join_on_spans_gives_what_the_join_on_rows_gives() {
    for seed in seeds(150) {
        let rng = &mut Rng::with_seed(seed);
        let table = Table::random(rng);
        let ctx = if seed % 7 == 0 { on_demand(&table, rng).await } else { table.register(rng) };
        run_all(
            &ctx,
            &format!("{NAMES}; SET datafusion.execution.batch_size = {}", 64 << rng.u8(..8)),
        )
        .await;
        let shape = seed as usize % (JOINS.len() + OTHER_JOINS.len());
        let (join, group, value) = JOINS.iter().chain(OTHER_JOINS).nth(shape).unwrap();
        let [w, x] = [(); 2].map(|()| format!("window_rows({})", Call::random(rng, &table).sql()));
        let from = join.replace("{w}", &w).replace("{x}", &x);
        let group = if rng.bool() { format!(", {group}") } else { String::new() };
        let tests = ["true", "w.step % 3 = 1", "w.step >= 2 AND w.v <> 0", "w.app_window_end > 0"];
        let (test, having) =
            (rng.choice(tests).unwrap(), rng.choice(["true", "count(*) > 2"]).unwrap());
        let sql = format!(
            "SELECT w.step{group}, count(*), sum({value}), min({value}), count(DISTINCT w.v) \
             FROM {from} WHERE {test} GROUP BY w.step{group} HAVING {having}"
        );
        if shape < JOINS.len() - 1 {
            let plan = lines(&ctx, &format!("EXPLAIN {sql}")).await.concat();
            assert!(plan.contains("function=window_aggregate"), "seed {seed}: {sql}\n{plan}");
        }
        let others = [
            format!(
                "SELECT w.step, w.sys_window_end{group}, {value}, w.step + w.v FROM {from} WHERE {test}"
            ),
            format!(
                "SELECT count(*), median(w.step), sum({value}){group} FROM {from} WHERE {test} GROUP BY ALL"
            ),
        ];
        for sql in [sql].into_iter().chain(others) {
            run_all(&ctx, "SET bitemporal.span_joins = true").await;
            let on_spans = sorted_rows(&ctx, &sql).await;
            run_all(&ctx, "SET bitemporal.span_joins = false").await;
            assert_eq!(on_spans, sorted_rows(&ctx, &sql).await, "seed {seed}: {sql}");
        }
    }
}

#[tokio::test]
async fn a_join_meets_each_row_once_however_many_steps_it_lasts() {
    let ctx = context();
    let rows = "SELECT value AS id, 0 AS app_from, 50 AS app_to, 0 AS sys_from, 9 AS sys_to FROM range(10)";
    index_query(&ctx, "t", rows).await.unwrap();
    let sql = "SELECT step, id FROM window_rows(t, sys_start => 0, app_start => 0, app_slide => 1, slides => 99) \
               JOIN range(4) ON id = value";
    assert_eq!(lines(&ctx, sql).await.len(), 4 * 50);
    let plan = lines(&ctx, &format!("EXPLAIN ANALYZE {sql}")).await.concat();
    let join = plan.lines().find(|line| line.contains("HashJoinExec")).unwrap();
    assert!(join.contains("output_rows=4,"), "{plan}");
}
