//! The cluster against one process, which the oracles check.

use datafusion::prelude::SessionContext;

use super::workers::{
    Cluster, PERIODS, analysis, assert_refused, history, one_process, rows, run_all, sorted_rows,
    text_of, try_batches,
};
use crate::run::run;

const PATHS: [&str; 7] = [
    "sys_start => 400, sys_slide => 7, app_start => 500, slides => 12",
    "sys_start => 900, app_start => 1400, app_slide => -130, slides => 12",
    "sys_slide => 150, app_match => 'all'",
    "app_slide => 200, filter => 'v > 10'",
    "sys_start => 100, sys_range => 30, sys_slide => 90, sys_match => 'ends', app_start => 0, \
     app_range => 300, app_slide => 50, app_match => 'overlaps', ratio => '2:1', slides => 12",
    "sys_start => 300, sys_range => 9, sys_slide => 40, sys_match => 'covers', app_start => 600, slides => 9",
    "sys_start => -50, sys_slide => 1, slides => 3",
];

const AGGREGATES: [&str; 7] = [
    "count(*), count(city), sum(v), avg(v), min(v), max(city), sum(d), avg(d)",
    "sum(x), avg(x), var_pop(x), stddev(v), min(x)",
    "count(DISTINCT v), sum(DISTINCT v), count(*) FILTER (WHERE k > 3) + 1",
    "median(v), bit_xor(id), bool_and(v > -30), sum(k)",
    "first_value(city ORDER BY id DESC), array_agg(id ORDER BY id) FILTER (WHERE k = 1)",
    "corr(x, v), regr_count(x, v), last_value(d ORDER BY city), bit_or(id), bool_or(v > 40)",
    "approx_distinct(city), percentile_cont(x, 0.9), min([v, k])",
];

pub struct Pair {
    pub remote: SessionContext,
    pub local: SessionContext,
    pub cluster: Cluster,
}

impl Pair {
    pub async fn new() -> Self {
        let cluster = Cluster::start(&[]);
        let pair = Self { remote: cluster.coordinator(), local: one_process(), cluster };
        pair.run(&pair.cluster.write_history(2000, 8).await).await;
        pair
    }

    pub async fn run(&self, script: &str) {
        run_all(&self.remote, script).await;
        run_all(&self.local, script).await;
    }

    pub async fn agree(&self, sql: &str) {
        assert_eq!(
            sorted_rows(&self.remote, sql).await,
            sorted_rows(&self.local, sql).await,
            "{sql}"
        );
    }

    async fn agree_in_order(&self, sql: &str) {
        assert_eq!(rows(&self.remote, sql).await, rows(&self.local, sql).await, "{sql}");
    }
}

#[tokio::test]
async fn rows_and_changes_come_in_the_same_batches() {
    let pair = Pair::new().await;
    for (path, function) in PATHS.iter().flat_map(|path| [(path, "rows"), (path, "changes")]) {
        let sql = format!("SELECT * FROM window_{function}(t, {path})");
        let mut sides = Vec::new();
        for ctx in [&pair.remote, &pair.local] {
            let batches = try_batches(ctx, &sql).await.unwrap();
            sides.push(batches.chunks(1).map(text_of).collect::<Vec<_>>());
        }
        assert_eq!(sides[0], sides[1], "{sql}");
    }
}

#[tokio::test]
async fn window_aggregates_agree_to_the_last_digit() {
    let pair = Pair::new().await;
    for (path, aggregates) in PATHS.iter().flat_map(|path| AGGREGATES.map(|it| (path, it))) {
        let call = format!("window_aggregate(t, {path}, aggregates => '{aggregates}'");
        pair.agree_in_order(&format!("SELECT * FROM {call})")).await;
        pair.agree(&format!("SELECT * FROM {call}, group_by => 'city, k % 2 AS odd')")).await;
    }
}

#[tokio::test]
async fn durations_and_top_rows_agree() {
    let pair = Pair::new().await;
    for path in [PATHS[1], PATHS[4]] {
        let call = format!(
            "window_aggregate(t, {path}, aggregates => 'duration_sum(x), duration_avg(d), prorated_sum(v)'"
        );
        pair.agree_in_order(&format!("SELECT * FROM {call})")).await;
        pair.agree(&format!("SELECT * FROM {call}, group_by => city)")).await;
        pair.agree(&format!(
            "SELECT step, id FROM window_rows(t, {path}) QUALIFY rank() OVER (PARTITION BY step, city ORDER BY v) <= 2"
        ))
        .await;
    }
}

#[tokio::test]
async fn operators_agree() {
    let pair = Pair::new().await;
    for aggregates in AGGREGATES {
        for more in ["over => 'system', as_of => 500", "group_by => 'city', range => 20"] {
            let call = format!("temporal_aggregate(t, aggregates => '{aggregates}', {more})");
            pair.agree(&format!("SELECT * FROM {call}")).await;
        }
    }
    let some = |filter| {
        format!(
            "(SELECT k, city, app_from AS period_start, app_to AS period_end FROM t WHERE {filter})"
        )
    };
    let (left, right) = (some("id % 13 = 1"), some("id % 19 = 2"));
    for how in ["inner", "left", "full", "semi", "anti"] {
        for keys in ["", ", keys => 'k, city'"] {
            pair.agree(&format!(
                "SELECT * FROM temporal_join({left}, {right}, how => '{how}'{keys})"
            ))
            .await;
        }
    }
    for call in [
        format!("temporal_union({left}, {right})"),
        format!("temporal_except({left}, {right})"),
        format!("temporal_intersect({left}, {right})"),
        format!(
            "temporal_join({left}, (SELECT 3 AS k, 5 AS period_start, 500 AS period_end), keys => k)"
        ),
        "temporal_join(t, t, keys => 'k, v', over => 'both')".to_owned(),
        "temporal_coalesce(t, columns => 'k, city')".to_owned(),
        "temporal_changes(t, since => 300, until => 340)".to_owned(),
        "temporal_changes(t, since => 300, until => 340, net => true)".to_owned(),
        "temporal_aggregate(temporal_join(t, t, keys => k))".to_owned(),
    ] {
        pair.agree(&format!("SELECT * FROM {call}")).await;
    }
}

#[tokio::test]
async fn ordinary_sql_agrees() {
    let pair = Pair::new().await;
    let window = format!("window_rows(t, {})", PATHS[0]);
    for sql in [
        "SELECT * FROM t ORDER BY row_id",
        "SELECT count(*), count(city), count(sys_to), min(sys_from), max(row_id) FROM t",
        "SELECT count(*) FROM (SELECT id FROM t LIMIT 700)",
        "SELECT row_id, id FROM t WHERE row_id IN (0, 249, 250, 1999) OR id = 77 ORDER BY 1",
        "SELECT id FROM t WHERE sys_from > 5000",
        "SELECT id FROM t FOR SYSTEM_TIME AS OF 500 FOR APPLICATION_TIME FROM 10 TO 90 ORDER BY v, id LIMIT 9 OFFSET 2",
        "SELECT city, count(DISTINCT v), sum(d), array_agg(id ORDER BY id) FROM t GROUP BY ROLLUP (city) ORDER BY 1, 2, 3",
        "SELECT id, sum(v) OVER (PARTITION BY k ORDER BY id) FROM t ORDER BY id",
        "SELECT a.k, count(*) FROM t a JOIN t b ON a.id = b.v WHERE b.sys_to IS NULL GROUP BY 1 ORDER BY 1",
        "SELECT count(*) FROM t a JOIN t b ON a.k = b.k AND a.sys_from < b.sys_to AND b.sys_from < a.sys_to",
        "SELECT id FROM t WHERE v > (SELECT max(v) - 1 FROM t) AND k IN (SELECT k FROM t WHERE id < 9) ORDER BY 1",
        "SELECT k FROM t WHERE id < 3 UNION ALL SELECT id FROM t WHERE id > 1996 ORDER BY 1",
        &format!("SELECT step, sum(v), count(*) FROM {window} GROUP BY step ORDER BY step"),
        &format!("SELECT step, id FROM {window} WHERE step >= 5 AND k = 2 LIMIT 7"),
        &format!("SELECT count(*) FROM {window}"),
        &format!("SELECT * FROM window_changes(t, {}) WHERE step = 6", PATHS[0]),
        &format!("SELECT step FROM window_aggregate(t, {}) WHERE count % 2 = 0 LIMIT 3", PATHS[0]),
    ] {
        pair.agree_in_order(sql).await;
    }
}

#[tokio::test]
async fn folders_give_the_same_columns_and_row_ids() {
    let pair = Pair::new().await;
    let folder = pair.cluster.path("by_key/");
    let copy =
        format!("COPY ({}) TO '{folder}' STORED AS PARQUET PARTITIONED BY (k)", history(200));
    run_all(&pair.local, &copy).await;
    pair.run(&format!(
        "CREATE EXTERNAL TABLE u STORED AS BITEMPORAL LOCATION '{folder}' OPTIONS ({PERIODS})"
    ))
    .await;
    pair.agree("SELECT * FROM u").await;
    pair.agree("SELECT * FROM window_aggregate(u, sys_slide => 100, group_by => k)").await;
}

#[tokio::test]
async fn what_cannot_run_on_workers_is_refused() {
    let pair = Pair::new().await;
    for sql in [
        "DELETE FROM t",
        "INSERT INTO t (id) VALUES (1)",
        "SELECT * FROM window_rows(t, follow => true)",
        "CREATE INDEX i ON t USING range_aggregate (id) INCLUDE (v)",
        "WITH RECURSIVE r AS (SELECT 1 AS n UNION ALL SELECT id + 1 FROM r JOIN t ON id = n WHERE n < 3) SELECT * FROM r",
    ] {
        assert_refused(&pair.remote, sql, "cluster").await;
    }
}

#[tokio::test]
async fn a_join_of_a_window_is_made_on_spans() {
    let pair = Pair::new().await;
    let from = "window_rows(t, sys_start => 0, sys_slide => 10, slides => 90) JOIN range(30) ON id = value";
    for sql in [
        format!("SELECT step, count(*), sum(value) FROM {from} GROUP BY step ORDER BY step"),
        format!("SELECT step, row_id FROM {from} ORDER BY step, row_id"),
    ] {
        let expected = rows(&pair.local, &sql).await;
        assert!(!expected.is_empty());
        assert_eq!(rows(&pair.remote, &sql).await, expected);
        let plan = analysis(&pair.remote, &sql).await;
        assert!(plan.contains("BitemporalSpansExec") && plan.contains("Stage 1"), "{plan}");
    }
}

#[tokio::test]
async fn explain_analyze_shows_stages_pruning_and_bytes() {
    let pair = Pair::new().await;
    for from in [
        "t FOR SYSTEM_TIME AS OF 500",
        "window_aggregate(t, sys_start => 500, sys_slide => 1, slides => 5)",
        "temporal_aggregate(t, as_of => 500, group_by => k)",
        "temporal_join(t, t, as_of => 500, keys => k)",
    ] {
        let plan = analysis(&pair.remote, &format!("SELECT * FROM {from}")).await;
        for part in
            ["Stage 1", "BitemporalPartitionTaskExec", "partitions_pruned=", "bytes_transferred="]
        {
            assert!(plan.contains(part), "{part} is not in:\n{plan}");
        }
        let by_file = "SELECT 8 - count(*) FROM (SELECT min(sys_from) AS a, max(coalesce(sys_to, 9999)) AS b \
                       FROM t GROUP BY CAST(row_id AS BIGINT) / 250) WHERE a <= 505 AND b > 500";
        let pruned = &rows(&pair.local, by_file).await[0][0];
        assert!(
            pruned != "0" && plan.contains(&format!("partitions_pruned={pruned}")),
            "{pruned}\n{plan}"
        );
    }
}

#[tokio::test]
async fn the_command_line_runs_the_same_sql_on_workers() {
    let cluster = Cluster::start(&[]);
    let open = cluster.write_history(200, 4).await.replace(&cluster.path(""), "");
    let sql = format!("{open}; SELECT * FROM window_aggregate(t, {})", PATHS[2]);
    let (folder, urls) = (cluster.folder.path(), cluster.urls().join(","));
    let remote = run(folder, &["-q", "--workers", &urls, "-c", &sql]);
    assert_eq!((remote.succeeded, remote.stderr.as_str()), (true, ""));
    assert_eq!(remote.stdout, run(folder, &["-q", "-c", &sql]).stdout);
}
