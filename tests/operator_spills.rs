//! Operators under a memory limit, against the same calls with none.

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};

use crate::common::{context, lines, run_all};

/// A tenth of the rows start together, and one in seven is open.
const ROWS: &str = "CREATE VIEW r AS SELECT value % 9000 AS k, 'a rather long name ' || (value % 3) AS name, \
     CAST(value % 5 - 2 AS DECIMAL(9, 2)) AS d, CASE WHEN value % 11 > 0 THEN value / 8.0 END AS x, \
     CASE WHEN value % 10 = 0 THEN 0 ELSE value * 7919 % 50000 END AS period_start, \
     CASE WHEN value % 7 > 0 THEN value * 7919 % 50000 + 1 + value % 900 END AS period_end FROM range(90000)";

#[tokio::test(flavor = "multi_thread")]
async fn an_operator_that_spills_gives_the_same_rows() {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(6 << 20, 1.0).build_arc().unwrap();
    let limited =
        SessionContext::new_with_config_rt(SessionConfig::new().with_target_partitions(2), runtime);
    let whole = context();
    for ctx in [&limited, &whole] {
        run_all(ctx, ROWS).await;
    }
    for (call, values) in [
        (
            "temporal_aggregate(r, aggregates => 'count(x) AS n, sum(d) AS s, avg(x) AS a')",
            "sum(n), sum(s), max(a)",
        ),
        // Few of these results differ, so they go on from slice to slice.
        (
            "temporal_aggregate(r, group_by => name, range => 40, aggregates => 'max(k) AS m')",
            "sum(m), count(DISTINCT name)",
        ),
        (
            "temporal_aggregate(r, group_by => k, aggregates => 'count(DISTINCT name) AS n, min(d) AS m')",
            "sum(n * k), sum(m)",
        ),
        (
            "temporal_aggregate(r, aggregates => 'max(d * k) AS m, min(name || k) AS s')",
            "sum(m), sum(length(s)), max(s)",
        ),
        ("temporal_join(r, r, keys => k, how => 'full')", "sum(left_d * right_d), max(right_name)"),
        ("temporal_coalesce(r, columns => 'k, name')", "sum(k), min(name)"),
    ] {
        let sql = format!(
            "SELECT count(*), sum(period_start), sum(period_end), count(period_end), {values} FROM {call}"
        );
        assert_eq!(lines(&limited, &sql).await, lines(&whole, &sql).await, "{sql}");
        assert_eq!(limited.runtime_env().memory_pool.reserved(), 0);
    }
    let plan = lines(&limited, "EXPLAIN ANALYZE SELECT * FROM temporal_coalesce(r)").await.concat();
    let operator = plan.lines().find(|line| line.contains("BitemporalOperatorExec")).unwrap();
    assert!(operator.contains("spilled_rows=90.00 K"), "{plan}");
}
