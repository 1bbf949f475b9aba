//! `row_id`, `sys_from` and `sys_to` stay out of natural joins and of `INSERT .. SELECT *`.

use datafusion::prelude::SessionContext;

use crate::common::{assert_mentions, context, error_of, lines, run_all, text_of};

/// The rows with ID 1 differ in `row_id` and in `sys_from`.
async fn two_tables() -> SessionContext {
    let ctx = context();
    let script = "CREATE TABLE a (id INT, x INT) WITH SYSTEM VERSIONING;
        CREATE TABLE b (id INT, y INT) WITH SYSTEM VERSIONING;
        INSERT INTO a VALUES (1, 10), (2, 20);
        INSERT INTO b VALUES (3, 300), (1, 100)";
    run_all(&ctx, script).await;
    ctx
}

#[tokio::test]
async fn a_natural_join_is_on_the_users_columns() {
    let ctx = two_tables().await;
    let script = "CREATE VIEW all_of_b AS SELECT * FROM b;
        CREATE TABLE c (PERIOD FOR p (f, e)) AS SELECT * FROM (VALUES (9, 0, 1), (1, 0, 1)) v(id, f, e);
        CREATE VIEW joined AS SELECT id, x, y FROM a NATURAL JOIN b";
    run_all(&ctx, script).await;
    for source in [
        "a NATURAL JOIN b",
        "a l NATURAL JOIN b FOR SYSTEM_TIME ALL r",
        "a NATURAL JOIN all_of_b",
        "(SELECT *, 1 AS one FROM a WHERE x > 0) l NATURAL JOIN (SELECT * FROM b LIMIT 9) r",
        "a NATURAL JOIN c NATURAL JOIN b",
        "window_rows(a) l NATURAL JOIN b r NATURAL JOIN c",
        "joined",
    ] {
        let sql = format!("SELECT x, y FROM {source}");
        assert_eq!(lines(&ctx, &sql).await, ["10 100"], "{sql}");
    }
    let sql = "WITH w AS (SELECT * FROM b) SELECT x, y FROM a NATURAL LEFT JOIN w ORDER BY x";
    assert_eq!(lines(&ctx, sql).await, ["10 100", "20 NULL"]);
    let plain = ctx.sql("SELECT x, y FROM a NATURAL JOIN b").await.unwrap().collect().await;
    assert_eq!(text_of(&plain.unwrap()), [["10", "100"]]);
}

#[tokio::test]
async fn a_column_of_ours_that_is_named_still_joins() {
    let ctx = two_tables().await;
    for sql in [
        "SELECT x, y FROM a JOIN b USING (row_id) ORDER BY x",
        "SELECT x, y FROM a NATURAL JOIN (SELECT row_id, y FROM b) r ORDER BY x",
        "SELECT x, y FROM a NATURAL JOIN (VALUES (0, 300), (1, 100)) r(row_id, y) ORDER BY x",
    ] {
        assert_eq!(lines(&ctx, sql).await, ["10 300", "20 100"], "{sql}");
    }
}

#[tokio::test]
async fn a_table_takes_all_the_rows_of_its_like() {
    let ctx = two_tables().await;
    let script = "CREATE TABLE b2 (id INT, y INT) WITH SYSTEM VERSIONING;
        INSERT INTO b2 SELECT * FROM b ORDER BY id;
        INSERT INTO b2 (y, id) SELECT * FROM b WHERE id = 1;
        INSERT INTO b2 SELECT * FROM a WHERE id = 2 UNION ALL SELECT * FROM b WHERE id = 3;
        CREATE TABLE ordinary (id INT, y INT);
        INSERT INTO ordinary SELECT * FROM b";
    run_all(&ctx, script).await;
    let plain = ctx.sql("INSERT INTO b2 SELECT * FROM a WHERE id = 1").await.unwrap();
    plain.collect().await.unwrap();
    assert_eq!(
        lines(&ctx, "SELECT id, y FROM b2 ORDER BY row_id").await,
        ["1 100", "3 300", "100 1", "2 20", "3 300", "1 10"]
    );
    assert_eq!(lines(&ctx, "SELECT * FROM ordinary ORDER BY id").await, ["1 100", "3 300"]);
    let error = error_of(&ctx, "INSERT INTO b2 SELECT id, y, sys_from FROM b").await;
    assert_mentions(&error, &["Column count"]);
}
