//! What a table counts against the pool, beside what the allocator says that it holds.
//!
//! The allocator is the whole program's, so this is a program of its own, with one test at a time.

#[allow(dead_code)]
#[path = "../common.rs"]
mod common;

use std::alloc::System;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, DictionaryArray, Int32Array, Int64Array, ListArray, RecordBatch, StringArray,
    StructArray,
};
use arrow::buffer::OffsetBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field};
use cap::Cap;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_bitemporal::BitemporalTable;
use tokio::sync::Mutex;

use common::{assert_mentions, error_of, lines, run_all, table_named};

#[global_allocator]
static ALLOCATOR: Cap<System> = Cap::new(System, usize::MAX);
static ALONE: Mutex<()> = Mutex::const_new(());

const ROWS: usize = 20_000;
const BATCH_ROWS: usize = 500;
const PARTITION_ROWS: usize = 4_000;
const DISTINCT: usize = 4_000;
const TEXT_BYTES: usize = 200;
const AMPLE: usize = 1 << 30;

#[derive(Clone, Copy, Debug)]
enum Shape {
    Text,
    View,
    RepeatedView,
    Dictionary,
    StructOfView,
    ListOfView,
    ListOfDictionary,
}

impl Shape {
    const ALL: [Self; 7] = [
        Self::Text,
        Self::View,
        Self::RepeatedView,
        Self::Dictionary,
        Self::StructOfView,
        Self::ListOfView,
        Self::ListOfDictionary,
    ];

    fn column(self) -> ArrayRef {
        let text = |count| -> ArrayRef {
            let value = |row: usize| format!("{row:08}{}", "x".repeat(TEXT_BYTES - 8));
            Arc::new(StringArray::from_iter_values((0..count).map(value)))
        };
        let field =
            |values: &ArrayRef| Arc::new(Field::new("item", values.data_type().clone(), true));
        let lists = |values: ArrayRef| {
            let offsets = OffsetBuffer::from_lengths([2, 0].repeat(ROWS / 2));
            Arc::new(ListArray::new(field(&values), offsets, values, None))
        };
        match self {
            Self::Text => text(ROWS),
            Self::View => cast(&text(ROWS), &DataType::Utf8View).unwrap(),
            Self::RepeatedView => cast(&Self::Dictionary.column(), &DataType::Utf8View).unwrap(),
            Self::Dictionary => {
                let keys = (0..ROWS).map(|row| (row * 7 % DISTINCT) as i32);
                Arc::new(DictionaryArray::new(Int32Array::from_iter_values(keys), text(DISTINCT)))
            }
            Self::StructOfView => {
                let values = Self::View.column();
                Arc::new(StructArray::from(vec![(field(&values), values)]))
            }
            Self::ListOfView => lists(Self::View.column()),
            Self::ListOfDictionary => lists(Self::Dictionary.column()),
        }
    }

    /// Slices of one batch, so that they share all their buffers.
    fn batches(self) -> Vec<RecordBatch> {
        let from = |first| Arc::new(Int64Array::from_iter_values(first..first + ROWS as i64)) as _;
        let columns = [("id", from(0)), ("f", from(0)), ("e", from(9)), ("s", self.column())];
        let all = RecordBatch::try_from_iter(columns).unwrap();
        (0..ROWS).step_by(BATCH_ROWS).map(|first| all.slice(first, BATCH_ROWS)).collect()
    }

    async fn write(self, path: &str) {
        let ctx = limited(AMPLE);
        ctx.register_table("source", ctx.read_batches(self.batches()).unwrap().into_view())
            .unwrap();
        run_all(&ctx, &format!("COPY source TO '{path}'")).await;
    }

    fn build(self, ctx: &SessionContext, is_versioned: bool) {
        let batches = self.batches();
        let builder = BitemporalTable::builder(batches[0].schema())
            .application_time("f", "e")
            .system_versioning(is_versioned)
            .partition_rows(PARTITION_ROWS)
            .memory_pool(Arc::clone(&ctx.runtime_env().memory_pool));
        ctx.register_table("t", Arc::new(builder.build(batches).unwrap())).unwrap();
    }
}

fn limited(bytes: usize) -> SessionContext {
    limited_in(RuntimeEnvBuilder::new(), bytes)
}

fn limited_in(runtime: RuntimeEnvBuilder, bytes: usize) -> SessionContext {
    let runtime = runtime.with_memory_limit(bytes, 1.0).build_arc().unwrap();
    let config = SessionConfig::new().with_batch_size(BATCH_ROWS).with_target_partitions(1);
    let ctx = SessionContext::new_with_config_rt(config, runtime);
    datafusion_bitemporal::register(&ctx).unwrap();
    ctx
}

fn open(path: &str) -> String {
    format!(
        "CREATE EXTERNAL TABLE t STORED AS BITEMPORAL LOCATION '{path}' \
         OPTIONS ('bitemporal.application_time' 'f,e', 'bitemporal.partition_rows' '{PARTITION_ROWS}')"
    )
}

/// The cases in which the count is more than a quarter off.
#[derive(Default)]
struct Misses(Vec<String>);

impl Misses {
    /// Drops the table `t`, and compares what the pool and the allocator get back.
    async fn measure(&mut self, ctx: SessionContext, case: String) {
        // This waits for the indexes that commits have left to other threads.
        run_all(&ctx, "SELECT count(*) FROM window_rows(t, app_start => 0, app_range => 99999, app_match => 'overlaps')").await;
        rayon::broadcast(|_| ());
        let table = table_named(&ctx, "t").await;
        ctx.deregister_table("t").unwrap();
        let (counted, before) = (ctx.runtime_env().memory_pool.reserved(), ALLOCATOR.allocated());
        drop(table);
        let held = before - ALLOCATOR.allocated();
        let ratio = counted as f64 / held as f64;
        let line = format!("{case}: {counted} counted, {held} held, {ratio:.2}");
        println!("{line}");
        self.0.extend((!(0.75..=1.25).contains(&ratio)).then_some(line));
    }

    fn assert_none(self) {
        assert!(self.0.is_empty(), "{:#?}", self.0);
    }
}

#[tokio::test]
async fn a_loaded_table_counts_what_it_holds() {
    let (_alone, mut misses) = (ALONE.lock().await, Misses::default());
    let folder = tempfile::tempdir().unwrap();
    for shape in Shape::ALL {
        let ctx = limited(AMPLE);
        shape.build(&ctx, false);
        misses.measure(ctx, format!("{shape:?} from batches")).await;

        let text = match shape {
            Shape::Text => Some("csv"),
            Shape::StructOfView | Shape::ListOfView => Some("json"),
            _ => None,
        };
        for format in ["parquet"].into_iter().chain(text) {
            let (ctx, path) =
                (limited(AMPLE), format!("{}/{shape:?}.{format}", folder.path().display()));
            shape.write(&path).await;
            run_all(&ctx, &open(&path)).await;
            misses.measure(ctx, format!("{shape:?} from {format}")).await;
        }
    }
    misses.assert_none();
}

#[tokio::test]
async fn a_table_counts_what_it_holds_after_commits() {
    let (_alone, mut misses) = (ALONE.lock().await, Misses::default());
    let writes = "UPDATE t SET e = e + 1 WHERE id % 4 = 0; DELETE FROM t WHERE id % 3 = 0; \
                  INSERT INTO t (id, f, e, s) SELECT id, f, e, s FROM t WHERE id = 7";
    for shape in Shape::ALL {
        for last in [
            "UPDATE t SET e = e + 1 WHERE id = 8",
            "DELETE HISTORY FROM t BEFORE SYSTEM_TIME now()",
        ] {
            let ctx = limited(AMPLE);
            shape.build(&ctx, true);
            run_all(&ctx, &format!("{writes}; {last}")).await;
            misses.measure(ctx, format!("{shape:?} after {last}")).await;
        }
    }
    misses.assert_none();
}

#[tokio::test]
async fn a_table_is_refused_only_if_it_does_not_fit() {
    let (_alone, folder) = (ALONE.lock().await, tempfile::tempdir().unwrap());
    // There is room for the distinct values and the other columns, but not for a value in each row.
    let limit = ROWS * TEXT_BYTES * 9 / 10;
    for shape in Shape::ALL {
        let (ctx, path) =
            (limited(limit), format!("{}/{shape:?}.parquet", folder.path().display()));
        shape.write(&path).await;
        if matches!(shape, Shape::RepeatedView | Shape::Dictionary | Shape::ListOfDictionary) {
            run_all(&ctx, &open(&path)).await;
            assert_eq!(lines(&ctx, "SELECT count(s) FROM t").await, [ROWS.to_string()]);
            shape.build(&limited(limit), false);
        } else {
            assert_mentions(
                &error_of(&ctx, &open(&path)).await,
                &["does not fit in the memory limit"],
            );
        }
    }
}

#[tokio::test]
async fn a_few_rows_do_not_keep_their_source_alive() {
    let _alone = ALONE.lock().await;
    for shape in [Shape::Text, Shape::View, Shape::StructOfView, Shape::ListOfView] {
        let before = ALLOCATOR.allocated();
        let few = shape.batches()[1].clone();
        let builder = BitemporalTable::builder(few.schema()).application_time("f", "e");
        let _table = builder.build([few]).unwrap();
        let held = ALLOCATOR.allocated().saturating_sub(before);
        assert!(held < 4 * BATCH_ROWS * TEXT_BYTES, "{shape:?} holds {held}");
    }
}

#[tokio::test]
async fn an_operator_counts_the_text_that_it_holds_once() {
    let _alone = ALONE.lock().await;
    let sql = "SELECT count(left_s) FROM temporal_join(a, (SELECT 0 AS period_start, 1 AS period_end), left_period => 'f,e')";
    for shape in [Shape::View, Shape::StructOfView, Shape::ListOfView] {
        let [small, large] = [ROWS * TEXT_BYTES, 4 * ROWS * TEXT_BYTES].map(|limit| {
            // An operator that could spill would not be refused.
            let no_disk = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
            let ctx =
                limited_in(RuntimeEnvBuilder::new().with_disk_manager_builder(no_disk), limit);
            ctx.register_table("a", ctx.read_batches(shape.batches()).unwrap().into_view())
                .unwrap();
            ctx
        });
        assert_mentions(&error_of(&small, sql).await, &["Resources exhausted"]);
        assert_eq!(lines(&large, sql).await, ["1"], "{shape:?}");
    }
}
