//! The range-aggregate index against plain SQL.

use std::sync::Arc;

use datafusion::prelude::SessionContext;
use fastrand::Rng;

use crate::common::{assert_close, batches, context, lines, reopen, rows, run_all, sorted_rows};
use crate::oracle::Table;
use crate::random_windows::text;
use crate::random_writes::Write;

/// `all` is a copy of the rows that are in some window, with the index's key and value as `k` and `x`.
async fn check_probes(ctx: &SessionContext, all: &str, rng: &mut Rng, seed: u64) {
    let mut probe = |id: usize| {
        let (key, time) = (rng.i64(-12..10), rng.i64(-20..30));
        let limits = [key, key + rng.i64(-1..15), time, time + rng.i64(-1..20)];
        format!(
            "({id}, {})",
            limits.map(|limit| text(Some(limit).filter(|_| rng.u8(..8) > 0))).join(", ")
        )
    };
    let probes = (0..40).map(&mut probe).collect::<Vec<_>>().join(", ");
    let with = format!("WITH p (id, key_from, key_to, time_from, time_to) AS (VALUES {probes})");
    let expected = format!(
        "{with} SELECT id, count(f), sum(x), avg(x) FROM p LEFT JOIN ({all}) \
         ON k >= coalesce(key_from, -99) AND k < coalesce(key_to, 99) \
         AND greatest(f, coalesce(time_from, -99)) < least(coalesce(e, 999), coalesce(time_to, 999)) GROUP BY id ORDER BY id"
    );
    let ours = format!(
        "{with} SELECT id, count, sum, avg FROM range_aggregate(t, p, index => 'i') ORDER BY id"
    );
    assert_close(&rows(ctx, &ours).await, &rows(ctx, &expected).await, &format!("seed {seed}"));
}

#[tokio::test(flavor = "multi_thread")]
async fn probes_agree_with_a_join_for_every_kind_of_value() {
    let values = [
        "nullif(v * 7 % 5, 2)",
        "CAST(abs(v) AS TINYINT UNSIGNED)",
        "CAST(v / 8.0 AS DECIMAL(30, 12))",
        "v * 0.1 + 1",
        "CASE v WHEN 3 THEN 'NaN'::DOUBLE WHEN 4 THEN 'inf'::DOUBLE WHEN 5 THEN 1e300 ELSE v END",
    ];
    for seed in 0..25 {
        let (rng, ctx) = (&mut Rng::with_seed(seed), context());
        let table = Table::random(rng);
        let batch = table.batch(rng);
        let has = |axis: &str| batch.schema().index_of(&format!("{axis}_from")).is_ok();
        let axes: Vec<_> = [("sys", "SYSTEM_TIME"), ("app", "p")]
            .into_iter()
            .filter(|(axis, _)| has(axis))
            .collect();
        ctx.register_batch("given", batch).unwrap();
        let periods: Vec<_> = axes
            .iter()
            .map(|(axis, name)| format!("PERIOD FOR {name} ({axis}_from, {axis}_to)"))
            .collect();
        let value = values[seed as usize % values.len()];
        run_all(
            &ctx,
            &format!(
                "CREATE TABLE t ({}) AS SELECT *, {value} AS x FROM given; CREATE INDEX i ON t USING range_aggregate (v) INCLUDE (x)",
                periods.join(", ")
            ),
        )
        .await;
        let timed: String = axes
            .iter()
            .map(|(axis, _)| format!(" AND coalesce({axis}_to, 99) > {axis}_from"))
            .collect();
        let all = format!(
            "SELECT v AS k, {value} AS x, {0}_from AS f, {0}_to AS e FROM given WHERE true{timed}",
            axes[0].0
        );
        check_probes(&ctx, &all, rng, seed).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_index_stays_right_through_commits_deleted_history_and_reopening() {
    for seed in 0..3 {
        let (rng, mut ctx, folder) =
            (&mut Rng::with_seed(seed), context(), tempfile::tempdir().unwrap());
        let location = folder.path().to_str().unwrap();
        let create = format!(
            "CREATE TABLE t (g VARCHAR, v BIGINT, app_from BIGINT, app_to BIGINT, a BIGINT, b BIGINT, \
             PERIOD FOR p (app_from, app_to), PERIOD FOR SYSTEM_TIME (a, b)) WITH SYSTEM VERSIONING LOCATION '{location}'; \
             CREATE INDEX i ON t USING range_aggregate (app_from) INCLUDE (v)"
        );
        run_all(&ctx, &create).await;
        for commit in 0..40 {
            batches(&ctx, &Write::random(rng, 5).sql(|time| time.to_string())).await;
            match commit {
                20 => drop(batches(&ctx, "DELETE HISTORY FROM t BEFORE SYSTEM_TIME 8").await),
                30 => ctx = reopen(location).await.unwrap(),
                _ => {}
            }
            check_probes(
                &ctx,
                "SELECT app_from AS k, v AS x, a AS f, b AS e FROM t FOR SYSTEM_TIME ALL",
                rng,
                seed,
            )
            .await;
        }
    }
}

#[tokio::test]
async fn a_query_that_was_planned_before_a_commit_does_not_see_it() {
    let ctx = context();
    run_all(
        &ctx,
        "CREATE TABLE t (k INT, x INT) WITH SYSTEM VERSIONING; INSERT INTO t VALUES (1, 5);
         CREATE INDEX i ON t USING range_aggregate (k) INCLUDE (x)",
    )
    .await;
    let sql = "SELECT sum FROM range_aggregate(t, (SELECT NULL AS key_from, NULL AS key_to, DATE '2200-01-01' AS time_from, NULL AS time_to))";
    let early = ctx.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
    batches(&ctx, "UPDATE t SET x = 7").await;
    assert_eq!(lines(&ctx, sql).await, ["7"]);
    assert_eq!(
        crate::common::text_of(
            &datafusion::physical_plan::collect(early, ctx.task_ctx()).await.unwrap()
        ),
        [["5"]]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn ordinary_queries_use_it_only_where_the_answer_is_the_same() {
    let mut uses = 0;
    for seed in 0..30 {
        let (rng, contexts) = (&mut Rng::with_seed(seed), [context(), context()]);
        let mut table = Table::random(rng);
        if seed % 3 > 0 {
            table.rows.retain(|row| row.periods.iter().all(|period| period.from < period.to));
        }
        let batch = table.batch(rng);
        for ctx in &contexts {
            ctx.register_table("t", Arc::new(table.index(batch.clone(), true, rng))).unwrap();
        }
        batches(&contexts[1], "CREATE INDEX i ON t USING range_aggregate (g) INCLUDE (v)").await;
        let (axis, name) = if batch.schema().index_of("sys_from").is_ok() {
            ("sys", "SYSTEM_TIME")
        } else {
            ("app", "VALID_TIME")
        };
        for _ in 0..8 {
            let (a, b) = (rng.i64(-16..16), rng.i64(-16..25));
            let times = [
                format!("FOR {name} FROM {a} TO {b} WHERE"),
                format!("FOR {name} AS OF {a} WHERE"),
                format!("FOR {name} CONTAINED IN ({a}, {b}) WHERE"),
                format!("WHERE {axis}_from < {b} AND ({axis}_to IS NULL OR {axis}_to > {a}) AND"),
                format!("WHERE {axis}_from <= {b} AND {axis}_to > {a} AND"),
            ];
            let keys = [
                "g > '' AND g <= 'b'",
                "g = 'a'",
                "g < 'b'",
                "g IN ('', 'b')",
                "true",
                "g >= 'a' AND v > 0",
            ];
            let calls = [
                "count(*), sum(v), avg(v), count(v)",
                "sum(v) + 1",
                "sum(v + 1)",
                "count(*), max(v)",
                "count(DISTINCT v)",
            ];
            let calls = if rng.bool() { calls[0] } else { rng.choice(calls).unwrap() };
            let sql = format!(
                "SELECT {calls} FROM t {} {}",
                rng.choice(times).unwrap(),
                rng.choice(keys).unwrap()
            );
            assert_eq!(
                sorted_rows(&contexts[1], &sql).await,
                sorted_rows(&contexts[0], &sql).await,
                "seed {seed}: {sql}"
            );
            uses += usize::from(
                lines(&contexts[1], &format!("EXPLAIN {sql}")).await.concat().contains("index=i"),
            );
        }
    }
    assert!(uses > 25, "the index answered only {uses} queries");
}
