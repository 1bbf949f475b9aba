//! 9999-12-31 in ordinary SQL, where DataFusion alone would overflow nanoseconds.

use crate::common::{assert_mentions, context, error_of, lines, run_all};

const TYPES: [&str; 6] = [
    "DATE",
    "TIMESTAMP(0)",
    "TIMESTAMP(3)",
    "TIMESTAMP(6)",
    "TIMESTAMP(6) WITH TIME ZONE",
    "TIMESTAMP",
];
const LAST_DAYS: [&str; 3] =
    ["'9999-12-31'", "DATE '9999-12-31'", "TIMESTAMP '9999-12-31 00:00:00'"];

/// Row 1 is open, and row 2 ended in 2021. `seen` is in 2022.
async fn table(data_type: &str, last_day: &str) -> datafusion::prelude::SessionContext {
    let ctx = context();
    let script = format!(
        "CREATE TABLE t (id INT, f {data_type}, e {data_type}, seen TIMESTAMP, PERIOD FOR p (f, e)) WITH SYSTEM VERSIONING;
         INSERT INTO t VALUES (1, '2020-01-01', {last_day}, '2022-01-01'), (2, '2020-01-01', '2021-01-01', '2022-01-01')"
    );
    run_all(&ctx, &script).await;
    ctx
}

#[tokio::test]
async fn an_open_end_compares_with_any_time() {
    for (data_type, last_day) in TYPES.into_iter().zip(LAST_DAYS.into_iter().cycle()) {
        let ctx = table(data_type, last_day).await;
        let mut tests = vec![
            ("e > now()".to_owned(), "1"),
            ("now() >= e".to_owned(), "2"),
            ("e > seen".to_owned(), "1"),
            ("e > '9999-01-01'".to_owned(), "1"),
            ("e <= DATE '9000-01-01'".to_owned(), "2"),
            ("e NOT IN ('3000-01-01', '2021-01-01')".to_owned(), "1"),
            ("DATE '3000-01-01' BETWEEN f AND e".to_owned(), "1"),
            ("coalesce(e, now()) >= now()".to_owned(), "1"),
            ("seen BETWEEN f AND e".to_owned(), "1"),
            ("e > arrow_cast(seen, 'Timestamp(ms)')".to_owned(), "1"),
            ("least(e, now()) < seen".to_owned(), "2"),
            ("e > TIMESTAMP '2021-01-01 00:00:00.000000001'".to_owned(), "1"),
            (
                "id IN (SELECT a.id FROM t a JOIN t b ON b.seen < a.e AND a.f <= b.seen)"
                    .to_owned(),
                "1",
            ),
        ];
        for last_day in LAST_DAYS {
            tests.extend([
                (format!("e = {last_day}"), "1"),
                (format!("e < {last_day}"), "2"),
                (format!("e IN ({last_day}, '2000-01-01')"), "1"),
                (format!("seen BETWEEN e AND {last_day}"), "2"),
            ]);
        }
        // DataFusion has no `coalesce` of a time and a string.
        tests.extend(LAST_DAYS[1..].iter().map(|it| (format!("coalesce(e, {it}) > now()"), "1")));
        for (test, expected) in tests {
            let case = format!("{data_type}: {test}");
            let sql = format!("SELECT id FROM t WHERE {test}");
            assert_eq!(lines(&ctx, &sql).await, [expected], "{case}");
            if !test.contains("SELECT") {
                let sql = format!("SELECT id FROM window_rows(t, filter => {test})");
                assert_eq!(lines(&ctx, &sql).await, [expected], "{case}");
            }
        }
    }
}

#[tokio::test]
async fn the_last_day_goes_into_an_end_of_any_unit_and_is_open() {
    for data_type in TYPES {
        for last_day in LAST_DAYS {
            let ctx = table(data_type, last_day).await;
            let script = format!(
                "UPDATE t SET e = {last_day} WHERE id = 2;
                 INSERT INTO t SELECT 3, '2020-01-01', {last_day} AS e, NULL"
            );
            run_all(&ctx, &script).await;
            let sql = "SELECT count, period_end FROM temporal_aggregate(t)";
            assert_eq!(lines(&ctx, sql).await, ["3 NULL"], "{data_type}: {last_day}");
        }
    }
}

#[tokio::test]
async fn far_times_keep_their_order_and_their_value() {
    let ctx = table("DATE", "'9999-12-31'").await;
    let sql = "SELECT e > TIMESTAMP '3000-01-01 00:00:00', e < TIMESTAMP '9999-12-31 23:59:59', \
         coalesce(e, TIMESTAMP '9999-12-31 23:59:59') FROM t WHERE id = 1";
    assert_eq!(lines(&ctx, sql).await, ["true true 9999-12-31T00:00:00"]);

    // Only an open end has a stand-in in nanoseconds.
    let ctx = table("TIMESTAMP", "'9999-12-31'").await;
    for sql in ["UPDATE t SET e = '3000-01-01'", "UPDATE t SET seen = '9999-12-31'"] {
        assert_mentions(&error_of(&ctx, sql).await.to_lowercase(), &["nanosecond"]);
    }
}

#[tokio::test]
async fn a_far_time_is_not_the_open_end_of_a_column_in_nanoseconds() {
    let ctx = table("TIMESTAMP", "'9999-12-31'").await;
    let days = "(DATE '1000-01-01'), (DATE '2500-01-01'), (DATE '9999-12-30'), (DATE '9999-12-31')";
    run_all(&ctx, &format!("CREATE TABLE days (day DATE) AS VALUES {days}")).await;
    for (test, expected) in [
        ("day = e", &["9999-12-31"][..]),
        ("f <= day AND day < e", &["2500-01-01", "9999-12-30"]),
        ("day < f", &["1000-01-01"]),
    ] {
        let sql = format!("SELECT day FROM days JOIN t ON {test} WHERE id = 1 ORDER BY day");
        assert_eq!(lines(&ctx, &sql).await, expected, "{test}");
    }
    // No stand-in may come out as a value.
    for value in ["least(day, now())", "least(e, TIMESTAMP '3000-01-01 00:00:00')"] {
        error_of(&ctx, &format!("SELECT {value} FROM days, t")).await;
    }
}

#[tokio::test]
async fn two_sides_that_can_both_be_far_are_not_made_equal() {
    let ctx = table("TIMESTAMP(6)", "'9999-12-31'").await;
    let later = "greatest(arrow_cast(e, 'Timestamp(us, \"UTC\")'), now()) > DATE '5000-01-01'";
    assert_eq!(lines(&ctx, &format!("SELECT id FROM t WHERE {later}")).await, ["1"]);
}
