//! Types that Parquet lacks, as other tools and we see them in stored tables and in `COPY`'s files.

use std::path::Path;

use datafusion::parquet::arrow::parquet_to_arrow_schema;
use datafusion::parquet::file::metadata::ParquetMetaDataReader;
use datafusion::prelude::SessionContext;

use crate::common::{
    assert_mentions, column_types, context, error_of, lines, load_from, reopen, rows, run_all,
    table_named,
};
use crate::storage::{copy_of, files};

const TIMES: &str = "SELECT arrow_cast(86400, 'Timestamp(s)') AS rs, arrow_cast(NULL, 'Timestamp(s)') AS re, \
    arrow_cast(1, 'Timestamp(s, \"Asia/Tokyo\")') AS zoned, arrow_cast(1500, 'Timestamp(ms)') AS fine, \
    arrow_cast(CAST(61 AS INT), 'Time32(s)') AS clock, arrow_cast(86400000, 'Date64') AS day, \
    [arrow_cast(2, 'Timestamp(s)')] AS list";
const COPY_OPTIONS: &str = "STORED AS BITEMPORAL OPTIONS ('bitemporal.system_time' 'rs,re')";

/// The types of a folder's first file, as a tool sees them that knows Parquet and not Arrow.
fn parquet_types(folder: &Path) -> Vec<String> {
    let file = std::fs::File::open(&files(folder)[0]).unwrap();
    let footer = ParquetMetaDataReader::new().parse_and_finish(&file).unwrap();
    let schema = parquet_to_arrow_schema(footer.file_metadata().schema_descr(), None).unwrap();
    schema.fields().iter().map(|field| field.data_type().to_string()).collect()
}

async fn check_times(files: &Path, ours: &SessionContext) {
    let naive = "Timestamp(ms)";
    let types = [naive, naive, "Timestamp(ms, \"UTC\")", naive, "Time32(ms)", naive];
    assert_eq!(parquet_types(files)[..6], types);
    assert_mentions(&parquet_types(files)[6], &[naive]);
    let stock = SessionContext::new().enable_url_table();
    let sql = format!("SELECT rs, zoned, clock, day, list FROM '{}/*.parquet'", files.display());
    assert_eq!(
        crate::common::text_of(&stock.sql(&sql).await.unwrap().collect().await.unwrap())[0]
            .join(" "),
        "1970-01-02T00:00:00 1970-01-01T09:00:01+09:00 00:01:01 1970-01-02T00:00:00 [1970-01-01T00:00:02]"
    );

    let given = stock.sql(TIMES).await.unwrap();
    let types = given.schema().fields().iter().map(|field| field.data_type().to_string());
    assert_eq!(column_types(ours).await, types.collect::<Vec<_>>());
    assert_eq!(rows(ours, "SELECT * EXCLUDE (row_id) FROM t").await, rows(ours, TIMES).await);
}

#[tokio::test]
async fn other_tools_see_a_stored_tables_times_as_times() {
    let (ctx, folder) = (context(), tempfile::tempdir().unwrap());
    let location = folder.path().to_str().unwrap();
    let create = "CREATE TABLE t (PERIOD FOR SYSTEM_TIME (rs, re)) WITH SYSTEM VERSIONING LOCATION";
    run_all(&ctx, &format!("{create} '{location}' AS {TIMES}")).await;
    check_times(&folder.path().join("rows"), &reopen(location).await.unwrap()).await;

    run_all(&ctx, "SET bitemporal.commit_time = '2024-01-10'; DELETE FROM t").await;
    assert_eq!(parquet_types(&folder.path().join("ends")), ["UInt64", "Timestamp(ms)"]);
    let end = "SELECT re FROM t FOR SYSTEM_TIME ALL";
    assert_eq!(lines(&reopen(location).await.unwrap(), end).await, ["2024-01-10T00:00:00"]);
}

/// Writes `query`, which has the period `(rs, re)`, and loads it as `t`.
async fn copied(query: &str, folder: &Path) -> SessionContext {
    run_all(&context(), &format!("COPY ({query}) TO '{}' {COPY_OPTIONS}", folder.display())).await;
    load_from(folder, "system_time=rs,re").await.unwrap()
}

#[tokio::test]
async fn other_tools_see_copied_times_as_times() {
    let folder = tempfile::tempdir().unwrap();
    check_times(folder.path(), &copied(TIMES, folder.path()).await).await;
}

#[tokio::test]
async fn copy_keeps_the_greatest_second_and_refuses_others_that_overflow() {
    let ending_at = |end: i64| {
        format!(
            "SELECT arrow_cast(0, 'Timestamp(s)') AS rs, arrow_cast({end}, 'Timestamp(s)') AS re"
        )
    };
    let folder = tempfile::tempdir().unwrap();
    let too_late = ending_at(i64::MAX / 2);
    let copy = format!("COPY ({too_late}) TO '{}' {COPY_OPTIONS}", folder.path().display());
    assert_mentions(&error_of(&context(), &copy).await, &["\"re\"", "milliseconds", "cast"]);

    let loaded = copied(&ending_at(i64::MAX), folder.path()).await;
    assert_eq!(lines(&loaded, "SELECT CAST(re AS BIGINT) FROM t").await, [i64::MAX.to_string()]);
}

#[tokio::test]
async fn copied_dictionaries_load() {
    for values in ["Utf8", "Utf8View", "BinaryView", "FixedSizeBinary(3)"] {
        let query = format!(
            "SELECT value AS rs, 999 AS re, arrow_cast(arrow_cast(CAST(value AS VARCHAR), 'Binary'), \
             'Dictionary(Int8, {values})') AS d FROM range(100, 228)"
        );
        let folder = tempfile::tempdir().unwrap();
        let loaded = copied(&query, folder.path()).await;
        assert_eq!(rows(&loaded, "SELECT rs, re, d FROM t").await, rows(&loaded, &query).await);
    }
}

#[tokio::test]
async fn files_that_name_full_dictionaries_load() {
    let files = Path::new("tests/data/format-1-types/rows");
    let loaded = load_from(files, "system_time=rs,re").await.unwrap();
    let row = |n: u32| format!("v{0} v{n} {0} {{d: v{0}}}", n % 128);
    assert_eq!(
        lines(&loaded, "SELECT narrow, unsigned, number, nested FROM t").await,
        (0..256).map(row).collect::<Vec<_>>()
    );
}

#[tokio::test]
async fn copy_refuses_what_parquet_cannot_hold() {
    let folder = tempfile::tempdir().unwrap();
    let query = "SELECT 1 AS rs, 2 AS re, INTERVAL '1 day' AS span";
    let copy = format!("COPY ({query}) TO '{}' {COPY_OPTIONS}", folder.path().display());
    assert_mentions(&error_of(&context(), &copy).await, &["\"span\"", "Parquet cannot store"]);
}

/// tests/data/format-2.sql made them. They must never be written again.
#[tokio::test]
async fn stored_tables_with_full_dictionaries_and_seconds_open_and_take_writes() {
    let row = |n: u32| {
        let (key, time) = (n % 128, format!("00:{:02}:{:02}", n / 60, n % 60));
        let end = if n == 255 { "2024-01-10T00:00:00" } else { "NULL" };
        format!("{n} v{key} v{n} {key} {{d: v{key}}} {n} {time} 1970-01-01T{time} {end}")
    };
    let all = "SELECT n, narrow, unsigned, number, nested, arrow_cast(day, 'Int64') / 86400000, clock, rs, re \
        FROM t FOR SYSTEM_TIME ALL WHERE row_id < 256";
    for fixture in ["format-1-types", "format-2"] {
        let folder = copy_of(&Path::new("tests/data").join(fixture));
        let open = async || reopen(folder.path().to_str().unwrap()).await.unwrap();
        let ctx = open().await;
        let types = column_types(&ctx).await;
        assert_eq!([&types[1], &types[7]], ["Dictionary(Int8, Utf8)", "Timestamp(s)"]);
        run_all(&ctx, "INSERT INTO t (n, narrow) VALUES (256, 'one more')").await;
        for _ in ["as written", "compacted"] {
            let ctx = open().await;
            assert_eq!(lines(&ctx, all).await, (0..256).map(row).collect::<Vec<_>>());
            assert_eq!(lines(&ctx, "SELECT narrow FROM t WHERE n = 256").await, ["one more"]);
            table_named(&ctx, "t").await.compact().await.unwrap();
        }
        assert_eq!(parquet_types(&folder.path().join("rows"))[7], "Timestamp(ms)");
    }
}
