//! Options that change what a Parquet file's periods mean reach the workers.

use super::workers::{Cluster, analysis, one_process, rows, run_all};

#[tokio::test]
async fn workers_read_dates_inclusive_ends_and_open_ends_as_the_options_say() {
    let cluster = Cluster::start(&[]);
    let (ctx, path) = (cluster.coordinator(), cluster.path("t.parquet"));
    let values = "VALUES (20240425, 20240529, 1), (20240530, 20240530, 2), (20240531, NULL, 3)";
    let copy = format!("COPY (SELECT * FROM ({values}) v(f, e, a)) TO '{path}'");
    run_all(&one_process(), &copy).await;
    for (name, columns) in [("found", ""), ("listed", "(f DATE, e DATE, a INT)")] {
        let create = format!(
            "CREATE EXTERNAL TABLE {name} {columns} STORED AS BITEMPORAL LOCATION '{path}' OPTIONS (
               'bitemporal.system_time' 'f,e', 'bitemporal.system_end' 'inclusive',
               'bitemporal.date_format' '%Y%m%d', 'bitemporal.open_end_value' 'max')"
        );
        run_all(&ctx, &create).await;
        let sql = format!(
            "SELECT a, e FROM window_rows({name}, sys_start => '2024-05-29', sys_slide => '1 day')"
        );
        let expected = [["1", "2024-05-29"], ["2", "2024-05-30"], ["3", "9999-12-31"]];
        assert_eq!(rows(&ctx, &sql).await, expected);
        assert!(analysis(&ctx, &sql).await.contains("BitemporalPartitionTaskExec"));
    }
}
