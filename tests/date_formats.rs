//! Periods written as numbers or quarters, which `date_format` reads.

use std::sync::Arc;

use arrow::array::record_batch;
use arrow::datatypes as arrow_schema;
use datafusion_bitemporal::BitemporalTable;

use crate::common::{assert_mentions, context, error_of, lines, load, load_listed, load_parquet};

const PERIODS: &str = "SELECT f, t FROM t";

/// A format, a start and an end in it, and the period that they are.
const SPELLINGS: [(&str, &str, &str, &str); 12] = [
    ("%Y%m%d", "20230508", "20230601.0", "2023-05-08 2023-06-01"),
    ("%Y%m%d", "20230508", "99999999", "2023-05-08 9999-12-31"),
    ("%d%m%Y", "1012024", "10122024", "2024-01-01 2024-12-10"),
    ("excel", "45054", "2958465", "2023-05-08 9999-12-31"),
    ("excel", "45054.25", "45054.3541666667", "2023-05-08T06:00:00 2023-05-08T08:30:00"),
    ("excel_1904", "43592", "43593", "2023-05-08 2023-05-09"),
    ("%s", "-86400", "1683504000", "1969-12-31T00:00:00Z 2023-05-08T00:00:00Z"),
    ("epoch_s", "1683504000", "1683504000.25", "2023-05-08T00:00:00Z 2023-05-08T00:00:00.250Z"),
    ("epoch_ms", "-1", "1683504000123", "1969-12-31T23:59:59.999Z 2023-05-08T00:00:00.123Z"),
    (
        "epoch_ns",
        "1",
        "1683504000000000001",
        "1970-01-01T00:00:00.000000001Z 2023-05-08T00:00:00.000000001Z",
    ),
    ("%YQ%q", "2024Q1", "2024Q4", "2024-01-01 2024-10-01"),
    ("%Y:Q%q", "2024:Q2", "2024:Q3", "2024-04-01 2024-07-01"),
];

fn options(format: &str) -> String {
    format!("application_time=f,t; date_format={format}")
}

#[tokio::test]
async fn text_files_give_dates_and_leave_other_numbers_alone() {
    for (format, from, to, period) in SPELLINGS {
        let ctx = load(format!("n,zip,f,t\n45054,01234,{from},{to}\n"), &options(format)).await;
        let ctx = ctx.unwrap_or_else(|error| panic!("{format}: {error}"));
        assert_eq!(
            lines(&ctx, "SELECT n, zip, f, t FROM t").await,
            [format!("45054 01234 {period}")]
        );
    }
}

#[tokio::test]
async fn parquet_files_give_the_same_dates() {
    for (format, from, to, period) in SPELLINGS {
        let quote = if format.contains('Q') { "'" } else { "" };
        let query = format!("SELECT {quote}{from}{quote} AS f, {quote}{to}{quote} AS t");
        let ctx = load_parquet("", &query, &options(format)).await;
        let ctx = ctx.unwrap_or_else(|error| panic!("{format}: {error}"));
        assert_eq!(lines(&ctx, PERIODS).await, [period], "{format}");
    }
}

#[tokio::test]
async fn a_column_list_says_which_integers_are_times() {
    let (columns, both) =
        ("(v INT, f DATE, t TIMESTAMP(0))", format!("{}; system_time=v", options("excel")));
    for ctx in [
        load_listed(columns, "v,f,t\n1,45054,45055\n", &both).await,
        load_parquet(columns, "SELECT 1 AS v, 45054 AS f, 45055 AS t", &both).await,
    ] {
        assert_eq!(
            lines(&ctx.unwrap(), "SELECT v, f, t FROM t").await,
            ["1 2023-05-08 2023-05-09T00:00:00"]
        );
    }
}

#[tokio::test]
async fn open_ends_stay_open() {
    for (format, from, open, more) in [
        ("%Y%m%d", "20230508", "0", "; open_end=0"),
        ("%Y%m%d", "20230508", "47121231", "; open_end=47121231"),
        ("epoch_ms", "1683504000000", "9223372036854775807", ""),
        ("epoch_ns", "1683504000000000001", "9223372036854775807", ""),
        ("epoch_s", "1683504000", "-1", "; open_end=-1; time_zone=Asia/Tokyo"),
        ("excel", "45054", "NULL", ""),
    ] {
        let options = format!("system_time=f,t; date_format={format}{more}");
        for ctx in [
            load(format!("f,t\n{from},{open}\n"), &options).await,
            load_parquet("", &format!("SELECT {from} AS f, CAST({open} AS BIGINT) AS t"), &options)
                .await,
        ] {
            let ctx = ctx.unwrap_or_else(|error| panic!("{options}: {error}"));
            assert_eq!(
                lines(&ctx, "SELECT count(*) FROM window_rows(t)").await,
                ["1"],
                "{options}"
            );
        }
    }
}

#[tokio::test]
async fn an_inclusive_end_covers_its_whole_month_quarter_or_year() {
    for (format, written, period) in [
        ("%YQ%q", "2024Q2", "2024-04-01 2024-06-30"),
        ("%Y%m", "202402", "2024-02-01 2024-02-29"),
        ("%Y", "2024", "2024-01-01 2024-12-31"),
    ] {
        let options = format!("{}; application_end=inclusive", options(format));
        for ctx in [
            load(format!("f,t\n{written},{written}\n"), &options).await,
            load_parquet("", &format!("SELECT '{written}' AS f, '{written}' AS t"), &options).await,
        ] {
            assert_eq!(lines(&ctx.unwrap(), PERIODS).await, [period]);
        }
    }
}

#[tokio::test]
async fn what_does_not_fit_names_the_option() {
    let ctx = load("f,t\n20230508,20230601\n", "application_time=f,t").await.unwrap();
    for source in [
        "window_rows(t, app_start => '2023-05-10')",
        "window_rows(t, app_start => DATE '2023-05-10')",
        "window_rows(t, app_slide => '1 day')",
        "t FOR application AS OF '2023-05-10'",
    ] {
        let error = error_of(&ctx, &format!("SELECT * FROM {source}")).await;
        assert_mentions(&error, &["must be an integer", "bitemporal.date_format"]);
    }
    for (outcome, cause) in [
        (load("f,t\n2024Q1,\n", "application_time=f,t").await, "'2024Q1'"),
        (load("f,t\n20230508,\n", "application_time=f,t; open_end=4712-12-31").await, "open_end"),
        (load("f,t\n1683504000123,\n", &options("epoch_s")).await, "'1683504000123'"),
        (
            load_parquet("", "SELECT 20231301 AS f, 20240101 AS t", &options("%Y%m%d")).await,
            "20231301",
        ),
        (
            load_parquet("", "SELECT '2024Q1' AS f, '2024Q2' AS t", "application_time=f,t").await,
            "\"f\"",
        ),
    ] {
        assert_mentions(&outcome.err().expect(cause).to_string(), &[cause, "date_format"]);
    }
}

#[tokio::test]
async fn the_builder_reads_them_too() {
    let rows = record_batch!(
        ("f", Int32, [20230508, 20230508, 20230508]),
        ("t", Int32, [20230601, 47121231, i32::MAX])
    )
    .unwrap();
    let builder = BitemporalTable::builder(rows.schema()).system_time("f", "t");
    let table = builder.date_format("%Y%m%d").open_end(47121231).build([rows]).unwrap();
    let ctx = context();
    ctx.register_table("t", Arc::new(table)).unwrap();
    assert_eq!(lines(&ctx, "SELECT t FROM window_rows(t)").await, ["4712-12-31", "9999-12-31"]);
}
