//! Whatever a commit accepts is read back equal, for every Arrow type.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::DataType::{self, *};
use arrow::datatypes::{Field, IntervalUnit, Schema, TimeUnit, UnionFields, UnionMode};
use arrow::row::{OwnedRow, RowConverter, SortField};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_bitemporal::BitemporalTable;
use fastrand::Rng;
use object_store::memory::InMemory;

use crate::common::{assert_mentions, batches, context_with};
use crate::random_arrays::{RandomArrays, key_capacity};

const LOCATION: &str = "memory://tables/t/";

fn dictionary(keys: DataType, values: DataType) -> DataType {
    Dictionary(Box::new(keys), Box::new(values))
}

fn flat_types() -> Vec<DataType> {
    use TimeUnit::*;
    let mut types = vec![Null, Boolean, Int8, Int16, Int32, Int64, UInt8, UInt16, UInt32, UInt64];
    types.extend([Float16, Float32, Float64, Date32, Date64, FixedSizeBinary(3)]);
    types.extend([Utf8, LargeUtf8, Utf8View, Binary, LargeBinary, BinaryView]);
    types.extend([Decimal64(1, 0), Decimal32(9, 2), Decimal64(18, 3), Decimal256(76, 10)]);
    types.extend([Decimal128(5, 2), Decimal128(20, 0), Decimal128(38, 10), Decimal256(9, 1)]);
    types.extend([Time32(Second), Time32(Millisecond), Time64(Microsecond), Time64(Nanosecond)]);
    types.extend([IntervalUnit::YearMonth, IntervalUnit::DayTime].map(Interval));
    for unit in [Second, Millisecond, Microsecond, Nanosecond] {
        types.extend([Duration(unit), Timestamp(unit, None)]);
        types.push(Timestamp(unit, Some("Asia/Tokyo".into())));
    }
    types
}

/// Each nested type, around `inner`.
fn nested_types(inner: &DataType) -> [DataType; 7] {
    let item = Arc::new(Field::new("item", inner.clone(), true));
    let pair = Struct(vec![Field::new("key", Int32, false), Field::clone(&item)].into());
    [
        List(item.clone()),
        LargeList(item.clone()),
        ListView(item.clone()),
        LargeListView(item.clone()),
        FixedSizeList(item, 2),
        Map(Arc::new(Field::new("entries", pair.clone(), false)), false),
        pair,
    ]
}

fn session() -> SessionContext {
    let ctx = context_with(SessionConfig::new().with_target_partitions(1));
    ctx.register_object_store(&LOCATION.parse().unwrap(), Arc::new(InMemory::new()));
    ctx
}

fn empty_table(data_type: &DataType) -> (Arc<Schema>, BitemporalTable) {
    let schema = Arc::new(Schema::new(vec![Field::new("c", data_type.clone(), true)]));
    let builder = BitemporalTable::builder(Arc::clone(&schema)).system_versioning(true);
    (schema, builder.build([]).unwrap())
}

/// Arrow's row format tells values apart bit by bit, however they are encoded.
fn comparable(values: &ArrayRef) -> Vec<OwnedRow> {
    let converter = RowConverter::new(vec![SortField::new(values.data_type().clone())]).unwrap();
    let rows = converter.convert_columns(std::slice::from_ref(values)).unwrap();
    rows.iter().map(|row| row.owned()).collect()
}

async fn contents(ctx: &SessionContext, table: &BitemporalTable, of: &DataType) -> Vec<OwnedRow> {
    ctx.deregister_table("t").unwrap();
    ctx.register_table("t", Arc::new(table.clone())).unwrap();
    let all = batches(ctx, "SELECT c FROM t FOR SYSTEM_TIME ALL").await;
    all.iter().for_each(|batch| assert_eq!(batch.column(0).data_type(), of));
    all.iter().flat_map(|batch| comparable(batch.column(0))).collect()
}

async fn check_round_trip(data_type: DataType, seed: u64) {
    let (ctx, (schema, table)) = (session(), empty_table(&data_type));
    let table = table.store(&ctx, LOCATION).await.unwrap();
    let reader = BitemporalTable::open(&ctx, LOCATION).await.unwrap();
    let full = match &data_type {
        Dictionary(keys, _) => key_capacity(keys).unwrap_or(256) * 5 / 4,
        _ => 160,
    };
    let (mut random, mut expected) =
        (RandomArrays { rng: Rng::with_seed(seed), any_bits: false }, Vec::new());
    for (rows, any_bits) in [(full, false), (3, false), (1, false), (160, false), (20, true)] {
        random.any_bits = any_bits;
        let values = random.array(&data_type, rows + 2, true).slice(1, rows);
        let batch = RecordBatch::try_new(Arc::clone(&schema), vec![values.clone()]).unwrap();
        let mut transaction = table.begin().await.unwrap();
        transaction.insert(&batch).unwrap();
        match transaction.commit().await {
            Ok(_) => expected.extend(comparable(&values)),
            Err(error) if any_bits => assert_mentions(&error.to_string(), &["\"c\"", "cast"]),
            Err(error) => panic!("{error}"),
        }
    }
    let check = async |expected: &[OwnedRow], when: &str| {
        let reopened = BitemporalTable::open(&ctx, LOCATION).await.unwrap();
        for (who, table) in [("writer", &table), ("reader", &reader), ("new reader", &reopened)] {
            assert!(contents(&ctx, table, &data_type).await == expected, "the {who}, {when}");
        }
    };
    check(&expected, "after the commits").await;
    table.compact().await.unwrap();
    check(&expected, "after a compaction").await;

    let mut transaction = table.begin().await.unwrap();
    transaction.close([1, full as u64]).unwrap();
    transaction.commit().await.unwrap();
    assert_eq!(table.delete_history("2999-01-01").await.unwrap(), 2);
    expected.remove(full);
    expected.remove(1);
    check(&expected, "after history is deleted").await;
}

/// Names every type that fails, and not just the first.
async fn check_all(types: impl IntoIterator<Item = DataType>) {
    let mut failed = Vec::new();
    for (seed, data_type) in (0..).zip(types) {
        if let Err(error) = tokio::spawn(check_round_trip(data_type.clone(), seed)).await {
            failed.push(format!("{data_type}, seed {seed}: {error}"));
        }
    }
    assert!(failed.is_empty(), "{}", failed.join("\n"));
}

#[tokio::test]
async fn flat_types_come_back() {
    check_all(flat_types()).await;
}

#[tokio::test]
async fn full_dictionaries_of_each_type_come_back() {
    check_all(flat_types().into_iter().map(|values| dictionary(Int8, values))).await;
}

#[tokio::test]
async fn full_dictionaries_with_each_key_come_back() {
    let keys = [Int16, Int32, Int64, UInt8, UInt16, UInt32, UInt64];
    let others = [dictionary(UInt8, Utf8View), dictionary(Int32, Boolean)];
    check_all(keys.map(|keys| dictionary(keys, Utf8)).into_iter().chain(others)).await;
}

#[tokio::test]
async fn nested_types_come_back() {
    let seconds = Timestamp(TimeUnit::Second, None);
    let inner = [dictionary(Int8, Utf8), dictionary(Int8, Utf8View), seconds, Decimal128(5, 2)];
    let (mut rng, flat) = (Rng::with_seed(0), flat_types());
    let deep = (0..30).map(|_| {
        let leaf = rng.choice(&flat).unwrap().clone();
        let leaf = if rng.bool() { dictionary(Int8, leaf) } else { leaf };
        (0..2).fold(leaf, |inner, _| rng.choice(nested_types(&inner)).unwrap())
    });
    check_all(inner.iter().flat_map(nested_types).chain(deep.collect::<Vec<_>>())).await;
}

#[tokio::test]
async fn the_other_types_are_refused() {
    let field = |name, data_type| Arc::new(Field::new(name, data_type, name != "run_ends"));
    let members = UnionFields::try_new([0], [field("a", Int32)]).unwrap();
    let mut types = vec![Interval(IntervalUnit::MonthDayNano), Decimal128(5, -2), Decimal32(1, 0)];
    types.extend([UnionMode::Dense, UnionMode::Sparse].map(|mode| Union(members.clone(), mode)));
    types.push(RunEndEncoded(field("run_ends", Int32), field("values", Utf8)));
    types.extend([Struct(Default::default()), FixedSizeBinary(0)]);
    types.extend(types.clone().iter().flat_map(nested_types));
    types.extend(nested_types(&Int32).map(|values| dictionary(Int8, values)));
    types.push(dictionary(Int8, dictionary(Int8, Utf8)));
    for data_type in types {
        let stored = empty_table(&data_type).1.store(&session(), LOCATION).await;
        let error = stored.expect_err(&data_type.to_string()).to_string();
        assert_mentions(&error, &["\"c\"", "Parquet cannot store"]);
    }
}
