//! Rows and steps that a query does not ask for raise no error.

use crate::common::{context, lines, run_all};

#[tokio::test]
async fn a_closed_row_is_not_tested() {
    // With many rows the filter is answered by a scan or the time index, and with few by the key.
    for rows in [2, 3000] {
        let ctx = context();
        let script = format!(
            "CREATE TABLE t (id BIGINT PRIMARY KEY, s VARCHAR, f BIGINT, e BIGINT, PERIOD FOR p (f, e)) WITH SYSTEM VERSIONING;
             INSERT INTO t SELECT value, CASE WHEN value = 2 THEN 'n/a' ELSE '1' END, value AS f, value + 1 FROM generate_series(1, {rows});
             INSERT INTO t VALUES (-1, 'n/a', 2, 2);
             UPDATE t SET s = '6' WHERE id = 2;
             DELETE FROM t WHERE id = -1"
        );
        run_all(&ctx, &script).await;
        for test in [
            "id = 1 OR (id = 2 AND CAST(s AS INT) > 5)",
            "f = 1 OR (f = 2 AND CAST(s AS INT) > 5)",
            "id = 1 OR (id > 1 AND CAST(s AS INT) > 5)",
        ] {
            for table in ["t", "t FOR p ALL", "window_rows(t)"] {
                let sql = format!("SELECT id FROM {table} WHERE {test} ORDER BY id");
                assert_eq!(lines(&ctx, &sql).await, ["1", "2"], "{sql}");
            }
        }
    }
}

#[tokio::test]
async fn an_unwanted_step_or_group_is_not_computed() {
    let ctx = context();
    let create = "CREATE TABLE t (d INT, f INT, e INT, PERIOD FOR p (f, e)) \
         AS VALUES (5, 0, 1), (0, 2, 3), (2, 4, 5)";
    run_all(&ctx, create).await;
    let path = "t, app_start => 0, app_slide => 1, slides => 4";
    for sql in [
        "SELECT step, sum(10 / d) FROM window_rows({}) GROUP BY step HAVING step IN (0, 4)",
        "SELECT step, sum(10 / d) FROM window_rows({}) GROUP BY step, d HAVING d <> 0",
        "SELECT step, sum(10 / d) FROM window_rows({}) WHERE app_window_end % 4 = 0 GROUP BY step",
        "SELECT step, x FROM window_aggregate({}, aggregates => 'sum(10 / d) AS x') WHERE step IN (0, 4)",
        "SELECT step, x FROM window_aggregate({}, aggregates => '10 / sum(d) AS x') WHERE step % 4 = 0",
        "SELECT step, x FROM window_aggregate({}, group_by => d, aggregates => 'sum(10 / d) AS x') WHERE d <> 0",
        "SELECT step, 10 / d FROM window_rows({}, filter => 10 / d > 0) WHERE step IN (0, 4)",
    ] {
        let sql = format!("{} ORDER BY step", sql.replace("{}", path));
        assert_eq!(lines(&ctx, &sql).await, ["0 2", "4 5"], "{sql}");
    }
}
