//! `CREATE EXTERNAL TABLE` over each file format.

use crate::common::{batches, context, lines, load_from, with_accounts};

const PERIODS: &str =
    "'bitemporal.system_time' 'sys_from,sys_to', 'bitemporal.application_time' 'app_from,app_to'";
const COLUMNS: &str = "id, name, city, balance, app_from, app_to, sys_from, sys_to";

#[tokio::test]
async fn every_format_gives_the_same_table_with_files_in_name_order() {
    let (ctx, folder) = (with_accounts(context()).await, tempfile::tempdir().unwrap());
    let expected = lines(&ctx, &format!("SELECT {COLUMNS}, row_id FROM accounts")).await;
    for format in ["csv", "parquet", "json", "arrow"] {
        let folder = folder.path().join(format).display().to_string();
        for (file, rows) in [("b", "id > 5"), ("a", "id <= 5")] {
            batches(&ctx, &format!("COPY (SELECT {COLUMNS} FROM accounts WHERE {rows}) TO '{folder}/{file}.{format}'")).await;
        }
        for location in [format!("{folder}/"), folder.clone(), format!("{folder}/*.{format}")] {
            batches(&ctx, &format!("CREATE OR REPLACE EXTERNAL TABLE t STORED AS BITEMPORAL LOCATION '{location}' OPTIONS ({PERIODS})")).await;
            assert_eq!(
                lines(&ctx, &format!("SELECT {COLUMNS}, row_id FROM t")).await,
                expected,
                "{location}"
            );
        }
    }
}

#[tokio::test]
async fn a_column_list_and_format_options_apply() {
    let (ctx, folder) = (context(), tempfile::tempdir().unwrap());
    let path = folder.path().join("plain.csv");
    std::fs::write(&path, "007|2024-01-01|\n").unwrap();
    let create = format!(
        "CREATE EXTERNAL TABLE t (code VARCHAR, since DATE, until DATE) STORED AS BITEMPORAL LOCATION '{}' \
         OPTIONS ('bitemporal.application_time' 'since,until', 'format.has_header' 'false', 'format.delimiter' '|')",
        path.display()
    );
    batches(&ctx, &create).await;
    assert_eq!(lines(&ctx, "SELECT * FROM t").await, ["007 2024-01-01 NULL 0"]);
}

#[tokio::test]
async fn an_exported_table_loads_again() {
    let (ctx, folder) = (with_accounts(context()).await, tempfile::tempdir().unwrap());
    let path = folder.path().join("export.parquet").display().to_string();
    batches(&ctx, &format!("COPY (SELECT * FROM window_rows(accounts)) TO '{path}'")).await;
    batches(
        &ctx,
        &format!(
            "CREATE EXTERNAL TABLE t STORED AS BITEMPORAL LOCATION '{path}' OPTIONS ({PERIODS})"
        ),
    )
    .await;
    assert_eq!(
        lines(&ctx, "SELECT step_, id, row_id, row_id_ FROM window_rows(t) LIMIT 2").await,
        ["0 2 1 0", "0 8 7 1"]
    );
}

fn fixture(name: &str) -> std::path::PathBuf {
    std::path::Path::new("tests/data/parquet").join(name)
}

#[tokio::test]
async fn int96_ends_in_the_year_9999_are_open() {
    let ctx = load_from(&fixture("int96.parquet"), "system_time=since,until").await.unwrap();
    assert_eq!(
        lines(&ctx, "SELECT id, until FROM window_rows(t)").await,
        ["2 9999-12-31T23:59:59", "3 9999-12-30T23:00:00"]
    );
}

#[tokio::test]
async fn duckdb_infinities_are_open_and_payloads_pass_through() {
    let ctx = load_from(
        &fixture("duckdb.parquet"),
        "system_time=recorded,superseded; application_time=since,until",
    )
    .await
    .unwrap();
    let sql =
        "SELECT app_window_end, price, tags, place FROM window_rows(t, app_slide => '1 month')";
    let expected = [
        "2024-01-01 1.50 [a, b] {city: Oslo}",
        "2024-01-01 2.25 [] {city: Rome}",
        "2024-02-01 1.50 [a, b] {city: Oslo}",
    ];
    assert_eq!(lines(&ctx, sql).await, expected);
}

#[tokio::test]
async fn pandas_categories_float_ends_and_empty_columns_load() {
    let ctx = load_from(&fixture("pandas.parquet"), "system_time=recorded,superseded; application_time=since,until; key=plan; time_zone=Asia/Tokyo").await.unwrap();
    assert_eq!(
        lines(&ctx, "SELECT plan, recorded, since FROM window_rows(t)").await,
        ["pro 2 2024-01-02T00:00:00+09:00"]
    );
    assert_eq!(lines(&ctx, "SELECT superseded FROM t WHERE plan = 'basic'").await, ["2"]);
}

#[tokio::test]
async fn hive_folders_give_typed_columns() {
    let (ctx, folder) = (context(), tempfile::tempdir().unwrap());
    for format in ["parquet", "csv"] {
        let root = folder.path().join(format);
        let rows = "SELECT * FROM (VALUES (5, 'a/b', '2024-01-01'), (7, 'a/b', '2024-02-01')) AS t(v, id, as_of) ORDER BY v";
        batches(
            &ctx,
            &format!(
                "COPY ({rows}) TO '{}/' STORED AS {format} PARTITIONED BY (as_of, id)",
                root.display()
            ),
        )
        .await;
        std::fs::write(root.join("_SUCCESS"), "").unwrap();
        let ctx = load_from(&root, "system_time=as_of; key=id").await.unwrap();
        assert_eq!(
            lines(&ctx, "SELECT * FROM t").await,
            ["5 2024-01-01 a/b 2024-02-01 0", "7 2024-02-01 a/b NULL 1"]
        );
    }
}
