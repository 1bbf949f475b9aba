//! The aggregates by duration, against brute force and worked examples.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::common::{
    Rows, assert_close, assert_mentions, context, error_of, lines, rows, run_all, seeds,
    with_three_rows,
};
use crate::oracle::{Call, OPEN, Period, Step, Table};
use crate::random_windows::text;
use crate::small_cache::on_demand;

const AGGREGATES: &str = "duration_sum(v) AS s, duration_avg(v) AS a, prorated_sum(v) AS p";

/// The three aggregates of `values`, each with its period, in the window from `first` to `last`.
fn expected(values: &[(i64, Period)], [first, last]: [i64; 2]) -> [String; 3] {
    let overlap =
        |it: Period| (first..=last).filter(|tick| (it.from..it.to).contains(tick)).count() as f64;
    let sum = |each: &dyn Fn(f64, Period) -> f64| {
        values.iter().map(|&(value, period)| each(value as f64, period)).reduce(|a, b| a + b)
    };
    let (weighted, overlaps) = (sum(&|value, it| value * overlap(it)), sum(&|_, it| overlap(it)));
    let prorated = sum(&|value, it| match it.to {
        OPEN => 0.0,
        _ => value * overlap(it) / (it.to - it.from) as f64,
    });
    let mean = weighted.zip(overlaps.filter(|&all| all > 0.0)).map(|(sum, all)| sum / all);
    [weighted, mean, prorated].map(|value| text(value.map(|it| format!("{it:?}"))))
}

#[tokio::test(flavor = "multi_thread")]
async fn they_agree_with_brute_force() {
    let mut checked = 0;
    for seed in seeds(200) {
        let rng = &mut Rng::with_seed(seed);
        let table = Table::random(rng);
        let ctx = if seed % 9 == 0 { on_demand(&table, rng).await } else { table.register(rng) };
        let (call, axis, is_grouped) =
            (Call::random(rng, &table), usize::from(table.axes[1]), rng.bool());
        let mut arguments = call.sql();
        if seed % 5 == 1 {
            arguments = arguments.replacen(
                't',
                &format!("(SELECT * FROM t), {}", table.period_arguments()),
                1,
            );
        }
        let (group_by, key) = if is_grouped { (", group_by => g", "g") } else { ("", "NULL") };
        let sql = format!(
            "SELECT step, {key}, s, a, p FROM window_aggregate({arguments}, aggregates => '{AGGREGATES}'{group_by}) \
             WHERE step % 5 <> 3 ORDER BY 1, 2 NULLS FIRST"
        );
        let (steps, mut all) = (call.steps(&table), Rows::new());
        if steps.first().is_none_or(|step| step.instants[axis].is_none()) {
            continue;
        }
        for (number, Step { row_ids, instants, .. }) in
            steps.iter().enumerate().filter(|it| it.0 % 5 != 3)
        {
            let mut groups = BTreeMap::from_iter((!is_grouped).then_some((None, Vec::new())));
            for row in row_ids.iter().map(|&id| &table.rows[id]) {
                let values = groups.entry(row.group.filter(|_| is_grouped)).or_default();
                values.extend(row.value.map(|value| (value, row.periods[axis])));
                checked += 1;
            }
            for (group, values) in groups {
                let results = expected(&values, instants[axis].unwrap());
                all.push([number.to_string(), text(group)].into_iter().chain(results).collect());
            }
        }
        assert_close(&rows(&ctx, &sql).await, &all, &format!("seed {seed}: {sql}"));
    }
    assert!(checked > 3000, "the windows should hold rows, but held only {checked}");
}

/// Few groups are folded as their rows come, and many are worked through a few steps at a time.
#[tokio::test(flavor = "multi_thread")]
async fn few_and_many_groups_give_what_a_join_gives() {
    let ctx = context();
    let table = "CREATE TABLE t (PERIOD FOR p (f, e)) AS SELECT value AS id, CAST(value % 101 AS DECIMAL(9, 2)) AS v, \
         value * 37 % 300 AS f, value * 37 % 300 + 1 + value % 47 AS e FROM range(20000)";
    run_all(&ctx, table).await;
    for groups in [2, 7001] {
        let ours = format!(
            "SELECT step, k, s, a, p FROM window_aggregate(t, app_start => 0, app_range => 9, app_slide => 10, slides => 30, \
             app_match => 'overlaps', group_by => 'id % {groups} AS k', aggregates => '{AGGREGATES}') ORDER BY 1, 2"
        );
        let theirs = format!(
            "SELECT step, id % {groups}, sum(v * o), sum(v * o) / sum(o), sum(v * o / (e - f)) FROM \
             (SELECT step, id, v::double AS v, f, e, least(e, step * 10 + 10) - greatest(f, step * 10) AS o FROM t, range(31) r(step)) \
             WHERE o > 0 GROUP BY 1, 2 ORDER BY 1, 2"
        );
        assert_close(&rows(&ctx, &ours).await, &rows(&ctx, &theirs).await, &ours);
    }
}

#[tokio::test]
async fn dates_and_timestamps_count_in_days() {
    let ctx = context();
    for time in ["DATE", "TIMESTAMP(0)", "TIMESTAMP"] {
        let table = format!(
            "CREATE OR REPLACE TABLE t (v INT, f {time}, e {time}, PERIOD FOR p (f, e)) \
             AS VALUES (1200, '2024-01-01', '2025-01-01'), (10, '2024-12-01', NULL)"
        );
        run_all(&ctx, &table).await;
        let sql = format!(
            "SELECT s, p FROM window_aggregate(t, app_start => '2024-01-01', app_range => '1 year', app_slide => '1 year', \
             app_closed => 'left', app_match => 'overlaps', slides => 1, aggregates => '{AGGREGATES}')"
        );
        // 1200 × 366 + 10 × 31, and then 10 × 365.
        assert_eq!(lines(&ctx, &sql).await, ["439510.0 1200.0", "3650.0 0.0"], "{time}");
    }
}

#[tokio::test]
async fn one_nanosecond_keeps_its_weight_beside_decades() {
    let ctx = context();
    let table = "CREATE TABLE t (v DOUBLE, f TIMESTAMP, e TIMESTAMP, PERIOD FOR p (f, e)) AS VALUES \
         (0.1, '1990-01-01', '2030-01-01 00:00:00.000000001'), (0.5, '2030-01-01 00:00:00.000000001', NULL)";
    run_all(&ctx, table).await;
    let sql = "SELECT a FROM window_aggregate(t, app_start => '2030-01-01', app_range => '4 nanoseconds', \
         app_closed => 'left', app_match => 'overlaps', aggregates => 'duration_avg(v) AS a')";
    assert_eq!(lines(&ctx, sql).await, ["0.4"]);
}

#[tokio::test]
async fn they_are_refused_where_there_is_no_window() {
    let ctx = with_three_rows(context()).await;
    for (from, advice) in [
        ("window_aggregate(t, aggregates => 'duration_sum(v)')", "app_range"),
        (
            "window_aggregate(t, app_start => 1, aggregates => 'duration_sum(DISTINCT v)')",
            "DISTINCT",
        ),
        ("window_aggregate(t, app_start => 1, aggregates => 'duration_sum(*)')", "duration_sum(1)"),
        ("temporal_aggregate(t, aggregates => '1 + duration_sum(v)')", "window_aggregate"),
        ("(SELECT duration_sum(v) FROM t)", "window_aggregate"),
        ("(SELECT duration_sum(v) OVER () FROM t)", "window_aggregate"),
        (
            "(SELECT duration_sum(v) FROM window_rows(t, app_start => 1) GROUP BY step)",
            "window_aggregate",
        ),
    ] {
        assert_mentions(
            &error_of(&ctx, &format!("SELECT * FROM {from}")).await,
            &["duration_sum", advice],
        );
    }
}
