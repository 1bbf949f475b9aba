//! `CREATE EXTERNAL TABLE` over each file format.

use crate::common::{batches, context, lines, with_accounts};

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
