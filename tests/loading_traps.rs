//! Files that could load without complaint and still be wrong.

use std::path::Path;

use crate::common::{
    assert_mentions, batches, column_types, context, error_of, lines, load, load_from,
};

const PERIOD: &str = "system_time=f,t";
const CURRENT: &str = "SELECT id FROM window_rows(t)";

async fn refusal(csv: &str, options: &str) -> String {
    load(csv, options).await.err().expect("the file should be refused").to_string()
}

async fn write_parquet(path: &Path, query: &str) {
    batches(&context(), &format!("COPY ({query}) TO '{}' STORED AS PARQUET", path.display())).await;
}

fn folder_of(files: &[(&str, &str)]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    folder
}

#[tokio::test]
async fn nested_json_keeps_every_files_fields_and_fractions() {
    let folder = folder_of(&[
        ("a.ndjson", r#"{"x": [1.5], "o": {"a": 1}, "f": 1, "t": 2}"#),
        ("b.ndjson", r#"{"x": [2], "o": {"b": 2}, "f": 1, "t": 2}"#),
    ]);
    let ctx = load_from(folder.path(), PERIOD).await.unwrap();
    assert_eq!(
        lines(&ctx, "SELECT x, o['a'], o['b'] FROM t").await,
        ["[1.5] 1 NULL", "[2.0] NULL 2"]
    );
}

#[tokio::test]
async fn parquet_columns_match_in_any_case_and_widen() {
    let folder = tempfile::tempdir().unwrap();
    write_parquet(&folder.path().join("a.parquet"), "SELECT 1 AS id, 1 AS v, 1 AS f, 2 AS \"T\"")
        .await;
    write_parquet(&folder.path().join("b.parquet"), "SELECT 2 AS id, 1.5 AS v, 1 AS \"F\", 3 AS t")
        .await;
    let ctx = load_from(folder.path(), PERIOD).await.unwrap();
    assert_eq!(lines(&ctx, "SELECT * FROM t").await, ["1 1.0 1 2 0", "2 1.5 1 3 1"]);

    let listed = |columns: &str| {
        format!(
            "CREATE EXTERNAL TABLE u ({columns}) STORED AS BITEMPORAL LOCATION '{}/' OPTIONS ('bitemporal.system_time' 'f,t')",
            folder.path().display()
        )
    };
    assert_mentions(
        &error_of(&ctx, &listed("f INT, t INT, vv INT")).await,
        &["\"vv\"", "no file has"],
    );
    batches(&ctx, &listed("f INT, t INT")).await;
    assert_eq!(lines(&ctx, "SELECT f, t FROM u").await, ["1 2", "1 3"]);
}

#[tokio::test]
async fn an_open_end_is_found_however_it_is_spelled() {
    for (first, end, open, options) in [
        ("20240101", "20240201", "0", "open_end=0"),
        ("5", "9", "-1", "open_end=-1"),
        ("2024-01-01", "2024-02-01", "1900-01-01", "open_end=1900-01-01"),
        ("2024-01-01", "2024-02-01", "0000-00-00", "open_end=0000-00-00"),
        ("01/01/2024", "01/02/2024", "31/12/4712", "open_end=31/12/4712; date_format=%d/%m/%Y"),
        (
            "2024-01-01 10:00",
            "2024-02-01 10:00",
            "2262-04-11 23:47:16.854775807",
            "time_zone=Asia/Tokyo",
        ),
    ] {
        let ctx = load(
            format!("id,f,t\n1,{first},{open}\n2,{first},{end}\n"),
            &format!("{PERIOD}; {options}"),
        )
        .await;
        assert_eq!(lines(&ctx.unwrap(), CURRENT).await, ["1"], "{open}");
    }
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.parquet");
    write_parquet(&path, "SELECT id, CAST(f AS DECIMAL(38, 10)) AS f, t FROM (VALUES (1, 5, 0), (2, 5, 9)) v(id, f, t)").await;
    assert_eq!(
        lines(&load_from(&path, &format!("{PERIOD}; open_end=0")).await.unwrap(), CURRENT).await,
        ["1"]
    );
    write_parquet(&path, "SELECT CAST(1.5 AS DECIMAL(9, 2)) AS f, 9 AS t").await;
    assert_mentions(
        &load_from(&path, PERIOD).await.err().unwrap().to_string(),
        &["\"f\" holds fractions"],
    );
}

#[tokio::test]
async fn an_inclusive_end_at_midnight_covers_its_day() {
    for end in ["2024-01-31", "2024-01-31 00:00:00"] {
        let csv =
            format!("id,f,t\n1,2024-01-01 08:00,{end}\n2,2024-02-01 08:00,9999-12-31 23:59:59\n");
        let ctx = load(csv, "application_time=f,t; application_end=inclusive").await.unwrap();
        assert_eq!(
            lines(&ctx, "SELECT id FROM window_rows(t, app_start => '2024-01-31 12:00')").await,
            ["1"]
        );
    }
}

#[tokio::test]
async fn both_columns_of_a_period_are_cut_to_microseconds_together() {
    let csv = "id,f,t\n1,0001-01-01 00:00:00,2024-01-01 10:00:00.1234567\n2,2024-01-01 10:00:00.1234567,\n";
    let ctx = load(csv, PERIOD).await.unwrap();
    assert_eq!(lines(&ctx, "SELECT b.id FROM t a JOIN t b ON a.t = b.f").await, ["2"]);
}

#[tokio::test]
async fn keys_that_differ_only_as_text_stay_apart() {
    let ctx =
        load("id,f\n1.1,2024-01-01\n1.10,2024-02-01\n", "system_time=f; key=id").await.unwrap();
    assert_eq!(lines(&ctx, CURRENT).await, ["1.1", "1.10"]);
    let ctx = load("id,f\n1.0,1\n2.5,1\n", "system_time=f; key=id").await.unwrap();
    assert_eq!(column_types(&ctx).await[0], "Float64");
}

#[tokio::test]
async fn what_could_be_misread_is_refused() {
    assert_mentions(
        &refusal("wards,rate,f,t\n\"1,2\",1.234,1,2\n", PERIOD).await,
        &["\"rate\"", "decimal_mark"],
    );
    assert_mentions(
        &refusal("n,f,t\n\"Big,1,2\nx,1,2\n\"y\",1,2\n", PERIOD).await,
        &["line 2", "never closes"],
    );
}

#[tokio::test]
async fn skipping_keeps_the_rows_that_agree() {
    let csv = "id,f,t\n1,2024-01-01,\n2,0,\n3,2024-01-02,\n4,2024-13-45,\n\nCompletion time: 2024-05-01T10:00:00\n";
    let ctx = load(csv, &format!("{PERIOD}; on_invalid=skip")).await.unwrap();
    assert_eq!(lines(&ctx, CURRENT).await, ["1", "3"]);
}

#[tokio::test]
async fn a_value_is_not_taken_for_the_header() {
    let (ctx, folder) = (context(), folder_of(&[("t.csv", "a,b,c\nx,1,\nf,1,\ny,1,\n")]));
    let create = format!(
        "CREATE EXTERNAL TABLE t (id VARCHAR, f INT, t INT) STORED AS BITEMPORAL LOCATION '{}/' OPTIONS ('bitemporal.system_time' 'f,t')",
        folder.path().display()
    );
    batches(&ctx, &create).await;
    assert_eq!(lines(&ctx, CURRENT).await, ["x", "f", "y"]);
}

#[tokio::test]
async fn hive_folders_match_globs_and_give_their_columns() {
    let folder = folder_of(&[("a.csv", "id,f,t\n1,1,\n"), ("y=2024/b.csv", "id,f,t\n2,1,\n")]);
    let ctx = load_from(folder.path(), PERIOD).await.unwrap();
    assert_eq!(lines(&ctx, "SELECT id, y FROM t").await, ["1 NULL", "2 2024"]);
    let ctx = load_from(&folder.path().join("y=*/*.csv"), PERIOD).await.unwrap();
    assert_eq!(lines(&ctx, "SELECT id, y FROM t").await, ["2 2024"]);
}
