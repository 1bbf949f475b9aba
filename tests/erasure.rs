//! What `ERASE` leaves in a folder, and what it means for those who read a table's changes.

use datafusion::parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use datafusion_bitemporal::TemporalSql;
use futures::StreamExt;

use crate::common::{assert_mentions, batches, context, error_of, lines, reopen, run_all, text_of};
use crate::storage::files;

const SECRET: &str = "a secret longer than a view holds";

#[tokio::test]
async fn no_byte_is_left_and_only_the_files_with_the_key_are_written_again() {
    for load in ["eager", "on_demand"] {
        let (folder, ctx) = (tempfile::tempdir().unwrap(), context());
        let location = folder.path().to_str().unwrap();
        let script = format!(
            "CREATE TABLE t WITH SYSTEM VERSIONING LOCATION '{location}' \
               OPTIONS ('bitemporal.key' 'id', 'bitemporal.partition_rows' '50', 'bitemporal.load' '{load}') AS \
             SELECT id, arrow_cast(name, 'Utf8View') AS name, arrow_cast(name, 'Dictionary(Int32, Utf8)') AS kind, name AS old \
             FROM (SELECT value AS id, CASE value WHEN 70 THEN '{SECRET}' ELSE 'another name that is as long' END AS name FROM range(200));
             UPDATE t SET id = id WHERE id IN (70, 71); UPDATE t SET id = id WHERE id = 3; ALTER TABLE t DROP COLUMN old;
             BEGIN; UPDATE t SET id = id WHERE id = 70; UPDATE t SET id = id WHERE id = 70; COMMIT"
        );
        run_all(&ctx, &script).await;
        let holding = || {
            let holds = |path: &std::path::PathBuf| {
                // Compression could hide it from a search of the bytes alone.
                let rows =
                    ParquetRecordBatchReaderBuilder::try_new(std::fs::File::open(path).unwrap());
                let rows: Vec<_> =
                    rows.map_or(Vec::new(), |it| it.build().unwrap().map(Result::unwrap).collect());
                text_of(&rows).concat().iter().any(|value| value == SECRET)
                    || std::fs::read(path)
                        .unwrap()
                        .windows(8)
                        .any(|bytes| bytes == &SECRET.as_bytes()[..8])
            };
            files(folder.path()).into_iter().filter(holds).collect::<Vec<_>>()
        };
        let (before, held) = (files(&folder.path().join("rows")), holding());
        assert_eq!((before.len(), held.len()), (7, 3), "{before:?}");

        assert_eq!(lines(&ctx, "ERASE FROM t WHERE id = 70").await, ["4"]);
        assert_eq!(holding(), Vec::<std::path::PathBuf>::new());
        assert!(before.iter().all(|file| file.exists() != held.contains(file)));
        for ctx in [ctx, reopen(location).await.unwrap()] {
            assert_eq!(
                lines(&ctx, "SELECT count(*), count(sys_to), sum(id) FROM t FOR SYSTEM_TIME ALL")
                    .await,
                ["201 2 19904"]
            );
        }
    }
}

#[tokio::test]
async fn changes_cannot_be_read_across_it() {
    let ctx = context();
    let script = "CREATE TABLE t (id INT, a BIGINT AS ROW START, b BIGINT AS ROW END) WITH SYSTEM VERSIONING;
        INSERT INTO t VALUES (1); INSERT INTO t VALUES (2)";
    run_all(&ctx, script).await;
    let follow =
        ctx.temporal_sql("SELECT count FROM window_aggregate(t, follow => true)").await.unwrap();
    let mut steps = follow.execute_stream().await.unwrap();
    assert_eq!(text_of(&[steps.next().await.unwrap().unwrap()]), [["2"]]);
    run_all(&ctx, "ERASE FROM t WHERE id = 1; INSERT INTO t VALUES (3)").await;
    assert_mentions(&steps.next().await.unwrap().unwrap_err().to_string(), &["ERASE at 3"]);

    assert_mentions(
        &error_of(&ctx, "SELECT * FROM temporal_changes(t, since => 2)").await,
        &["ERASE", "last at 3"],
    );
    for (stretch, ids) in
        [(", since => 3", vec!["3"]), (", since => 0, until => 2", vec!["2"]), ("", vec!["2", "3"])]
    {
        assert_eq!(
            lines(&ctx, &format!("SELECT id FROM temporal_changes(t{stretch}) ORDER BY id")).await,
            ids
        );
    }
    batches(&ctx, "SELECT * FROM window_aggregate(t, follow => true, sys_start => 3, slides => 1)")
        .await;
}
