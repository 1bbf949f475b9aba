//! Stored tables: reopening, damage, erasure and two writers.

use std::path::{Path, PathBuf};

use arrow::array::record_batch;
use arrow::datatypes as arrow_schema;
use datafusion::prelude::SessionContext;
use datafusion_bitemporal::{BitemporalTable, WriteConflict};
use tempfile::TempDir;

use crate::common::{
    assert_mentions, batches, context, error_of, lines, reopen, rows, run_all, table_named,
};
use crate::transactions::check_readers_see_whole_commits;

const ALL: &str = "SELECT * FROM t FOR SYSTEM_TIME ALL ORDER BY row_id";

fn at(folder: &TempDir) -> &str {
    folder.path().to_str().unwrap()
}

async fn create(columns: &str) -> (SessionContext, TempDir) {
    let (ctx, folder) =
        (context(), tempfile::Builder::new().prefix("a table [1] é% ").tempdir().unwrap());
    batches(
        &ctx,
        &format!("CREATE TABLE t ({columns}) WITH SYSTEM VERSIONING LOCATION '{}'", at(&folder)),
    )
    .await;
    (ctx, folder)
}

pub fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut all: Vec<_> =
        paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect();
    all.sort();
    all
}

pub fn copy_of(fixture: &Path) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for path in files(fixture) {
        let copy = folder.path().join(path.strip_prefix(fixture).unwrap());
        std::fs::create_dir_all(copy.parent().unwrap()).unwrap();
        std::fs::copy(path, copy).unwrap();
    }
    folder
}

async fn refusal(folder: &TempDir) -> String {
    reopen(at(folder)).await.err().expect("the table should be refused").to_string()
}

#[tokio::test]
async fn a_default_keeps_its_quotes_and_backslashes_in_any_dialect() {
    let texts = ["x''y", r"x\'y", r"a\' || upper('z') --", r"\n", r"\"];
    let column =
        |(at, text): (usize, &&str)| format!("c{at} TEXT DEFAULT '{}'", text.replace('\'', "''"));
    let columns: Vec<_> = texts.iter().enumerate().map(column).collect();
    let (_, folder) = create(&format!("id INT, {}", columns.join(", "))).await;
    for (id, dialect) in ["generic", "mysql"].into_iter().enumerate() {
        let ctx = context();
        run_all(&ctx, &format!("SET datafusion.sql_parser.dialect = '{dialect}'")).await;
        let table = BitemporalTable::open(&ctx, at(&folder)).await.unwrap();
        ctx.register_table("t", std::sync::Arc::new(table)).unwrap();
        run_all(&ctx, &format!("INSERT INTO t (id) VALUES ({id})")).await;
        let sql = format!("SELECT c0, c1, c2, c3, c4 FROM t WHERE id = {id}");
        assert_eq!(rows(&ctx, &sql).await, [texts]);
    }
}

#[tokio::test]
async fn a_table_outlives_a_failed_store() {
    let (ctx, folder) = create("id INT").await;
    let rows = record_batch!(("id", Int32, [1, 2])).unwrap();
    let builder = BitemporalTable::builder(rows.schema()).system_versioning(true);
    let table = builder.build([rows]).unwrap();
    assert_mentions(&table.store(&ctx, at(&folder)).await.unwrap_err().to_string(), &["empty"]);
    assert_eq!(ctx.read_table(std::sync::Arc::new(table)).unwrap().count().await.unwrap(), 2);
}

#[tokio::test]
async fn types_defaults_and_keys_come_back() {
    let (ctx, folder) = create(
        "id INT, price DECIMAL(9, 2) DEFAULT 1.5, tags VARCHAR[], place STRUCT<x DOUBLE>, seen TIMESTAMP(0), \
         \"Note, \"\"odd\"\"\" TEXT NOT NULL DEFAULT 'it''s', f DATE, t DATE, g TIMESTAMPTZ, h TIMESTAMPTZ, \
         PERIOD FOR valid (f, t), PERIOD FOR paid (g, h), PRIMARY KEY (id, valid WITHOUT OVERLAPS)",
    )
    .await;
    let insert = |id: u8| {
        format!(
            "INSERT INTO t (id, tags, place, seen, f, g) VALUES ({id}, ['x', NULL], {{x: 0.5}}, '2024-01-01 10:00:00', '2024-01-01', '2024-02-01')"
        )
    };
    run_all(
        &ctx,
        &format!(
            "{}; UPDATE t FOR PORTION OF paid FROM '2024-01-01' TO NULL SET price = 2",
            insert(1)
        ),
    )
    .await;
    let again = reopen(at(&folder)).await.unwrap();
    assert_eq!(rows(&again, ALL).await, rows(&ctx, ALL).await);
    assert_eq!(rows(&again, "DESCRIBE t").await, rows(&ctx, "DESCRIBE t").await);
    assert_mentions(&error_of(&again, &insert(1)).await, &["WITHOUT OVERLAPS"]);
    batches(&again, &insert(2)).await;
    let paid =
        "SELECT id, price, \"Note, \"\"odd\"\"\" FROM t FOR paid AS OF '2024-03-01' ORDER BY id";
    assert_eq!(lines(&ctx, paid).await, ["1 2.00 it's", "2 1.50 it's"]);
}

#[tokio::test]
async fn a_folder_is_never_taken_over() {
    let (ctx, folder) = create("n INT").await;
    batches(&ctx, "INSERT INTO t VALUES (1)").await;
    let statement = |how: &str, columns: &str, location: &str| {
        format!("CREATE {how} ({columns}) WITH SYSTEM VERSIONING LOCATION '{location}'")
    };
    assert_mentions(
        &error_of(&ctx, &statement("OR REPLACE TABLE t", "n INT", at(&folder))).await,
        &["already holds a table"],
    );
    assert_mentions(
        &error_of(&ctx, &statement("TABLE IF NOT EXISTS u", "m INT", at(&folder))).await,
        &["other columns"],
    );
    assert_mentions(
        &error_of(&ctx, &statement("TABLE IF NOT EXISTS u", "n INT UNIQUE", at(&folder))).await,
        &["keys"],
    );
    batches(&ctx, &statement("TABLE IF NOT EXISTS u", "n INT", at(&folder))).await;
    assert_eq!(lines(&ctx, "SELECT t.n, u.n FROM t, u").await, ["1 1"]);

    let other = tempfile::tempdir().unwrap();
    assert_mentions(
        &error_of(&ctx, &statement("TABLE v", "n INTERVAL", at(&other))).await,
        &["\"n\"", "Parquet cannot store"],
    );
    std::fs::write(other.path().join("notes.txt"), "mine").unwrap();
    assert_mentions(
        &error_of(&ctx, &statement("TABLE v", "n INT", at(&other))).await,
        &["notes.txt", "empty folder"],
    );

    std::fs::remove_dir_all(folder.path()).unwrap();
    assert_mentions(&error_of(&ctx, "INSERT INTO t VALUES (2)").await, &["removed or replaced"]);
}

#[tokio::test]
async fn damage_to_any_file_is_an_error_that_names_it() {
    let (ctx, folder) = create("n INT").await;
    run_all(
        &ctx,
        "INSERT INTO t VALUES (1), (2); UPDATE t SET n = 3 WHERE n = 1; DELETE FROM t WHERE n = 2",
    )
    .await;
    let all = files(folder.path());
    assert_eq!(all.len(), 9, "four entries, a schema, two files of rows and two of ends");
    for path in all {
        let (whole, name) =
            (std::fs::read(&path).unwrap(), path.file_name().unwrap().to_str().unwrap());
        let mut flipped = whole.clone();
        flipped[whole.len() / 2] ^= 1;
        for damaged in [&flipped, &whole[..whole.len() - 1], &[]] {
            std::fs::write(&path, damaged).unwrap();
            assert_mentions(&refusal(&folder).await, &["damaged", name]);
        }
        // A log with no last entry is one in which that commit was never made.
        if !name.ends_with("3.json") {
            std::fs::remove_file(&path).unwrap();
            assert_mentions(&refusal(&folder).await, &["damaged", name, "missing"]);
        }
        std::fs::write(&path, whole).unwrap();
    }
    assert_eq!(rows(&reopen(at(&folder)).await.unwrap(), ALL).await, rows(&ctx, ALL).await);
}

#[tokio::test]
async fn only_a_table_that_needs_format_2_is_written_in_it() {
    for (column, header) in [("n INT", "{\"format\":1,"), ("n TIMESTAMP(0)", "{\"format\":2,")] {
        let (ctx, folder) = create(column).await;
        run_all(&ctx, "INSERT INTO t VALUES (NULL)").await;
        for entry in files(&folder.path().join("_log")) {
            assert!(std::fs::read_to_string(entry).unwrap().starts_with(header), "{column}");
        }
    }
}

#[tokio::test]
async fn a_newer_format_is_refused() {
    let (ctx, folder) = create("n INT").await;
    let first = files(&folder.path().join("_log")).remove(0);
    std::fs::write(first.with_file_name("00000000000000000001.json"), "{\"format\":5}\nanything")
        .unwrap();
    assert_mentions(&refusal(&folder).await, &["format 5", "upgrade"]);
    assert_mentions(&error_of(&ctx, "INSERT INTO t VALUES (1)").await, &["format 5", "upgrade"]);
}

#[tokio::test]
async fn deleted_history_leaves_no_bytes_and_moves_no_ids() {
    let (ctx, folder) = create("name VARCHAR").await;
    run_all(&ctx, "INSERT INTO t VALUES ('Ann'), ('Qzxjvkw'), ('Cy'); UPDATE t SET name = 'Bo' WHERE row_id = 1").await;
    let has_it =
        |path: &PathBuf| std::fs::read(path).unwrap().windows(7).any(|bytes| bytes == b"Qzxjvkw");
    // What a writer that was killed would leave: a file that no entry lists, and half of one.
    let file = files(folder.path()).into_iter().find(has_it).unwrap();
    for orphan in ["parquet", "parquet#1"] {
        std::fs::copy(&file, file.with_file_name(format!("{:020}-{:032}.{orphan}", 3, 7))).unwrap();
    }
    assert_eq!(lines(&ctx, "DELETE HISTORY FROM t BEFORE SYSTEM_TIME '2999-01-01'").await, ["1"]);
    assert_eq!(files(folder.path()).into_iter().find(has_it), None);
    batches(&ctx, "INSERT INTO t VALUES ('Di')").await;
    for ctx in [ctx, reopen(at(&folder)).await.unwrap()] {
        let all = "SELECT row_id, name FROM t FOR SYSTEM_TIME ALL ORDER BY row_id";
        assert_eq!(lines(&ctx, all).await, ["0 Ann", "2 Cy", "3 Bo", "4 Di"]);
    }
}

#[tokio::test]
async fn compaction_keeps_the_files_few_and_other_tools_can_read_them() {
    let (ctx, folder) = (context(), tempfile::tempdir().unwrap());
    let location = at(&folder);
    batches(&ctx, &format!("CREATE TABLE t (n INT) WITH SYSTEM VERSIONING LOCATION '{location}' AS SELECT * FROM range(500)")).await;
    for n in 0..150 {
        batches(&ctx, &format!("UPDATE t SET n = n + 1000 WHERE n = {n}")).await;
    }
    assert!(files(&folder.path().join("rows")).len() < 40);
    let stock = SessionContext::new().enable_url_table();
    let joined = format!(
        "SELECT n, sys_from, coalesce(r.sys_to, e.sys_to), row_id FROM '{location}/rows/*.parquet' r \
         LEFT JOIN '{location}/ends/*.parquet' e USING (row_id) ORDER BY row_id"
    );
    let read = async |ctx: SessionContext, sql: &str| {
        crate::common::text_of(&ctx.sql(sql).await.unwrap().collect().await.unwrap())
    };
    assert_eq!(read(stock, &joined).await, rows(&ctx, ALL).await);

    table_named(&ctx, "t").await.compact().await.unwrap();
    assert_eq!(
        [files(&folder.path().join("rows")).len(), files(&folder.path().join("ends")).len()],
        [1, 0]
    );
    let plain = format!("SELECT * FROM '{location}/rows/*.parquet' ORDER BY row_id");
    assert_eq!(read(SessionContext::new().enable_url_table(), &plain).await, rows(&ctx, ALL).await);
}

#[tokio::test]
async fn of_two_transactions_one_wins_and_the_other_gets_a_conflict() {
    let (ctx, folder) = create("n INT").await;
    let other = reopen(at(&folder)).await.unwrap();
    let (mut first, mut second) = (
        table_named(&ctx, "t").await.begin().await.unwrap(),
        table_named(&other, "t").await.begin().await.unwrap(),
    );
    first.insert(&record_batch!(("n", Int32, [1])).unwrap()).unwrap();
    second.insert(&record_batch!(("n", Int32, [2])).unwrap()).unwrap();
    first.commit().await.unwrap();
    let error = second.commit().await.unwrap_err();
    assert!(WriteConflict::caused(&error), "{error}");
    assert_eq!(lines(&other, "SELECT n FROM t").await, ["1"]);
    assert_eq!(files(&folder.path().join("rows")).len(), 1, "the loser's file is gone");
}

#[tokio::test(flavor = "multi_thread")]
async fn readers_of_another_handle_see_whole_commits() {
    let (ctx, folder) = create("id INT, v INT").await;
    check_readers_see_whole_commits(ctx, reopen(at(&folder)).await.unwrap()).await;
}

/// tests/data/format-1.sql made it. It must never be written again.
#[tokio::test]
async fn the_table_stored_in_format_1_opens_and_takes_writes() {
    let folder = copy_of(Path::new("tests/data/format-1"));
    let ctx = reopen(at(&folder)).await.unwrap();
    assert_eq!(
        lines(&ctx, ALL).await,
        [
            "2 200 basic 2024-02-01 9999-12-31 2024-01-10T00:00:00Z 2024-04-10T00:00:00Z 1",
            "1 110 basic 2024-01-01 NULL 2024-02-10T00:00:00Z 2024-03-10T00:00:00Z 2",
            "1 110 basic 2024-01-01 2024-06-01 2024-03-10T00:00:00Z NULL 3",
            "1 120 basic 2024-06-01 NULL 2024-03-10T00:00:00Z NULL 4",
        ]
    );
    let insert = |id: u8| {
        format!("INSERT INTO t (id, premium, valid_from) VALUES ({id}, 300, '2024-05-01')")
    };
    assert_mentions(&error_of(&ctx, &insert(1)).await, &["WITHOUT OVERLAPS"]);
    batches(&ctx, &insert(2)).await;
    let now = "SELECT id, premium, plan, row_id FROM t FOR valid AS OF '2024-05-15' ORDER BY id";
    assert_eq!(
        lines(&reopen(at(&folder)).await.unwrap(), now).await,
        ["1 110 basic 3", "2 300 basic 5"]
    );
}

#[tokio::test]
async fn the_table_stored_in_format_1_takes_the_later_statements_in_a_later_format() {
    let folder = copy_of(Path::new("tests/data/format-1"));
    let (ctx, other) = (reopen(at(&folder)).await.unwrap(), reopen(at(&folder)).await.unwrap());
    let last_header = || {
        let entry =
            std::fs::read_to_string(files(&folder.path().join("_log")).pop().unwrap()).unwrap();
        entry[..11].to_owned()
    };
    let script =
        "BEGIN; INSERT OR REPLACE INTO t (id, premium, valid_from) VALUES (1, 130, '2024-09-01');
        MERGE INTO t USING (VALUES (120)) s(p) ON premium = p WHEN MATCHED THEN DELETE; COMMIT";
    run_all(&ctx, script).await;
    assert_eq!(last_header(), r#"{"format":1"#);
    run_all(&ctx, "ALTER TABLE t ADD COLUMN fee INT DEFAULT 5; ERASE FROM t WHERE id = 2").await;
    // A session that was open learns of the column and of its default.
    batches(&other, "INSERT INTO t (id, premium, valid_from) VALUES (3, 1, '2024-01-01')").await;
    assert_eq!(last_header(), r#"{"format":3"#);
    for ctx in [ctx, other, reopen(at(&folder)).await.unwrap()] {
        assert_eq!(
            lines(&ctx, "SELECT id, premium, fee FROM t ORDER BY row_id").await,
            ["1 110 5", "1 130 5", "3 1 5"]
        );
    }
}

/// tests/data/format-3.sql made them. They must never be written again.
#[tokio::test]
async fn the_tables_stored_in_format_3_open_and_take_writes() {
    let folder = copy_of(Path::new("tests/data/format-3"));
    let (eager, on_demand) = (reopen(at(&folder)).await.unwrap(), context());
    let table = BitemporalTable::open_on_demand(&on_demand, at(&folder)).await.unwrap();
    on_demand.register_table("t", std::sync::Arc::new(table)).unwrap();
    for ctx in [&eager, &on_demand] {
        let all = "SELECT id, toll, since, note, sys_from::DATE, sys_to::DATE, row_id FROM t FOR SYSTEM_TIME ALL ORDER BY row_id";
        let expected = [
            "1 10 2020-02-29 NULL 2024-01-10 2024-03-10 0",
            "2 20 2020-02-29 NULL 2024-01-10 NULL 1",
            "3 30 2024-02-01 NULL 2024-02-10 NULL 2",
            "1 10 2020-02-29 again 2024-03-10 NULL 4",
        ];
        assert_eq!(lines(ctx, all).await, expected);
        assert_mentions(
            &error_of(ctx, "SELECT * FROM temporal_changes(t, since => '2024-04-01')").await,
            &["ERASE"],
        );
    }
    batches(&on_demand, "INSERT INTO t (id) VALUES (4)").await;
    assert_eq!(lines(&eager, "SELECT since, row_id FROM t WHERE id = 4").await, ["2020-02-29 6"]);

    let folder = copy_of(Path::new("tests/data/format-3-unversioned"));
    let ctx = reopen(at(&folder)).await.unwrap();
    batches(&ctx, "UPDATE t SET e = 20 WHERE id = 2").await;
    assert_eq!(lines(&ctx, "SELECT * FROM t").await, ["1 0 3 2", "1 5 10 3", "2 0 20 4"]);
}

/// tests/data/format-4.sql made it. It must never be written again.
#[tokio::test]
async fn the_view_stored_in_format_4_opens_and_goes_on() {
    let (ctx, folder) = (context(), copy_of(Path::new("tests/data/format-4")));
    for name in ["t", "v"] {
        let location = format!("{}/{name}/", at(&folder));
        batches(
            &ctx,
            &format!("CREATE EXTERNAL TABLE {name} STORED AS BITEMPORAL LOCATION '{location}'"),
        )
        .await;
    }
    let totals =
        |clause: &str| format!("SELECT total, period_start, period_end FROM v {clause} ORDER BY 2");
    assert_eq!(
        lines(&ctx, &totals("FOR SYSTEM_TIME AS OF '2024-02-01'")).await,
        ["10 0 5", "30 5 10", "20 10 NULL"]
    );
    assert_eq!(lines(&ctx, &totals("")).await, ["15 0 5", "35 5 10", "20 10 NULL"]);
    assert_eq!(lines(&ctx, "REFRESH MATERIALIZED VIEW v").await, ["4"]);
    assert_eq!(lines(&ctx, &totals("")).await, ["15 0 10"]);
}

#[tokio::test]
async fn a_decimal_default_means_the_same_to_a_session_with_other_settings() {
    let folder = tempfile::tempdir().unwrap();
    let script = format!(
        "SET datafusion.sql_parser.parse_float_as_decimal = true;
         CREATE TABLE t (n INT, d DECIMAL(20, 4) DEFAULT -1234567890123456.7891) WITH SYSTEM VERSIONING LOCATION '{}'",
        at(&folder)
    );
    run_all(&context(), &script).await;
    let ctx = reopen(at(&folder)).await.unwrap();
    batches(&ctx, "INSERT INTO t (n) VALUES (1)").await;
    assert_eq!(lines(&ctx, "SELECT d FROM t").await, ["-1234567890123456.7891"]);
}
