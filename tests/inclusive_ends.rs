//! Ends that name the last day or tick covered.

use arrow::array::record_batch;
use arrow::datatypes as arrow_schema;
use datafusion_bitemporal::BitemporalTable;

use crate::common::{column_types, context, lines, load, load_listed, reopen, run_all};

const APPLICATION: &str = "application_time=f,t; application_end=inclusive";

#[tokio::test]
async fn a_vintage_holds_through_its_last_day() {
    let csv = "realtime_start,realtime_end,value\n2024-04-25,2024-05-29,7.0\n2024-05-30,2024-05-30,7.4\n2024-05-31,9999-12-31,7.5\n";
    let ctx =
        load(csv, "system_time=realtime_start,realtime_end; system_end=inclusive").await.unwrap();
    for (day, value) in [("05-28", "7.0"), ("05-29", "7.0"), ("05-30", "7.4"), ("05-31", "7.5")] {
        for source in [
            format!("window_rows(t, sys_start => '2024-{day}')"),
            format!("t FOR SYSTEM_TIME AS OF '2024-{day}'"),
            format!("t WHERE DATE '2024-{day}' BETWEEN realtime_start AND realtime_end"),
        ] {
            assert_eq!(
                lines(&ctx, &format!("SELECT value FROM {source}")).await,
                [value],
                "{source}"
            );
        }
    }
}

#[tokio::test]
async fn derived_and_split_system_ends_are_inclusive_too() {
    let ctx = load("f\n1\n5\n", "system_time=f; system_end=inclusive").await.unwrap();
    assert_eq!(lines(&ctx, "SELECT f, f_end FROM t").await, ["1 4", "5 NULL"]);
    let options = "system_time=f,t; application_time=a; system_end=inclusive";
    let ctx = load("f,t,a\n1,8,10\n5,,20\n", options).await.unwrap();
    assert_eq!(
        lines(&ctx, "SELECT f, t, a, a_end FROM t").await,
        ["1 4 10 NULL", "5 8 10 20", "5 NULL 20 NULL"]
    );
}

#[tokio::test]
async fn a_last_day_lasts_the_day_in_a_column_of_timestamps() {
    for time in ["TIMESTAMP", "TIMESTAMP(3)"] {
        for end in
            ["2024-03-31", "2024-03-31 00:00:00", "2024-03-31 23:59:59", "2024-03-31 23:59:59.997"]
        {
            for (axis, options) in [
                ("app", APPLICATION),
                (
                    "app",
                    "application_time=,t; application_length=1 month; application_end=inclusive",
                ),
                ("sys", "system_time=f,t; system_end=inclusive"),
            ] {
                // In Berlin, that day has 23 hours.
                let options = format!("{options}; time_zone=Europe/Berlin");
                let (columns, csv) =
                    (format!("(f {time}, t {time})"), format!("f,t\n2024-03-01,{end}\n"));
                let ctx = load_listed(&columns, &csv, &options).await.unwrap();
                let case = format!("{time} {end} {options}");
                for (at, count) in
                    [("03-01 00:00", "1"), ("03-31 23:59:59.999", "1"), ("04-01 00:00", "0")]
                {
                    let sql =
                        format!("SELECT count(*) FROM window_rows(t, {axis}_start => '2024-{at}')");
                    assert_eq!(lines(&ctx, &sql).await, [count], "{case} at {at}");
                }
                assert_eq!(
                    lines(&ctx, &format!("SELECT count(*) FROM t WHERE t = '{end}'")).await,
                    ["1"],
                    "{case}"
                );
                assert!(column_types(&ctx).await[1].starts_with("Timestamp"), "{case}");
            }
        }
    }
}

#[tokio::test]
async fn offsets_and_sentinels_do_not_hide_that_ends_are_days() {
    let at_noon = "SELECT count(*) FROM window_rows(t, app_start => '2024-01-31 12:00')";
    for (ends, count) in [
        (["2024-01-31T00:00:00Z", "2024-02-05T00:00:00Z"], "2"),
        (["2024-01-31 00:00:00", "2999-12-31 23:59:59"], "2"),
        (["2024-01-31 00:00:00", "2024-02-05 10:00:00"], "1"),
    ] {
        let csv = format!("f,t\n2024-01-01 08:00,{}\n2024-01-01 08:00,{}\n", ends[0], ends[1]);
        let ctx = load(csv, &format!("{APPLICATION}; open_end=2999-12-31")).await.unwrap();
        assert_eq!(lines(&ctx, at_noon).await, [count], "{ends:?}");
    }
}

#[tokio::test]
async fn filters_find_ends_beside_the_greatest_integer() {
    let ends = [5, i64::MAX - 2, i64::MAX - 1, i64::MAX];
    let csv: String = ends.iter().map(|end| format!("1,{end}\n")).collect();
    // With a partition for each row, a wrong bound prunes it.
    let ctx =
        load(format!("f,t\n{csv}1,\n"), &format!("{APPLICATION}; partition_rows=1")).await.unwrap();
    type Comparison = fn(&i64, &i64) -> bool;
    let tests: [(&str, Comparison); 5] =
        [("=", i64::eq), ("<", i64::lt), ("<=", i64::le), (">", i64::gt), (">=", i64::ge)];
    for (operator, holds) in tests {
        for bound in ends {
            let expected = ends.iter().filter(|end| holds(end, &bound)).map(i64::to_string);
            let sql = format!("SELECT t FROM t WHERE t {operator} {bound} ORDER BY t");
            assert_eq!(lines(&ctx, &sql).await, expected.collect::<Vec<_>>(), "{sql}");
        }
    }
}

#[tokio::test]
async fn a_stored_table_keeps_its_system_ends_inclusive() {
    let folder = tempfile::tempdir().unwrap();
    let location = folder.path().display().to_string();
    let rows =
        record_batch!(("v", Int64, [10, 20]), ("f", Int64, [1, 4]), ("t", Int64, [Some(3), None]))
            .unwrap();
    let builder = BitemporalTable::builder(rows.schema()).system_time("f", "t");
    let table = builder.inclusive_system_end(true).system_versioning(true).build([rows]).unwrap();
    drop(table.store(&context(), &location).await.unwrap());
    let script = "SET bitemporal.commit_time = '8'; UPDATE t SET v = 30";
    run_all(&reopen(&location).await.unwrap(), script).await;
    for _ in ["as committed", "compacted"] {
        let ctx = reopen(&location).await.unwrap();
        let all = "SELECT v, f, t FROM t FOR SYSTEM_TIME ALL ORDER BY f";
        assert_eq!(lines(&ctx, all).await, ["10 1 3", "20 4 7", "30 8 NULL"]);
        for (time, value) in [(3, "10"), (7, "20"), (8, "30")] {
            let sql = format!("SELECT v FROM t FOR SYSTEM_TIME AS OF {time}");
            assert_eq!(lines(&ctx, &sql).await, [value]);
        }
        BitemporalTable::open(&ctx, &location).await.unwrap().compact().await.unwrap();
    }
}
