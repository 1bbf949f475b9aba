//! Tables in memory whose dictionaries have 8-bit keys, which a few batches together can outgrow.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_bitemporal::BitemporalTable;

use crate::common::{assert_mentions, context_with, error_of, lines, load_from, run_all};

/// Rows `(n, d, f, e)`, in which the dictionary `d` spells `n`.
fn batch(numbers: Range<i64>, values: &DataType) -> RecordBatch {
    let n: ArrayRef = Arc::new(Int64Array::from_iter_values(numbers));
    let narrow = DataType::Dictionary(Box::new(DataType::Int8), Box::new(values.clone()));
    let d = cast(&cast(&n, values).unwrap(), &narrow).unwrap();
    let [f, e] = [0, 9].map(|time| Arc::new(Int64Array::from_value(time, n.len())) as ArrayRef);
    RecordBatch::try_from_iter([("n", n), ("d", d), ("f", f), ("e", e)]).unwrap()
}

fn table_of(batches: Vec<RecordBatch>, partition_rows: usize) -> SessionContext {
    let builder = BitemporalTable::builder(batches[0].schema()).period("p", "f", "e");
    let table = builder.system_versioning(true).partition_rows(partition_rows).build(batches);
    let ctx = context_with(SessionConfig::new().with_target_partitions(1));
    ctx.register_table("t", Arc::new(table.unwrap())).unwrap();
    ctx
}

fn pairs(numbers: impl Iterator<Item = i64>) -> Vec<String> {
    numbers.map(|n| format!("{n} {n}")).collect()
}

const VALUES: [DataType; 3] = [DataType::Utf8, DataType::Utf8View, DataType::Int64];
const WINDOW: &str = "SELECT n, d FROM window_rows(t, app_start => 1, app_slide => 1, slides => 0)";

#[tokio::test]
async fn partitions_that_share_a_full_dictionary_are_read_together() {
    for values in VALUES {
        let ctx = table_of((0..4).map(|_| batch(0..128, &values)).collect(), 256);
        let expected = pairs((0..4).flat_map(|_| 0..128));
        assert_eq!(lines(&ctx, "SELECT n, d FROM t").await, expected, "{values}");
        assert_eq!(lines(&ctx, WINDOW).await, expected, "{values}");
    }
}

#[tokio::test]
async fn a_table_holds_more_values_than_one_dictionary_can() {
    for values in VALUES {
        let ctx =
            table_of((0..3).map(|at| batch(at * 100..at * 100 + 100, &values)).collect(), 999);
        assert_eq!(lines(&ctx, "SELECT n, d FROM t").await, pairs(0..300), "{values}");
        assert_mentions(&error_of(&ctx, WINDOW).await, &["\"d\"", "Int8", "Dictionary(Int32"]);

        let folder = tempfile::tempdir().unwrap();
        let options = "STORED AS BITEMPORAL OPTIONS ('bitemporal.application_time' 'f,e')";
        run_all(&ctx, &format!("COPY t TO '{}' {options}", folder.path().display())).await;
        let copied = load_from(folder.path(), "application_time=f,e").await.unwrap();
        assert_eq!(
            lines(&copied, "SELECT n, d FROM t ORDER BY n").await,
            pairs(0..300),
            "{values}"
        );

        run_all(&ctx, "UPDATE t FOR PORTION OF p FROM 5 TO 9 SET n = -1").await;
        assert_eq!(lines(&ctx, "SELECT n, d FROM t WHERE e = 5").await, pairs(0..300), "{values}");
    }
}

#[tokio::test]
async fn a_dictionary_of_any_values_can_be_a_key() {
    for values in VALUES {
        let rows = batch(0..100, &values);
        let table =
            BitemporalTable::builder(rows.schema()).period("p", "f", "e").key(["d"]).build([rows]);
        let ctx = context_with(SessionConfig::new());
        ctx.register_table("t", Arc::new(table.unwrap())).unwrap();
        assert_eq!(lines(&ctx, "SELECT n FROM t WHERE d = '42'").await, ["42"]);
        let few = "(SELECT d FROM t WHERE n IN (7, 70))";
        let joined = format!("SELECT right_n FROM asof_join({few}, t, keys => d) ORDER BY 1");
        assert_eq!(lines(&ctx, &joined).await, ["7", "70"]);
    }
}
