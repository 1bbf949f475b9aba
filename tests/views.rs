//! What a refresh reads, and views beside other sessions, other tables and memory limits.

use std::sync::Arc;

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use fastrand::Rng;

use crate::common::{
    assert_mentions, batches, context, error_of, lines, run_all, sorted_rows, table_named,
};

/// 40,000 rows in 400 customers and 4 regions, each of which holds for a little of a long time.
const ORDERS: &str = "CREATE TABLE orders (PERIOD FOR p (f, e)) WITH SYSTEM VERSIONING OPTIONS ('bitemporal.partition_rows' '4096') AS \
     SELECT n AS id, n * 7 % 400 AS customer, n % 4 AS region, n % 97 + 1 AS cents, n * 0.1 AS price, 0 AS unread, n AS f, n + 50 AS e FROM range(40000) r(n);
     CREATE TABLE customers WITH SYSTEM VERSIONING AS SELECT n AS customer, 'name ' || n AS name FROM range(400) r(n)";

/// Refreshes `v`, and checks it against `query`. Returns how many rows it read, if it was incremental.
async fn refresh(ctx: &SessionContext, query: &str) -> Option<usize> {
    let said = lines(ctx, "EXPLAIN ANALYZE REFRESH MATERIALIZED VIEW v").await;
    let own = "SELECT * EXCEPT (sys_from, sys_to, row_id) FROM v";
    assert!(sorted_rows(ctx, own).await == sorted_rows(ctx, query).await, "{query}");
    (said[0] == "method incremental").then(|| said[1].rsplit(' ').next().unwrap().parse().unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refresh_reads_only_the_rows_that_a_change_bears_on() {
    let (ctx, one_order) = (context(), "UPDATE orders SET cents = cents + 1 WHERE id = 20000");
    run_all(&ctx, ORDERS).await;
    let join = "SELECT id, cents, name FROM orders JOIN customers USING (customer)";
    let chain = ["LEFT", "FULL"].map(|kind| {
        format!("SELECT id, b.name FROM orders o {kind} JOIN customers a ON o.customer = a.customer {kind} JOIN customers b ON a.name = b.name")
    });
    let chain = chain.each_ref().map(String::as_str);
    // Two versions of the changed row, and then the others that are needed.
    for (query, change, most) in [
        ("SELECT id, cents FROM orders WHERE cents > 5", one_order, 2),
        (join, one_order, 3),
        (join, "UPDATE customers SET name = name || '!' WHERE customer = 7", 102),
        (chain[0], "UPDATE customers SET name = name || '!' WHERE customer = 7", 600),
        (chain[1], "UPDATE customers SET name = name || '!' WHERE customer = 7", 600),
        (chain[1], "DELETE FROM orders WHERE id = (SELECT max(id) FROM orders)", 600),
        (join, "UPDATE orders SET unread = 1 WHERE id < 10", 20),
        ("SELECT region, sum(cents), count(*) FROM orders GROUP BY region", one_order, 2),
        (
            "SELECT name, sum(cents) FROM orders JOIN customers USING (customer) GROUP BY name",
            one_order,
            3,
        ),
        ("SELECT customer, max(cents) FROM orders GROUP BY customer", one_order, 102),
        (
            "SELECT * FROM temporal_aggregate(orders, group_by => customer, aggregates => 'sum(cents)')",
            one_order,
            102,
        ),
        ("SELECT * FROM temporal_aggregate(orders, aggregates => 'sum(cents)')", one_order, 500),
        (
            "SELECT * FROM temporal_aggregate(orders, group_by => region, aggregates => 'max(cents)')",
            one_order,
            1500,
        ),
    ] {
        batches(&ctx, &format!("CREATE OR REPLACE MATERIALIZED VIEW v AS {query}")).await;
        assert_eq!(refresh(&ctx, query).await, Some(0), "{query}");
        // The first refresh scans, and the later ones have more and more of an index.
        for _ in 0..3 {
            batches(&ctx, change).await;
            let read = refresh(&ctx, query).await;
            assert!(read.is_some_and(|read| read <= most), "{query}: {read:?}");
        }
    }
    batches(&ctx, "UPDATE orders SET cents = cents + 1 WHERE id % 2 = 0").await;
    assert_mentions(
        &lines(&ctx, "EXPLAIN REFRESH MATERIALIZED VIEW v").await.join(" "),
        &["recompute", "quicker"],
    );
}

/// Customers come round every 400 rows, and fill a table whose limit is 40,000 rows.
#[tokio::test(flavor = "multi_thread")]
async fn a_refresh_gives_up_only_when_the_changes_reach_many_rows() {
    let (ctx, query) =
        (context(), "SELECT customer, max(id + cents) FROM orders GROUP BY customer");
    let orders = "CREATE TABLE orders WITH SYSTEM VERSIONING OPTIONS ('bitemporal.partition_rows' '300000') AS \
         SELECT n AS id, n % 400 AS customer, 0 AS cents FROM range(1280000) r(n)";
    run_all(&ctx, &format!("{orders}; CREATE MATERIALIZED VIEW v AS {query}")).await;
    // Each customer has 3,200 rows. Twelve would just fit, which a sample cannot be sure of.
    for (customers, is_incremental) in [(1, true), (6, true), (12, false), (40, false)] {
        batches(&ctx, &format!("UPDATE orders SET cents = cents + 1 WHERE id < {customers}")).await;
        assert_eq!(refresh(&ctx, query).await.is_some(), is_incremental, "{customers}");
    }
}

/// Runs that are longer than any first stretch make it widen, or give up.
#[tokio::test(flavor = "multi_thread")]
async fn a_stretch_of_time_is_widened_until_its_edges_are_sure() {
    let (ctx, rng) = (context(), &mut Rng::with_seed(1));
    run_all(&ctx, &ORDERS.replace("40000", "4000").replace("'4096'", "'256'")).await;
    let queries = [
        "SELECT * FROM temporal_aggregate(orders, aggregates => 'max(cents / 20)')",
        "SELECT * FROM temporal_aggregate(orders, group_by => region, aggregates => 'count(*), min(cents)')",
        "SELECT * FROM temporal_coalesce(orders, columns => 'cents > 40 AS high, id / 300 AS part')",
    ];
    for query in queries {
        batches(&ctx, &format!("CREATE OR REPLACE MATERIALIZED VIEW v AS {query}")).await;
        for _ in 0..15 {
            let (from, length) = (rng.i32(0..4000), rng.i32(1..60));
            let portion = format!("orders FOR PORTION OF p FROM {from} TO {}", from + length);
            let write = match rng.u8(..4) {
                0 => format!("DELETE FROM {portion}"),
                1 => format!("INSERT INTO orders VALUES ({from}, 1, 1, 99, 0, 0, {from}, NULL)"),
                _ => format!("UPDATE {portion} SET cents = {} WHERE id % 3 = 0", rng.i32(0..140)),
            };
            batches(&ctx, &write).await;
            refresh(&ctx, query).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sum_of_floats_does_not_drift() {
    let ctx = context();
    let script = "CREATE TABLE t (g INT, x DOUBLE) WITH SYSTEM VERSIONING; INSERT INTO t VALUES (1, 0.5), (1, 1e300), (2, -0.0);
         CREATE MATERIALIZED VIEW v AS SELECT g, sum(x) FROM t GROUP BY g; DELETE FROM t WHERE x > 1";
    run_all(&ctx, script).await;
    assert_eq!(refresh(&ctx, "SELECT * FROM (VALUES (1, 0.5), (2, 0.0))").await, Some(2));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_view_gives_its_memory_back() {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(1 << 30, 1.0).build_arc().unwrap();
    let ctx = SessionContext::new_with_config_rt(SessionConfig::new(), Arc::clone(&runtime));
    run_all(&ctx, ORDERS).await;
    let query = "SELECT customer, max(cents) FROM orders GROUP BY customer";
    batches(&ctx, &format!("CREATE MATERIALIZED VIEW v AS {query}")).await;
    // Enough for it to index the whole table.
    for _ in 0..7 {
        batches(&ctx, "UPDATE orders SET cents = cents + 100 WHERE id = 5").await;
        assert!(refresh(&ctx, query).await.is_some());
    }
    let with_view = ctx.runtime_env().memory_pool.reserved();
    batches(&ctx, "DROP MATERIALIZED VIEW v").await;
    assert!(with_view - ctx.runtime_env().memory_pool.reserved() >= 40_000 * 8);
    run_all(&ctx, "DROP TABLE orders; DROP TABLE customers").await;
    assert_eq!(ctx.runtime_env().memory_pool.reserved(), 0);
}

const TOTAL: &str = "SELECT sum(n) AS total, count(*) AS count FROM t";

async fn open(folder: &std::path::Path) -> SessionContext {
    let (ctx, at) = (context(), folder.display());
    let script = format!(
        "CREATE TABLE IF NOT EXISTS t (n BIGINT) WITH SYSTEM VERSIONING LOCATION '{at}/t/';
         CREATE MATERIALIZED VIEW IF NOT EXISTS v LOCATION '{at}/v/' AS {TOTAL}"
    );
    run_all(&ctx, &script).await;
    ctx
}

#[tokio::test(flavor = "multi_thread")]
async fn two_sessions_that_refresh_at_once_apply_each_change_once() {
    let folder = tempfile::tempdir().unwrap();
    let sessions = [open(folder.path()).await, open(folder.path()).await];
    let work = sessions.clone().map(|ctx| {
        tokio::spawn(async move {
            // Enough entries for compactions, which must keep the progress.
            for _ in 0..40 {
                run_all(&ctx, "INSERT INTO t VALUES (3); REFRESH MATERIALIZED VIEW v").await;
            }
        })
    });
    futures::future::try_join_all(work).await.unwrap();
    let ctx = open(folder.path()).await;
    assert_eq!(refresh(&ctx, "SELECT 240, 80").await, Some(0));
    assert_eq!(
        lines(&ctx, "SELECT count(*) FROM v FOR SYSTEM_TIME ALL WHERE total <> 3 * count").await,
        ["0"]
    );
}

#[tokio::test]
async fn a_table_that_was_restored_and_went_its_own_way_is_recomputed() {
    let folder = tempfile::tempdir().unwrap();
    let ctx = open(folder.path()).await;
    batches(&ctx, "INSERT INTO t VALUES (1)").await;
    let backup = crate::storage::copy_of(&folder.path().join("t"));
    run_all(&ctx, "INSERT INTO t VALUES (10); REFRESH MATERIALIZED VIEW v").await;
    std::fs::remove_dir_all(folder.path().join("t")).unwrap();
    std::fs::rename(backup.path(), folder.path().join("t")).unwrap();

    let ctx = open(folder.path()).await;
    run_all(&ctx, "INSERT INTO t VALUES (200); INSERT INTO t VALUES (3000)").await;
    assert_eq!(refresh(&ctx, "SELECT 3201, 3").await, None);
}

#[tokio::test]
async fn a_stored_view_is_not_taken_for_another_and_takes_no_transaction() {
    let folder = tempfile::tempdir().unwrap();
    let (ctx, at) = (open(folder.path()).await, folder.path().display());
    let other = |location: &str| {
        format!(
            "CREATE MATERIALIZED VIEW IF NOT EXISTS w LOCATION '{at}/{location}/' AS SELECT n FROM t"
        )
    };
    for location in ["v", "t"] {
        assert_mentions(
            &error_of(&ctx, &other(location)).await,
            &[if location == "v" { TOTAL } else { "not a view" }, "empty folder"],
        );
    }
    let same = format!(
        "CREATE MATERIALIZED VIEW IF NOT EXISTS w LOCATION '{at}/v/' AS {}",
        TOTAL.to_uppercase()
    );
    batches(&ctx, &same).await;
    assert_mentions(&lines(&ctx, "SHOW CREATE TABLE w").await[0], &[TOTAL]);
    let refused = table_named(&ctx, "v").await.begin().await.unwrap_err();
    assert_mentions(&refused.to_string(), &["only REFRESH"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_very_deep_query_is_kept_up_or_recomputed() {
    let ctx = context();
    run_all(&ctx, "CREATE TABLE t (n INT) WITH SYSTEM VERSIONING; CREATE TABLE u (n INT) WITH SYSTEM VERSIONING").await;
    batches(&ctx, "INSERT INTO t VALUES (1), (2)").await;
    for (count, is_incremental) in [(28, true), (70, false)] {
        let joins =
            String::from_iter((1..count).map(|at| format!(" JOIN t t{at} ON t{at}.n = t0.n")));
        let query = format!("SELECT t0.n FROM t t0{joins} JOIN u ON u.n = t0.n");
        run_all(
            &ctx,
            &format!("CREATE OR REPLACE MATERIALIZED VIEW v AS {query}; INSERT INTO u VALUES (1)"),
        )
        .await;
        assert_eq!(refresh(&ctx, &query).await.is_some(), is_incremental);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn dictionaries_with_narrow_keys_are_kept_up_until_they_outgrow_those() {
    let rows = |prefix: &str| {
        format!(
            "SELECT arrow_cast(arrow_cast('{prefix}' || n, 'Utf8View'), 'Dictionary(Int8, Utf8View)') AS g, n FROM range(100) r(n)"
        )
    };
    for query in ["SELECT g, n FROM t", "SELECT g, t.n FROM t LEFT JOIN u ON t.n = u.n"] {
        let ctx = context();
        let script = format!(
            "CREATE TABLE t WITH SYSTEM VERSIONING AS {}; CREATE TABLE u WITH SYSTEM VERSIONING AS SELECT n FROM range(9) r(n);
             CREATE MATERIALIZED VIEW v AS {query}; UPDATE t SET n = n + 1 WHERE n < 50; INSERT INTO u VALUES (20), (70)",
            rows("a")
        );
        run_all(&ctx, &script).await;
        assert!(refresh(&ctx, query).await.is_some(), "{query}");
        run_all(
            &ctx,
            &format!("INSERT INTO t {}; REFRESH MATERIALIZED VIEW v; DELETE FROM t", rows("b")),
        )
        .await;
        assert_eq!(lines(&ctx, "REFRESH MATERIALIZED VIEW v").await, ["200"], "{query}");
    }
}
