//! The copies of much-read columns that later queries read.

use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};

use crate::common::{rows, run_all};

const LIMIT: usize = 64 << 20;
const WINDOW: &str = "SELECT n, total, last FROM window_aggregate(t, app_start => 0, app_slide => 9, slides => 10, \
     filter => v % 7 > 0, aggregates => 'count(*) AS n, sum(v) AS total, max(name) AS last')";
const PLAIN: &str = "SELECT count(*), sum(v), max(name) FROM t JOIN range(11) r(step) \
     ON f <= step * 9 AND step * 9 < e WHERE v % 7 > 0 AND sys_to IS NULL GROUP BY step ORDER BY step";

#[tokio::test(flavor = "multi_thread")]
async fn they_count_against_the_pool_give_way_and_change_no_answer() {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(LIMIT, 1.0).build_arc().unwrap();
    let ctx = SessionContext::new_with_config_rt(SessionConfig::new(), runtime);
    datafusion_bitemporal::register(&ctx).unwrap();
    let table = "CREATE TABLE t (v BIGINT, name VARCHAR, f BIGINT, e BIGINT, PERIOD FOR p (f, e)) WITH SYSTEM VERSIONING; \
         INSERT INTO t SELECT value, 'n' || (value * 7 % 9001), value % 90, value % 90 + 20 FROM range(30000)";
    run_all(&ctx, table).await;
    let (pool, expected) = (ctx.runtime_env().memory_pool.clone(), rows(&ctx, PLAIN).await);
    let table_bytes = pool.reserved();

    assert_eq!(rows(&ctx, WINDOW).await, expected);
    assert_eq!(pool.reserved(), table_bytes, "a first query makes no copy");
    for _ in 0..2 {
        assert_eq!(rows(&ctx, WINDOW).await, expected);
        assert!(pool.reserved() >= table_bytes + 30000 * 8);
    }

    let other = MemoryConsumer::new("other").register(&pool);
    other.try_grow(LIMIT - table_bytes).unwrap();
    other.free();
    assert_eq!(pool.reserved(), table_bytes);

    for write in ["UPDATE t SET v = v + 1 WHERE v % 100 = 0", "DELETE FROM t WHERE v % 3 = 0"] {
        run_all(&ctx, &format!("{WINDOW}; {WINDOW}; {write}")).await;
        assert_eq!(rows(&ctx, WINDOW).await, rows(&ctx, PLAIN).await, "{write}");
    }
}
