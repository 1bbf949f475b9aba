//! Our rule for ordinary joins reads, holds and refuses no more than DataFusion's own plan.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::SchemaRef;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::{SessionConfig, SessionContext};

use crate::common::{lines, run_all, try_batches};

const ROWS: usize = 1000;
const WITHIN: &str = "a.f <= b.f AND b.f < a.e";

/// Batches with no statistics, so that a join keeps its sides. It watches how they are read.
#[derive(Debug)]
struct Watched {
    schema: SchemaRef,
    batches: Vec<RecordBatch>,
    seen: Arc<Seen>,
}

#[derive(Debug, Default)]
struct Seen {
    batches: AtomicUsize,
    /// The most that the pool had reserved when a batch was read.
    reserved: AtomicUsize,
}

impl PartitionStream for Watched {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let seen = Arc::clone(&self.seen);
        let batches = self.batches.clone().into_iter().map(move |batch| {
            seen.batches.fetch_add(1, Ordering::Relaxed);
            seen.reserved.fetch_max(context.memory_pool().reserved(), Ordering::Relaxed);
            Ok(batch)
        });
        let batches = futures::stream::iter(batches);
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), batches))
    }
}

fn register(ctx: &SessionContext, name: &str, batches: Vec<RecordBatch>) -> Arc<Seen> {
    let (schema, seen) = (batches[0].schema(), Arc::<Seen>::default());
    let source = Watched { schema: Arc::clone(&schema), batches, seen: Arc::clone(&seen) };
    let table = StreamingTable::try_new(schema, vec![Arc::new(source)]).unwrap();
    ctx.register_table(name, Arc::new(table)).unwrap();
    seen
}

/// `count` batches, in which row `n` has the key `n % 2` and the period from `n` to `n + 1`.
fn periods(count: usize, text: &ArrayRef) -> Vec<RecordBatch> {
    let batch = |number: usize| {
        let rows = (number * text.len()) as i64..((number + 1) * text.len()) as i64;
        let column =
            |of: fn(i64) -> i64| Arc::new(Int64Array::from_iter_values(rows.clone().map(of)));
        let numbers = [("k", column(|n| n % 2)), ("f", column(|n| n)), ("e", column(|n| n + 1))];
        let columns = numbers.map(|(name, values)| (name, values as ArrayRef));
        RecordBatch::try_from_iter(columns.into_iter().chain([("s", Arc::clone(text))])).unwrap()
    };
    (0..count).map(batch).collect()
}

fn text(rows: usize, bytes: usize) -> ArrayRef {
    Arc::new(StringArray::new_repeated("x".repeat(bytes), rows))
}

fn limited(bytes: usize, partitions: usize) -> SessionContext {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(bytes, 1.0).build_arc().unwrap();
    let config = SessionConfig::new().with_target_partitions(partitions).with_batch_size(ROWS);
    let ctx = SessionContext::new_with_config_rt(config, runtime);
    datafusion_bitemporal::register(&ctx).unwrap();
    ctx
}

fn unlimited() -> SessionContext {
    crate::common::context_with(SessionConfig::new().with_target_partitions(1))
}

async fn analysis(ctx: &SessionContext, sql: &str) -> String {
    lines(ctx, &format!("EXPLAIN ANALYZE {sql}")).await.concat()
}

async fn is_indexed(ctx: &SessionContext, sql: &str) -> bool {
    let plan = analysis(ctx, sql).await;
    plan.contains("interval join") && !plan.contains("ordinary_joins")
}

#[tokio::test]
async fn a_limit_stops_the_streamed_side_early() {
    for key in ["", "a.k = b.k AND"] {
        let ctx = unlimited();
        register(&ctx, "a", periods(1, &text(40, 1)));
        let streamed = register(&ctx, "b", periods(100, &text(ROWS, 1)));
        let sql = format!("SELECT a.f, b.f FROM a JOIN b ON {key} {WITHIN} LIMIT 3");
        assert_eq!(lines(&ctx, &sql).await, ["0 0", "1 1", "2 2"]);
        assert_eq!(streamed.batches.load(Ordering::Relaxed), 1, "{sql}");
        assert!(is_indexed(&ctx, &sql).await);
    }
}

#[tokio::test]
async fn the_pool_counts_the_buffered_side_and_none_of_the_streamed_one() {
    let (ctx, bytes) = (unlimited(), ROWS * 1000);
    register(&ctx, "a", periods(1, &text(ROWS, 1000)));
    let streamed = register(&ctx, "b", periods(200, &text(ROWS, 10)));
    let sql = format!("SELECT count(a.s || b.s) FROM a JOIN b ON {WITHIN}");
    assert_eq!(lines(&ctx, &sql).await, [ROWS.to_string()]);
    let reserved = streamed.reserved.load(Ordering::Relaxed);
    assert!((bytes..bytes * 5 / 4).contains(&reserved), "{reserved}");
    assert_eq!(ctx.runtime_env().memory_pool.reserved(), 0);
}

#[tokio::test]
async fn a_join_runs_under_any_limit_that_datafusions_own_does() {
    let (mut indexed, mut handed_back) = (0, 0);
    for (key, partitions) in [("", 1), ("a.k = b.k AND", 1), ("a.k = b.k AND", 2)] {
        for limit in [20, 50, 100, 140, 200, 400, 2000].map(|kilobytes| kilobytes << 10) {
            let ctx = limited(limit, partitions);
            register(&ctx, "a", periods(4, &text(ROWS, 1)));
            register(&ctx, "b", periods(1, &text(40, 1)));
            let sql = format!("SELECT count(*) FROM a JOIN b ON {key} {WITHIN}");
            run_all(&ctx, "SET bitemporal.interval_joins = false").await;
            if try_batches(&ctx, &sql).await.is_ok() {
                run_all(&ctx, "SET bitemporal.interval_joins = true").await;
                assert_eq!(lines(&ctx, &sql).await, ["40"], "{limit}: {sql}");
                *(if is_indexed(&ctx, &sql).await { &mut indexed } else { &mut handed_back }) += 1;
            }
        }
    }
    assert!(indexed > 0 && handed_back > 0, "{indexed} indexed, and {handed_back} handed back");
}

#[tokio::test]
async fn many_rows_are_not_sorted_for_a_few() {
    let ctx = unlimited();
    register(&ctx, "a", periods(100, &text(ROWS, 1)));
    register(&ctx, "b", periods(2, &text(3, 1)));
    let sql = format!("SELECT count(*) FROM a JOIN b ON {WITHIN}");
    assert_eq!(lines(&ctx, &sql).await, ["6"]);
    assert!(!is_indexed(&ctx, &sql).await);
}

#[tokio::test]
async fn either_side_may_have_more_text_than_one_array_can() {
    const BYTES: usize = 1 << 20;
    let large = periods(66, &text(32, BYTES));
    // Rows from the first batch to the last have a partner.
    let small = periods(66, &text(32, 1)).iter().map(|batch| batch.slice(0, 1)).collect();
    let ctx = unlimited();
    register(&ctx, "large", large);
    register(&ctx, "small", small);
    for sides in ["small a JOIN large b", "large a JOIN small b"] {
        let sql =
            format!("SELECT sum(octet_length(a.s) + octet_length(b.s)) FROM {sides} ON {WITHIN}");
        assert_eq!(lines(&ctx, &sql).await, [(66 * (BYTES + 1)).to_string()], "{sql}");
    }
}

#[tokio::test]
async fn the_keys_of_one_side_still_prune_the_files_of_the_other() {
    let (ctx, folder) = (unlimited(), tempfile::tempdir().unwrap());
    let path = folder.path().join("b.parquet").display().to_string();
    let script = format!(
        "COPY (SELECT n / 1000 AS k, n % 1000 AS f FROM range(10000) r(n)) TO '{path}' OPTIONS (max_row_group_size 1000); \
         CREATE EXTERNAL TABLE b STORED AS PARQUET LOCATION '{path}'"
    );
    run_all(&ctx, &script).await;
    register(&ctx, "a", periods(1, &text(40, 1)));
    let sql = format!("SELECT count(*) FROM a JOIN b ON a.k = b.k AND {WITHIN}");
    assert_eq!(lines(&ctx, &sql).await, ["40"]);
    assert!(is_indexed(&ctx, &sql).await);
    let plan = analysis(&ctx, &sql).await;
    assert!(plan.contains("row_groups_pruned_statistics=10 total → 2 matched"), "{plan}");
}

#[tokio::test]
async fn an_order_that_the_plan_counts_on_is_kept() {
    let sql = "SELECT b.n, a.n FROM range(40) a(n) JOIN range(90) b(n) ON a.n % 2 = b.n % 2 \
               AND 40 - a.n <= b.n AND b.n < a.n + 30 ORDER BY b.n, a.n";
    let ctx = unlimited();
    let found = lines(&ctx, sql).await;
    assert!(is_indexed(&ctx, sql).await);
    run_all(&ctx, "SET bitemporal.interval_joins = false").await;
    assert_eq!(found, lines(&ctx, sql).await);
}
