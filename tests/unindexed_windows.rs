//! Windows over inputs that have no index, against the oracle.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use datafusion::datasource::MemTable;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::functions_aggregate::expr_fn::sum;
use datafusion::prelude::{SessionConfig, SessionContext, col};
use datafusion_bitemporal::{AxisWindow, Window};
use fastrand::Rng;

use crate::common::{Rows, context, lines, run_all, seeds, sorted_rows, text_of};
use crate::oracle::{Call, Table};
use crate::random_windows::{
    AGGREGATES, EDGES, expected_aggregates, expected_changes, expected_rows,
};

/// Registers the rows of `table` as `plain`, in two partitions, with their numbers as `id`.
fn register_plain(ctx: &SessionContext, table: &Table, rng: &mut Rng) {
    let batch = table.batch(rng);
    let (schema, rows) = (batch.schema(), batch.num_rows());
    let ids: ArrayRef = Arc::new(UInt64Array::from_iter_values(0..rows as u64));
    let names = schema.fields().iter().map(|field| field.name().as_str());
    let columns = names.zip(batch.columns().iter().cloned()).chain([("id", ids)]);
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let cut = rng.usize(..=rows);
    let partitions = vec![vec![batch.slice(0, cut)], vec![batch.slice(cut, rows - cut)]];
    let plain = MemTable::try_new(batch.schema(), partitions).unwrap();
    ctx.register_table("plain", Arc::new(plain)).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn each_function_agrees_with_the_oracle_on_a_table_a_subquery_and_a_file() {
    let folder = tempfile::tempdir().unwrap();
    for seed in seeds(150) {
        let rng = &mut Rng::with_seed(seed);
        let table = Table::random(rng);
        let ctx = table.register(rng).enable_url_table();
        register_plain(&ctx, &table, rng);
        let input = match seed % 3 {
            0 => "plain".to_owned(),
            1 => "(SELECT * FROM plain WHERE id % 2 = 0 UNION ALL SELECT * FROM plain WHERE id % 2 = 1)".to_owned(),
            _ => {
                let file = format!("'{}/{seed}.parquet'", folder.path().display());
                run_all(&ctx, &format!("COPY plain TO {file} OPTIONS (max_row_group_size 7)")).await;
                file
            }
        };
        let call = Call::random(rng, &table);
        let steps = call.steps(&table);
        let arguments =
            call.sql().replacen('t', &format!("{input}, {}", table.period_arguments()), 1);
        let aggregate =
            format!("* FROM window_aggregate({arguments}, aggregates => '{AGGREGATES}'");
        let cases: [(String, Rows); 4] = [
            (
                format!("{EDGES}, id, g FROM window_rows({arguments})"),
                expected_rows(&table, &steps),
            ),
            (
                format!("{EDGES}, change, id, v FROM window_changes({arguments})"),
                expected_changes(&table, &steps),
            ),
            (format!("{aggregate})"), expected_aggregates(&table, &steps, false)),
            (format!("{aggregate}, group_by => g)"), expected_aggregates(&table, &steps, true)),
        ];
        let first = if rng.bool() { rng.usize(..6) } else { 0 };
        for (query, mut expected) in cases {
            expected.retain(|row| row[0].parse::<usize>().unwrap() >= first);
            expected.sort();
            let sql = format!("SELECT {query} WHERE step >= {first}");
            assert_eq!(sorted_rows(&ctx, &sql).await, expected, "seed {seed}: {sql}");
        }
    }
}

#[tokio::test]
async fn an_aggregate_needs_no_memory_for_the_rows() {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(4 << 20, 1.0).build_arc().unwrap();
    let ctx = SessionContext::new_with_config_rt(SessionConfig::new(), runtime);
    let sql = "SELECT n FROM window_aggregate((SELECT value AS f, value + 500000 AS e FROM range(2000000)), \
         application_time => 'f,e', app_start => 9, app_slide => 1000000, slides => 2, aggregates => 'count(*) AS n')";
    assert_eq!(lines(&ctx, sql).await, ["10", "500000", "499990"]);

    // The last group comes late, and has NULLs alone.
    let sql = "SELECT n, total FROM window_aggregate((SELECT value AS f, value + 500000 AS e, value / 1000000 * 7 + value % 2 AS g, \
         CASE WHEN value < 1000000 THEN 0.5 END AS v FROM range(2000000)), application_time => 'f,e', app_start => 9, \
         app_slide => 1000000, slides => 2, group_by => g, aggregates => 'count(*) AS n, sum(v) AS total') WHERE g % 7 = 0";
    let found = sorted_rows(&ctx, sql).await;
    assert_eq!(found, [["249995", "124997.5"], ["249995", "NULL"], ["5", "2.5"], ["5", "NULL"]]);
}

#[tokio::test]
async fn only_the_needed_columns_and_row_groups_of_a_file_are_read() {
    let (ctx, folder) = (context().enable_url_table(), tempfile::tempdir().unwrap());
    let file = format!("'{}/events.parquet'", folder.path().display());
    let rows = "SELECT value AS f, value + 10 AS e, value AS v, 'note ' || value AS note FROM range(1000) ORDER BY f";
    run_all(&ctx, &format!("COPY ({rows}) TO {file} OPTIONS (max_row_group_size 100)")).await;
    let sql = format!(
        "SELECT total FROM window_aggregate({file}, application_time => 'f,e', app_start => 250, app_slide => 100, \
         slides => 1, aggregates => 'sum(v) AS total')"
    );
    assert_eq!(lines(&ctx, &sql).await, ["2455", "3455"]);
    let plan = lines(&ctx, &format!("EXPLAIN ANALYZE {sql}")).await.concat();
    assert!(plan.contains("row_groups_pruned_statistics=10 total → 2 matched"), "{plan}");
    assert!(!plan.contains("note"), "{plan}");
}

#[tokio::test]
async fn rust_slides_a_window_over_a_frame() {
    let ctx = context();
    let fees = ctx.sql("SELECT * FROM (VALUES (5, 1, 3), (7, 2, 4)) v(fee, f, e)").await.unwrap();
    let window = Window::new().application_time("f", "e").application(AxisWindow::new().slide(1));
    let totals = window.aggregate(fees, [], [sum(col("fee")).alias("total")]).unwrap();
    let totals = totals.select_columns(&["total"]).unwrap().collect().await.unwrap();
    assert_eq!(text_of(&totals).concat(), ["5", "12", "7", "NULL"]);
}
