//! What workers keep, and what they must not.

use std::sync::Arc;

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_bitemporal_cluster::Coordinator;

use super::workers::{Cluster, assert_refused, history, one_process, rows, run_all, sorted_rows};

const SWEEP: &str = "SELECT * FROM window_aggregate(t, sys_start => 0, sys_slide => 50, slides => 20, \
                     app_match => 'all', aggregates => 'count(*), sum(v)')";
const SCAN: &str = "SELECT k, count(*), sum(v), max(city) FROM t GROUP BY k";

fn with_limit(megabytes: usize) -> SessionContext {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(megabytes << 20, 1.0).build().unwrap();
    SessionContext::new_with_config_rt(SessionConfig::new(), Arc::new(runtime))
}

#[tokio::test]
async fn a_table_larger_than_one_worker_is_queried_on_three_and_read_once() {
    let cluster = Cluster::start(&["-m", "24m"]);
    let open = cluster.write_history(240_000, 24).await;
    let (alone, local, remote) = (with_limit(24), one_process(), with_limit(1));
    datafusion_bitemporal::register(&alone).unwrap();
    assert_refused(&alone, &open, "Resources exhausted").await;
    Coordinator::new(cluster.urls()).register(&remote).unwrap();
    run_all(&local, &open).await;
    run_all(&remote, &open).await;

    // Whoever reads a file now finds zeros, though it looks unchanged.
    for entry in std::fs::read_dir(cluster.path("t")).unwrap() {
        let file = std::fs::File::options().write(true).open(entry.unwrap().path()).unwrap();
        let before = file.metadata().unwrap();
        file.set_len(0).unwrap();
        file.set_len(before.len()).unwrap();
        file.set_modified(before.modified().unwrap()).unwrap();
    }
    for sql in [SWEEP, SCAN, SWEEP] {
        assert_eq!(sorted_rows(&remote, sql).await, sorted_rows(&local, sql).await);
    }
    assert_eq!(remote.runtime_env().memory_pool.reserved(), 0);
}

#[tokio::test]
async fn workers_evict_what_does_not_fit() {
    let cluster = Cluster::start(&["-m", "4m"]);
    let open = cluster.write_history(180_000, 60).await;
    let (local, remote) = (one_process(), cluster.coordinator());
    run_all(&local, &open).await;
    run_all(&remote, &open).await;
    let around = |time| {
        format!(
            "SELECT * FROM window_aggregate(t, sys_start => {time}, sys_slide => 1, slides => 5)"
        )
    };
    for sql in [SWEEP, &around(100), SCAN, &around(500), &around(900), &around(100)] {
        assert_eq!(sorted_rows(&remote, sql).await, sorted_rows(&local, sql).await);
    }
}

#[tokio::test]
async fn changed_files_are_read_again() {
    let cluster = Cluster::start(&[]);
    let (open, remote) = (cluster.write_history(400, 4).await, cluster.coordinator());
    run_all(&remote, &open).await;
    let file = |number: usize| cluster.path(&format!("t/part-{number:08}.parquet"));
    let write = async |rows, number| {
        run_all(&one_process(), &format!("COPY ({}) TO '{}'", history(rows), file(number))).await
    };
    let check = async || {
        let local = one_process();
        run_all(&local, &open).await;
        for sql in ["SELECT * FROM t", SWEEP] {
            assert_eq!(sorted_rows(&remote, sql).await, sorted_rows(&local, sql).await);
        }
    };
    check().await;
    write(100, 1).await;
    check().await;
    write(30, 0).await;
    check().await;
    write(50, 9).await;
    check().await;
    std::fs::remove_file(file(2)).unwrap();
    check().await;
}

#[tokio::test]
async fn a_file_replaced_with_the_same_size_and_time_is_read_by_its_new_footer() {
    let (cluster, local) = (Cluster::start(&[]), one_process());
    let (file, next) = (cluster.path("t.parquet"), cluster.path("next.parquet"));
    // The columns change places, so that the old footer would read one as the other.
    for (path, columns) in
        [(&file, "1 AS f, 9 AS e, 5 AS v, 6 AS w"), (&next, "1 AS f, 9 AS e, 7 AS w, 8 AS v")]
    {
        run_all(&local, &format!("COPY (SELECT {columns}) TO '{path}'")).await;
    }
    let (old, new) = (
        std::fs::metadata(&file).unwrap(),
        std::fs::File::options().write(true).open(&next).unwrap(),
    );
    new.set_modified(old.modified().unwrap()).unwrap();
    assert_eq!(new.metadata().unwrap().len(), old.len());

    let open = |name: &str, columns: &str| {
        format!(
            "CREATE EXTERNAL TABLE {name} {columns} STORED AS BITEMPORAL LOCATION '{file}' \
             OPTIONS ('bitemporal.application_time' 'f,e')"
        )
    };
    let remote = cluster.coordinator();
    run_all(&remote, &open("t", "(f BIGINT, e BIGINT, v BIGINT, w BIGINT)")).await;
    assert_eq!(rows(&remote, "SELECT v, w FROM t").await, [["5", "6"]]);
    std::fs::rename(&next, &file).unwrap();
    assert_eq!(rows(&remote, "SELECT v, w FROM t").await, [["8", "7"]]);
    run_all(&remote, &open("u", "")).await;
    assert_eq!(rows(&remote, "SELECT * FROM u").await, [["1", "9", "7", "8", "0"]]);
}

#[tokio::test]
async fn a_worker_counts_the_text_that_it_holds() {
    let cluster = Cluster::start(&["-m", "4m"]);
    let load = async |name: &str, value: &str| {
        let file = cluster.path(&format!("{name}.parquet"));
        let query = format!("SELECT n AS f, n + 1 AS e, {value} AS s FROM range(30000) r(n)");
        run_all(&one_process(), &format!("COPY ({query}) TO '{file}'")).await;
        format!(
            "CREATE EXTERNAL TABLE t STORED AS BITEMPORAL LOCATION '{file}' \
             OPTIONS ('bitemporal.application_time' 'f,e')"
        )
    };
    let unique = load("unique", "lpad(CAST(n AS VARCHAR), 200, 'x')").await;
    assert_refused(&cluster.coordinator(), &unique, "do not fit").await;
    let repeated =
        "arrow_cast(lpad(CAST(n % 4500 AS VARCHAR), 200, 'x'), 'Dictionary(Int32, Utf8)')";
    let (repeated, remote) = (load("repeated", repeated).await, cluster.coordinator());
    run_all(&remote, &repeated).await;
    assert_eq!(rows(&remote, "SELECT count(s) FROM t WHERE f >= 0").await, [["30000"]]);
}

#[tokio::test]
async fn each_commit_of_a_stored_table_is_seen() {
    let cluster = Cluster::start(&[]);
    let (folder, writer, remote) = (cluster.path("t/"), one_process(), cluster.coordinator());
    let create = format!(
        "CREATE TABLE t (id BIGINT, v BIGINT, f BIGINT, e BIGINT, sys_from BIGINT, sys_to BIGINT, PERIOD FOR p (f, e), \
         PERIOD FOR SYSTEM_TIME (sys_from, sys_to)) WITH SYSTEM VERSIONING LOCATION '{folder}'"
    );
    run_all(&writer, &create).await;
    let open = format!("CREATE EXTERNAL TABLE t STORED AS BITEMPORAL LOCATION '{folder}'");
    run_all(&remote, &open).await;
    let insert =
        "INSERT INTO t (id, v, f, e) SELECT value, 0, value AS f, value + 20 FROM range(30)";
    let update = "UPDATE t FOR PORTION OF p FROM 15 TO 25 SET v = v + 1 WHERE id % 4 = 1";
    let writes = [insert, update, "DELETE FROM t WHERE id < 5", insert].into_iter();
    let writes =
        writes.chain([update; 20]).chain(["DELETE HISTORY FROM t BEFORE SYSTEM_TIME 9", update]);
    for write in ["SELECT 1"].into_iter().chain(writes) {
        run_all(&writer, write).await;
        for sql in [
            "SELECT row_id, id, v, f, e, sys_from, sys_to FROM t FOR SYSTEM_TIME ALL",
            "SELECT count(*), sum(v) FROM t",
            "SELECT * FROM window_aggregate(t, app_start => 0, app_slide => 9, slides => 5, aggregates => 'sum(v)')",
        ] {
            assert_eq!(sorted_rows(&remote, sql).await, sorted_rows(&writer, sql).await, "{write}");
        }
    }

    std::fs::remove_dir_all(&folder).unwrap();
    let (writer, remote) = (one_process(), cluster.coordinator());
    run_all(&writer, &format!("{create}; INSERT INTO t (id, v, f, e) VALUES (7, 7, 7, 8)")).await;
    run_all(&remote, &open).await;
    assert_eq!(rows(&remote, "SELECT id FROM t").await, [["7"]]);
}
