//! The aggregates that follow the changes, on windows too large for the oracle's tables, and over time.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{Result, ScalarValue, not_impl_err};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{Accumulator, AggregateUDFImpl, Signature, Volatility};
use datafusion::prelude::SessionContext;

use crate::common::{assert_close, assert_mentions, context, lines, rows, run_all};

const PATH: &str = "t, app_start => 0, app_slide => 5, slides => 11";
const JOINED: &str = "FROM t JOIN range(12) r(step) ON f <= step * 5 AND step * 5 < e";

async fn with_table(rows: usize) -> SessionContext {
    let ctx = context();
    let table = format!(
        "CREATE TABLE t (PERIOD FOR p (f, e)) AS SELECT value AS id, nullif(value * 7919 % 50021, 7) AS v, \
         'customer ' || (value * 31 % 9973) AS name, value * 13 % 50 AS f, value * 13 % 50 + 1 + value % 31 AS e FROM range({rows})"
    );
    run_all(&ctx, &table).await;
    ctx
}

#[tokio::test(flavor = "multi_thread")]
async fn large_windows_and_every_instant_agree_with_group_by() {
    let ctx = with_table(40_000).await;
    for aggregate in [
        "median(v)",
        "percentile_cont(0.99) WITHIN GROUP (ORDER BY v)",
        "approx_distinct(v)",
        "approx_distinct(name)",
        "count(DISTINCT v % 999)",
        "corr(v + id, id)",
        "max(name)",
        "first_value(id ORDER BY name, id)",
        "last_value(name ORDER BY v, id)",
        "bit_xor(v)",
    ] {
        for group in ["0 * id", "id % 3"] {
            let theirs = rows(
                &ctx,
                &format!("SELECT step, {group}, {aggregate} {JOINED} GROUP BY 1, 2 ORDER BY 1, 2"),
            )
            .await;
            let arguments = format!("group_by => '{group} AS k', aggregates => '{aggregate} AS a'");
            let ours = format!(
                "SELECT step, k, a FROM window_aggregate({PATH}, {arguments}) ORDER BY 1, 2"
            );
            assert_close(&rows(&ctx, &ours).await, &theirs, &ours);
            let ours = format!(
                "SELECT step, k, a FROM temporal_aggregate(t, {arguments}) JOIN range(12) r(step) \
                 ON period_start <= step * 5 AND step * 5 < period_end ORDER BY 1, 2"
            );
            assert_close(&rows(&ctx, &ours).await, &theirs, &ours);
        }
        let grouped =
            format!("EXPLAIN SELECT step, {aggregate} FROM window_rows({PATH}) GROUP BY step");
        assert_mentions(&lines(&ctx, &grouped).await.concat(), &["incremental=["]);
    }
}

#[tokio::test]
async fn approximate_percentiles_are_exact() {
    let ctx = with_table(3000).await;
    let ours = format!(
        "SELECT a, b FROM window_aggregate({PATH}, aggregates => \
         'approx_median(v) AS a, approx_percentile_cont(0.2, 10) WITHIN GROUP (ORDER BY v DESC) AS b')"
    );
    let theirs =
        format!("SELECT median(v), percentile_cont(v, 0.8) {JOINED} GROUP BY step ORDER BY step");
    assert_close(&rows(&ctx, &ours).await, &rows(&ctx, &theirs).await, &ours);
}

#[tokio::test]
async fn rows_that_tie_come_in_order_of_row_id() {
    let ctx = with_table(500).await;
    let ours = format!(
        "SELECT a, b, c, d FROM window_aggregate({PATH}, aggregates => 'first_value(id ORDER BY 0 * id DESC) AS a, \
         last_value(id ORDER BY 0 * id) AS b, last_value(id) AS c, any_value(id) AS d')"
    );
    let theirs = format!(
        "SELECT min(id), max(id), max(id) AS c, min(id) AS d {JOINED} GROUP BY step ORDER BY step"
    );
    assert_eq!(rows(&ctx, &ours).await, rows(&ctx, &theirs).await);
}

#[tokio::test]
async fn a_value_that_has_left_leaves_no_trace_in_a_correlation() {
    let ctx = context();
    let table = "CREATE TABLE t (x DOUBLE, y DOUBLE, f INT, e INT, PERIOD FOR p (f, e)) AS VALUES \
         (1, 3, 0, 9), (2, 5, 0, 9), (4, 9, 0, 9), (1e300, -1e300, 0, 1), ('inf'::double, 1, 1, 2), ('nan'::double, 1, 2, 3)";
    run_all(&ctx, table).await;
    let sql = "SELECT c, s FROM window_aggregate(t, app_start => 0, app_slide => 1, slides => 3, \
         aggregates => 'corr(y, x) AS c, regr_slope(y, x) AS s')";
    assert_eq!(lines(&ctx, sql).await, ["-1.0 -1.0", "NaN NaN", "NULL NaN", "1.0 2.0"]);
}

static ROWS_ADDED: AtomicUsize = AtomicUsize::new(0);

/// A user's sum, which says that it ignores order.
#[derive(Debug, PartialEq, Eq, Hash)]
struct OwnSum {
    signature: Signature,
    has_state: bool,
}

impl AggregateUDFImpl for OwnSum {
    fn name(&self) -> &str {
        "own_sum"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Int64)
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Total { sum: 0, has_state: self.has_state }))
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }
}

#[derive(Debug)]
struct Total {
    sum: i64,
    has_state: bool,
}

impl Accumulator for Total {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        ROWS_ADDED.fetch_add(values[0].len(), Relaxed);
        self.merge_batch(values)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.sum += states[0].as_primitive::<Int64Type>().iter().flatten().sum::<i64>();
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        if self.has_state { Ok(vec![self.sum.into()]) } else { not_impl_err!("no state") }
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(self.sum.into())
    }

    fn size(&self) -> usize {
        size_of::<Self>()
    }
}

#[tokio::test]
async fn a_users_aggregate_that_ignores_order_sees_each_row_a_few_times() {
    let ctx = context();
    run_all(&ctx, "CREATE TABLE t (PERIOD FOR p (f, e)) AS SELECT value AS f, value + 300 AS e FROM range(200)").await;
    let sql = |sum| {
        format!(
            "SELECT a FROM window_aggregate(t, app_start => 0, app_slide => 1, slides => 498, aggregates => '{sum}(f) AS a')"
        )
    };
    for has_state in [true, false] {
        let signature = Signature::exact(vec![DataType::Int64], Volatility::Immutable);
        ctx.register_udaf(OwnSum { signature, has_state }.into());
        assert_eq!(rows(&ctx, &sql("own_sum")).await, rows(&ctx, &sql("sum")).await);
        // A span meets two nodes at most on each of the tree's nine levels.
        assert_eq!(ROWS_ADDED.swap(0, Relaxed) <= 200 * 2 * 9, has_state);
    }
}
