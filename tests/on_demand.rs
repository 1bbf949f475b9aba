//! Tables on demand: what they read, what they keep, and their saved indexes.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::collect;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_bitemporal::BitemporalTable;
use datafusion_bitemporal::internal::wait_for_saved_indexes;
use fastrand::Rng;

use crate::common::{
    assert_mentions, context, error_of, lines, load_into, reopen, run_all, seeds, sorted_rows,
    table_named, text_of,
};
use crate::oracle::Table;
use crate::small_cache::{on_demand, with_cache};

const PERIODS: &str =
    "system_time=sys_from,sys_to; application_time=app_from,app_to; key=id; partition_rows=1000";
const WINDOW: &str = "SELECT * FROM window_aggregate(t, sys_start => 0, sys_slide => 500, slides => 9, app_start => 40, \
     aggregates => 'count(*), sum(v)')";
const LOOKUP: &str = "SELECT * FROM t FOR SYSTEM_TIME AS OF 2500 WHERE id = 3919";

/// 4,000 rows in order of system time, whose IDs come in no order.
fn history(shift: u32) -> String {
    format!(
        "SELECT value * 7919 % 4000 AS id, value % 13 AS v, 'note ' || value AS note, (value + {shift}) % 50 AS app_from, \
         (value + {shift}) % 50 + 20 AS app_to, value AS sys_from, CASE WHEN value % 3 = 0 THEN value + 700 END AS sys_to \
         FROM range(4000) ORDER BY value"
    )
}

async fn write(query: &str, file: &Path) {
    run_all(
        &context(),
        &format!("COPY ({query}) TO '{}' OPTIONS (max_row_group_size 1000)", file.display()),
    )
    .await;
}

async fn open_in(ctx: SessionContext, file: &Path, more: &str) -> SessionContext {
    load_into(ctx, "", &file.display().to_string(), &format!("{PERIODS}{more}")).await.unwrap()
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    std::fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path()).collect()
}

async fn held_bytes(ctx: &SessionContext) -> usize {
    lines(ctx, "SELECT memory_bytes FROM bitemporal_tables() WHERE table_name = 't'").await[0]
        .parse()
        .unwrap()
}

async fn analysis(ctx: &SessionContext, sql: &str) -> String {
    lines(ctx, &format!("EXPLAIN ANALYZE {sql}")).await.concat()
}

#[tokio::test(flavor = "multi_thread")]
async fn scans_agree_with_those_of_an_eager_table() {
    for seed in seeds(25) {
        let table = Table::random(&mut Rng::with_seed(seed));
        let (lazy, rng) =
            (on_demand(&table, &mut Rng::with_seed(seed)).await, &mut Rng::with_seed(seed));
        let eager = context();
        let file = lazy.read_parquet("memory://files/t.parquet", Default::default()).await.unwrap();
        let (schema, rows) = (Arc::clone(file.schema().inner()), file.collect().await.unwrap());
        let batch = arrow::compute::concat_batches(&schema, &rows).unwrap();
        eager.register_table("t", Arc::new(table.index(batch, true, rng))).unwrap();
        let (axis, clause) =
            if table.axes[0] { ("sys", "SYSTEM_TIME") } else { ("app", "application") };
        for _ in 0..6 {
            let [a, b] = [(); 2].map(|()| rng.i64(-10..40));
            let tests = [
                format!("{axis}_from >= {a}"),
                format!("{axis}_to = {a}"),
                format!("{axis}_from <= {a} AND ({axis}_to IS NULL OR {axis}_to > {a})"),
                format!("{axis}_to IS NULL"),
                format!("v = {}", a % 5),
                format!("g = 'a' AND v > {}", a % 5),
                "true".to_owned(),
            ];
            let clauses = [
                String::new(),
                format!("FOR {clause} AS OF {b}"),
                format!("FOR {clause} FROM {b} TO {}", b + 4),
            ];
            let sql = format!(
                "SELECT g, v, {axis}_from FROM t {} WHERE {}",
                rng.choice(clauses).unwrap(),
                rng.choice(tests).unwrap()
            );
            let expected = sorted_rows(&eager, &sql).await;
            for _ in 0..2 {
                assert_eq!(sorted_rows(&lazy, &sql).await, expected, "seed {seed}: {sql}");
            }
        }
    }
}

#[tokio::test]
async fn a_query_reads_only_its_partitions_and_columns_and_only_once() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("t.parquet");
    write(&history(0), &file).await;
    let ctx = open_in(context(), &file, "; load=on_demand").await;
    assert_eq!(held_bytes(&ctx).await, 0);
    assert_eq!(
        lines(&ctx, "SELECT sum(v) FROM t").await,
        [(0..4000).map(|n| n % 13).sum::<i32>().to_string()]
    );
    assert!((32_000..40_000).contains(&held_bytes(&ctx).await));

    let early = "SELECT * FROM window_rows(t, sys_start => 1500, app_start => 3)";
    assert_mentions(&analysis(&ctx, early).await, &["partitions_loaded=2", "partitions_pruned=2"]);
    assert_mentions(&analysis(&ctx, early).await, &["partitions_loaded=0", "partitions_reused=2"]);
    assert_eq!(files_in(folder.path()), [file]);
}

#[tokio::test]
async fn a_saved_index_that_is_cut_altered_stale_or_of_another_version_changes_no_answer() {
    let folder = tempfile::tempdir().unwrap();
    let (file, indexes) = (folder.path().join("t.parquet"), folder.path().join("index"));
    let more = format!("; load=on_demand; index_location={}", indexes.display());
    let check = async || {
        let eager = open_in(context(), &file, "").await;
        for sql in [LOOKUP, WINDOW] {
            let lazy = open_in(context(), &file, &more).await;
            assert_eq!(sorted_rows(&lazy, sql).await, sorted_rows(&eager, sql).await);
            wait_for_saved_indexes().await;
        }
    };
    write(&history(0), &file).await;
    check().await;
    let saved: Vec<_> =
        files_in(&indexes).into_iter().map(|path| (std::fs::read(&path).unwrap(), path)).collect();
    assert_eq!(saved.len(), 4);
    // The keys' filters rule out the other partitions.
    let lazy = open_in(context(), &file, &more).await;
    assert_mentions(&analysis(&lazy, LOOKUP).await, &["partitions_loaded=1"]);

    let damages: [fn(&mut Vec<u8>); 6] = [
        |bytes| bytes.clear(),
        |bytes| bytes.truncate(40),
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes[4] += 1,
        |bytes| bytes[600] ^= 1,
        |bytes| bytes.iter_mut().rev().take(20_000).step_by(97).for_each(|byte| *byte ^= 0xff),
    ];
    for damage in damages {
        for (bytes, path) in &saved {
            let mut bytes = bytes.clone();
            damage(&mut bytes);
            std::fs::write(path, bytes).unwrap();
        }
        check().await;
        assert!(
            saved.iter().all(|(bytes, path)| std::fs::read(path).unwrap() == *bytes),
            "they should be rebuilt"
        );
    }
    // Each has the index of the next partition, and then of another file.
    for (at, (_, path)) in saved.iter().enumerate() {
        std::fs::write(path, &saved[(at + 1) % 4].0).unwrap();
    }
    check().await;
    write(&history(17), &file).await;
    check().await;
    assert_eq!(files_in(&indexes).len(), 4);

    std::fs::remove_dir_all(&indexes).unwrap();
    std::fs::write(&indexes, "a file, where no folder can be made").unwrap();
    check().await;
}

#[tokio::test]
async fn it_follows_its_files_and_fails_on_a_bad_row_when_it_meets_one() {
    let folder = tempfile::tempdir().unwrap();
    write(&history(0), &folder.path().join("a.parquet")).await;
    let ctx = open_in(context(), &folder.path().join(""), "; load=on_demand").await;
    let before = lines(&ctx, WINDOW).await;
    let late = "SELECT 1 AS id, 1 AS v, 'x' AS note, 9 AS app_from, 2 AS app_to, 9000 AS sys_from, 9001 AS sys_to";
    write(late, &folder.path().join("b.parquet")).await;
    assert_eq!(lines(&ctx, "SELECT count(*), max(row_id) FROM t").await, ["4001 4000"]);
    assert_eq!(lines(&ctx, WINDOW).await, before);
    let error =
        error_of(&ctx, "SELECT * FROM window_rows(t, sys_start => 9000, app_start => 5)").await;
    assert_mentions(&error, &["row_id 4000", "ends before it starts", "eager"]);

    for options in ["system_time=sys_from; key=id", "system_time=sys_from,sys_to; on_invalid=skip"]
    {
        let location = folder.path().join("a.parquet").display().to_string();
        let error = load_into(context(), "", &location, &format!("{options}; load=on_demand"))
            .await
            .err()
            .unwrap();
        assert_mentions(&error.to_string(), &["on demand", "COPY"]);
    }
    let mistyped = format!("{}/nowhere/", folder.path().display());
    let error = load_into(context(), "", &mistyped, "load=on_demand").await.err().unwrap();
    assert_mentions(&error.to_string(), &["no stored table", "nowhere"]);
}

#[tokio::test]
async fn the_cache_counts_against_the_pool_and_gives_way() {
    const LIMIT: usize = 300_000;
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("t.parquet");
    write(&history(0), &file).await;
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(LIMIT, 1.0).build_arc().unwrap();
    let ctx = SessionContext::new_with_config_rt(SessionConfig::new(), runtime);
    datafusion_bitemporal::register(&ctx).unwrap();
    let refusal =
        load_into(ctx.clone(), "", &file.display().to_string(), PERIODS).await.err().unwrap();
    assert_mentions(&refusal.to_string(), &["on_demand"]);

    let (ctx, eager) =
        (open_in(ctx, &file, "; load=on_demand").await, open_in(context(), &file, "").await);
    for sql in [WINDOW, "SELECT * FROM t", WINDOW, LOOKUP] {
        assert_eq!(sorted_rows(&ctx, sql).await, sorted_rows(&eager, sql).await);
    }
    let pool = Arc::clone(&ctx.runtime_env().memory_pool);
    assert_eq!(pool.reserved(), held_bytes(&ctx).await);
    assert!((LIMIT / 4..=LIMIT / 2).contains(&pool.reserved()));
    // The table does not fit, but a pass over it leaves its first partitions for the next.
    let scan = "EXPLAIN ANALYZE SELECT * FROM t";
    run_all(&ctx, scan).await;
    let plan = lines(&ctx, scan).await.concat();
    assert!(plan.contains("partitions_reused=") && !plan.contains("partitions_reused=0"), "{plan}");
    let other = datafusion::execution::memory_pool::MemoryConsumer::new("other").register(&pool);
    other.try_grow(LIMIT).unwrap();
    drop(other);
    run_all(&ctx, &format!("{WINDOW}; DROP TABLE t")).await;
    assert_eq!(pool.reserved(), 0);
}

/// Stores `history` at `location` in four files, with `id` as its primary key.
async fn store(location: &str) -> SessionContext {
    let ctx = context();
    let create = format!(
        "CREATE TABLE t (PERIOD FOR valid (app_from, app_to), PERIOD FOR SYSTEM_TIME (sys_from, sys_to), \
         PRIMARY KEY (id, valid WITHOUT OVERLAPS)) WITH SYSTEM VERSIONING LOCATION '{location}' \
         OPTIONS ('bitemporal.partition_rows' 1000) AS {}",
        history(0)
    );
    run_all(&ctx, &create).await;
    ctx
}

async fn open_stored(ctx: SessionContext, location: &str) -> SessionContext {
    load_into(ctx, "", location, "load=on_demand").await.unwrap()
}

#[tokio::test]
async fn a_write_by_key_reads_only_the_partitions_that_may_hold_the_key() {
    let folder = tempfile::tempdir().unwrap();
    let location = folder.path().to_str().unwrap();
    let eager = store(location).await;
    let own: usize =
        lines(&eager, "SELECT row_id FROM t WHERE id = 3919").await[0].parse().unwrap();
    assert_eq!(own, 1);
    let ctx = open_stored(context(), location).await;
    let is_other = |path: &PathBuf| {
        let reader =
            datafusion::parquet::file::reader::SerializedFileReader::try_from(path.as_path())
                .unwrap();
        !reader.into_iter().next().unwrap().unwrap().to_string().contains("row_id: 0}")
    };
    for path in files_in(&folder.path().join("rows")).into_iter().filter(is_other) {
        std::fs::write(path, "damaged").unwrap();
    }
    run_all(&ctx, "UPDATE t FOR PORTION OF valid FROM 5 TO 9 SET v = 77 WHERE id = 3919").await;
    run_all(&ctx, "INSERT INTO t (id, v, note, app_from, app_to) VALUES (5000, 1, 'new', 0, 1)")
        .await;
    assert_eq!(
        lines(&ctx, "SELECT v, app_from FROM t WHERE id = 3919 ORDER BY 2").await,
        ["1 1", "77 5", "1 9"]
    );
    let clash = "INSERT INTO t (id, v, note, app_from, app_to) VALUES (3919, 1, 'new', 8, 10)";
    assert_mentions(&error_of(&ctx, clash).await, &["WITHOUT OVERLAPS"]);
    assert_mentions(&error_of(&ctx, "SELECT sum(v) FROM t").await, &["is damaged", "rows/"]);

    let mut transaction = table_named(&ctx, "t").await.begin().await.unwrap();
    transaction.close([1]).unwrap();
    assert_mentions(&transaction.commit().await.unwrap_err().to_string(), &["row_id 1 was closed"]);
}

#[tokio::test]
async fn a_query_keeps_its_snapshot_while_another_process_commits_and_compacts() {
    let folder = tempfile::tempdir().unwrap();
    let location = folder.path().to_str().unwrap();
    let writer = store(location).await;
    run_all(&writer, "DELETE FROM t WHERE id % 10 = 0").await;
    let reader = open_stored(with_cache(0, SessionConfig::new()), location).await;
    let mut planned = Vec::new();
    for sql in ["SELECT * FROM t", WINDOW] {
        let plan = reader.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
        planned.push((plan, sorted_rows(&writer, sql).await));
    }
    run_all(&writer, "UPDATE t SET v = v + 1 WHERE id % 3 = 0").await;
    table_named(&writer, "t").await.compact().await.unwrap();
    run_all(&writer, "DELETE FROM t WHERE id % 7 = 0").await;
    for (plan, expected) in planned {
        let mut found = text_of(&collect(plan, reader.task_ctx()).await.unwrap());
        found.sort();
        assert_eq!(found, expected);
    }
    assert_eq!(
        sorted_rows(&reader, "SELECT * FROM t").await,
        sorted_rows(&writer, "SELECT * FROM t").await
    );
}

#[tokio::test]
async fn a_stored_table_keeps_an_index_for_each_file_and_deletes_it_with_the_rows() {
    let folder = tempfile::tempdir().unwrap();
    let location = folder.path().to_str().unwrap();
    drop(store(location).await);
    let stems = |name: &str| {
        let stem = |path: PathBuf| {
            path.file_name().unwrap().to_str().unwrap().split('.').next().unwrap().to_owned()
        };
        files_in(&folder.path().join(name))
            .into_iter()
            .map(stem)
            .collect::<std::collections::BTreeSet<_>>()
    };
    let first = stems("_index");
    assert_eq!((first.len(), &first), (4, &stems("rows")));

    std::fs::remove_dir_all(folder.path().join("_index")).unwrap();
    let ctx = context();
    ctx.register_table(
        "t",
        Arc::new(BitemporalTable::open_on_demand(&ctx, location).await.unwrap()),
    )
    .unwrap();
    run_all(&ctx, WINDOW).await;
    wait_for_saved_indexes().await;
    assert_eq!(stems("_index"), first);

    // The rows that are closed by then are every third of the first 1,301.
    assert_eq!(lines(&ctx, "DELETE HISTORY FROM t BEFORE SYSTEM_TIME 2000").await, ["434"]);
    assert!(stems("_index").is_disjoint(&first) && stems("_index") == stems("rows"));
    let all = "SELECT * FROM t FOR SYSTEM_TIME ALL";
    assert_eq!(
        sorted_rows(&ctx, all).await,
        sorted_rows(&reopen(location).await.unwrap(), all).await
    );
}

#[tokio::test]
async fn tables_are_listed_and_their_statements_make_them_again() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("it's.parquet");
    let quoted = file.display().to_string().replace('\'', "''");
    let ctx = context();
    run_all(&ctx, &format!("COPY ({}) TO '{quoted}'", history(0))).await;
    let columns = "(id INT NOT NULL, v DECIMAL(9, 2), sys_from BIGINT, sys_to BIGINT)";
    let ctx =
        load_into(ctx, columns, &quoted, "system_time=sys_from,sys_to; key=id; load=on_demand")
            .await
            .unwrap();
    run_all(
        &ctx,
        "CREATE TABLE u OPTIONS ('bitemporal.system_time' 'at', 'bitemporal.key' 'k') AS \
         SELECT * FROM (VALUES (1, 3), (1, 8)) v(k, at); \
         CREATE TABLE w (x INT) WITH SYSTEM VERSIONING; SET bitemporal.commit_time = '2024-01-10'; INSERT INTO w VALUES (1)",
    )
    .await;
    assert_eq!(lines(&ctx, "SELECT * FROM u").await, ["1 3 8 0", "1 8 NULL 1"]);
    let listed = "SELECT table_name, load, versioned, system_time, key, rows, first_commit FROM bitemporal_tables()";
    let expected = [
        "t on_demand false sys_from,sys_to id 4000 NULL",
        "u eager false at,at_end k 2 NULL",
        "w eager true sys_from,sys_to NULL 1 2024-01-10T00:00:00Z",
    ];
    assert_eq!(lines(&ctx, listed).await, expected);

    let again = context();
    for name in ["t", "u"] {
        run_all(
            &again,
            &lines(
                &ctx,
                &format!(
                    "SELECT definition FROM information_schema.views WHERE table_name = '{name}'"
                ),
            )
            .await[0],
        )
        .await;
        for sql in [
            format!("DESCRIBE {name}"),
            format!("SELECT * FROM {name}"),
            format!("SHOW CREATE TABLE {name}"),
        ] {
            assert_eq!(sorted_rows(&again, &sql).await, sorted_rows(&ctx, &sql).await);
        }
    }
}
