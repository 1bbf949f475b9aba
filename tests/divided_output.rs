//! Windows that write their result from every core, against stock DataFusion over a copy of it.

use std::sync::Arc;

use datafusion::datasource::MemTable;
use datafusion::prelude::{SessionConfig, SessionContext};
use fastrand::Rng;

use crate::common::{
    assert_close, batches, context_with, lines, run_all, seeds, sorted_rows, text_of,
};

const PATH: &str = "app_start => 0, app_slide => 3, slides => 40";
const UNINDEXED: &str = "(SELECT * FROM t), application_time => 'f,e'";

/// Each gives `step`, `g` and `v`.
fn random_call(rng: &mut Rng) -> String {
    let table = rng.choice(["t", "t", UNINDEXED]).unwrap();
    let group = rng.choice(["g", "name", "g % 5"]).unwrap();
    let aggregate = [
        "sum(v)",
        "count(v)",
        "max(name)",
        "sum(CAST(v AS DECIMAL(9, 2)))",
        "median(v)",
        "duration_sum(v)",
    ];
    match rng.u8(..5) {
        0 => format!("SELECT step, name AS g, v FROM window_rows({table}, {PATH})"),
        1 => format!("SELECT step, g, v * change AS v FROM window_changes({table}, {PATH})"),
        _ => format!(
            "SELECT step, k AS g, v FROM window_aggregate({table}, {PATH}, app_range => 3, app_match => 'overlaps', \
             group_by => '{group} AS k', aggregates => '{} AS v')",
            rng.choice(aggregate).unwrap()
        ),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_aggregate_over_a_window_gives_what_one_over_its_copy_does() {
    let (mut divided, seeds) = (0, seeds(60));
    for seed in seeds.clone() {
        let rng = &mut Rng::with_seed(seed);
        let config = SessionConfig::new().with_target_partitions(rng.usize(2..5));
        let (ctx, stock) =
            (context_with(config.with_batch_size(rng.usize(2..24))), SessionContext::new());
        let (groups, length) = (rng.usize(2..150), rng.usize(1..90));
        let table = format!(
            "CREATE TABLE t OPTIONS ('bitemporal.application_time' 'f,e', 'bitemporal.partition_rows' '{}') AS
             SELECT g, 'a name that is not short ' || g AS name, nullif(n * 7 % 23, 5) AS v, f, f + 1 + n * 13 % {length} AS e
             FROM (SELECT n, nullif(n * 31 % {groups}, 3) AS g, n * 17 % 110 AS f FROM range(500) r(n))",
            rng.usize(30..600)
        );
        run_all(&ctx, &table).await;
        let call = random_call(rng);
        let copy = batches(&ctx, &call).await;
        let copy = MemTable::try_new(copy[0].schema(), vec![copy]).unwrap();
        stock.register_table("w", Arc::new(copy)).unwrap();

        let source = rng.choice([
            "w",
            "w WHERE step % 3 > 0",
            "w JOIN range(30) r(n) ON step = n * 2",
            "w, (SELECT count(g) AS c FROM w) all_rows WHERE c > step",
        ]);
        let query = format!(
            "SELECT step % 1000, g, count(*), min(v) FROM {} GROUP BY 1, 2",
            source.unwrap()
        );
        let mut expected = text_of(&batches(&stock, &query).await);
        expected.sort();
        let query = format!("WITH w AS ({call}) {query}");
        assert_close(&sorted_rows(&ctx, &query).await, &expected, &format!("seed {seed}: {query}"));
        divided += usize::from(
            lines(&ctx, &format!("EXPLAIN {query}")).await.concat().contains("outputs="),
        );
    }
    assert!(divided > seeds.count() / 3, "only {divided} windows had several outputs");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_aggregate_that_counts_on_the_order_of_steps_keeps_it() {
    let ctx = context_with(SessionConfig::new().with_target_partitions(4).with_batch_size(4));
    let table = "CREATE TABLE t (PERIOD FOR p (f, e)) AS SELECT n % 100 AS f, n % 100 + 9 AS e FROM range(900) r(n)";
    run_all(&ctx, table).await;
    let query = format!(
        "SELECT first_value(step ORDER BY step), last_value(step ORDER BY step) FROM window_rows(t, {PATH}) WHERE f > 50"
    );
    assert_eq!(sorted_rows(&ctx, &query).await, [["17", "35"]]);
}
