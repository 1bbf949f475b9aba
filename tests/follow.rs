//! Windows that follow commits.

use datafusion::execution::SendableRecordBatchStream;
use datafusion::prelude::SessionContext;
use datafusion_bitemporal::Window;
use fastrand::Rng;
use futures::{FutureExt, StreamExt};

use crate::common::{
    assert_mentions, batches, context, error_of, lines, reopen, rows, run_all, sorted_rows,
    table_named, text_of, with_accounts,
};
use crate::random_writes::Write;

const CREATE: &str = "CREATE TABLE t (g VARCHAR, v BIGINT, app_from BIGINT, app_to BIGINT, a BIGINT, b BIGINT, \
     PERIOD FOR p (app_from, app_to), PERIOD FOR SYSTEM_TIME (a, b)) WITH SYSTEM VERSIONING";

async fn empty() -> SessionContext {
    let ctx = context();
    batches(&ctx, CREATE).await;
    ctx
}

async fn follow(ctx: &SessionContext, sql: &str) -> SendableRecordBatchStream {
    ctx.sql(sql).await.unwrap().execute_stream().await.unwrap()
}

async fn next(stream: &mut SendableRecordBatchStream) -> Vec<String> {
    text_of(&[stream.next().await.unwrap().unwrap()]).iter().map(|row| row.join(" ")).collect()
}

#[tokio::test]
async fn each_commit_is_a_step_as_soon_as_it_is_made() {
    let ctx = empty().await;
    let totals = "SELECT step, sys_window_end, total FROM window_aggregate(t, follow => true, app_start => 5, aggregates => 'sum(v) AS total')";
    let changes = "SELECT step, change, v * 10 FROM window_changes(t, follow => true, app_start => 5) WHERE g = 'a'";
    let (mut totals, mut changes) = (follow(&ctx, totals).await, follow(&ctx, changes).await);
    assert_eq!(next(&mut totals).await, ["0 NULL NULL"]);
    assert!(totals.next().now_or_never().is_none());

    batches(&ctx, "INSERT INTO t VALUES ('a', 1, 0, 9), ('b', 2, 0, NULL)").await;
    assert_eq!(next(&mut totals).await, ["1 1 3"]);
    assert_eq!(next(&mut changes).await, ["1 1 10"]);
    // A correction to the past, a write of nothing, and a commit outside the window.
    run_all(&ctx, "UPDATE t FOR PORTION OF p FROM 4 TO 6 SET v = 7 WHERE g = 'a'; DELETE FROM t WHERE false; INSERT INTO t VALUES ('a', 1, 20, 20)").await;
    assert_eq!(next(&mut totals).await, ["2 2 9"]);
    assert_eq!(next(&mut totals).await, ["3 3 9"]);
    assert_eq!(next(&mut changes).await, ["2 -1 10", "2 1 70"]);
}

/// On an axis that counts up by one, following is sliding by one, which the oracle checks.
#[tokio::test(flavor = "multi_thread")]
async fn a_reader_at_any_pace_gets_what_a_sliding_window_gives() {
    let windows = [
        "",
        "sys_range => 3, sys_match => 'starts',",
        "sys_range => 2, sys_match => 'ends', sys_closed => 'right',",
    ];
    let calls = [
        "window_rows(t,",
        "window_changes(t,",
        "window_aggregate(t, aggregates => 'sum(v), max(v)',",
    ];
    for (seed, (window, call)) in
        windows.iter().flat_map(|window| calls.map(|call| (window, call))).enumerate()
    {
        let (rng, ctx) = (&mut Rng::with_seed(seed as u64), empty().await);
        batches(&ctx, "INSERT INTO t VALUES ('a', 1, 0, 9)").await;
        let columns = if call.contains("aggregate") { "*" } else { "* EXCEPT (b)" };
        let sql = |pace: &str| {
            format!(
                "SELECT {columns} FROM {call} {window} sys_start => -3, app_start => -8, app_slide => 1, slides => 25, {pace})"
            )
        };
        let mut stream = follow(&ctx, &sql("follow => true")).await;
        let mut followed = Vec::new();
        while lines(&ctx, "SELECT max(greatest(a, b)) < 30 FROM t FOR SYSTEM_TIME ALL").await
            == ["true"]
        {
            batches(&ctx, &Write::random(rng, 4).sql(|time| time.to_string())).await;
            while rng.bool()
                && let Some(Some(batch)) = stream.next().now_or_never()
            {
                followed.push(batch.unwrap());
            }
        }
        followed.extend(stream.map(Result::unwrap).collect::<Vec<_>>().await);
        // The first window ends before the first commit, wherever its range puts it.
        let first_end = -3 + window.chars().find_map(|c| c.to_digit(10)).map_or(0, i64::from);
        let later = |rows: Vec<Vec<String>>| {
            rows.into_iter().filter(|row| row[0] != "0").collect::<Vec<_>>()
        };
        let sliding = sql("sys_slide => 1")
            .replace("sys_start => -3", &format!("sys_start => {}", -3 - first_end));
        let expected = later(rows(&ctx, &sliding).await);
        assert!(expected.len() > 5, "{sliding}");
        assert_eq!(later(text_of(&followed)), expected, "{sliding}");
    }
}

#[tokio::test]
async fn a_reader_far_behind_misses_nothing() {
    let ctx = context();
    let history = "CREATE TABLE t (PERIOD FOR SYSTEM_TIME (a, b)) WITH SYSTEM VERSIONING AS \
                   SELECT value * 3 AS a, value * 3 + 3 AS b FROM generate_series(1, 10000)";
    batches(&ctx, history).await;
    let sql = "SELECT count(*), count(DISTINCT sys_window_end), max(step), sum(count) \
               FROM window_aggregate(t, follow => true, sys_start => 0, sys_until => 30003)";
    assert_eq!(lines(&ctx, sql).await, ["10002 10002 10001 10000"]);
}

#[tokio::test]
async fn deleted_history_is_an_error_only_for_a_reader_who_needs_it() {
    let ctx = empty().await;
    batches(&ctx, "INSERT INTO t VALUES ('a', 1, 0, 9)").await;
    let sql = "SELECT change, v FROM window_changes(t, follow => true)";
    let (mut slow, mut quick) = (follow(&ctx, sql).await, follow(&ctx, sql).await);
    assert_eq!(
        (next(&mut slow).await, next(&mut quick).await),
        (vec!["1 1".to_owned()], vec!["1 1".to_owned()])
    );
    batches(&ctx, "UPDATE t SET v = 2").await;
    assert_eq!(next(&mut quick).await, ["-1 1", "1 2"]);
    run_all(&ctx, "DELETE HISTORY FROM t BEFORE SYSTEM_TIME 2; UPDATE t SET v = 3").await;
    assert_eq!(next(&mut quick).await, ["-1 2", "1 3"]);
    assert_mentions(
        &slow.next().await.unwrap().unwrap_err().to_string(),
        &["DELETE HISTORY", "through 2"],
    );
}

#[tokio::test]
async fn a_stored_table_is_followed_from_another_handle_in_rust() {
    let (ctx, folder) = (context(), tempfile::tempdir().unwrap());
    let location = folder.path().to_str().unwrap();
    batches(&ctx, &format!("{CREATE} LOCATION '{location}'")).await;
    let other = reopen(location).await.unwrap();
    let frame =
        table_named(&other, "t").await.window_rows(&other, Window::new().follow(true)).unwrap();
    let mut stream = frame.select_columns(&["step", "v"]).unwrap().execute_stream().await.unwrap();
    let (first, _) =
        tokio::join!(next(&mut stream), batches(&ctx, "INSERT INTO t VALUES ('a', 4, 0, 9)"));
    assert_eq!(first, ["1 4"]);
}

#[tokio::test]
async fn what_cannot_be_followed_is_refused() {
    let ctx = with_accounts(empty().await).await;
    for (sql, parts) in [
        (
            "SELECT * FROM window_rows(accounts, follow => true)",
            ["follow", "WITH SYSTEM VERSIONING"],
        ),
        ("SELECT * FROM window_rows(t, follow => 'yes')", ["follow", "true or false"]),
        (
            "SELECT * FROM window_rows(t, follow => true, sys_slide => 1)",
            ["follow", "leave out sys_slide"],
        ),
        (
            "SELECT * FROM window_rows(t, follow => true, app_slide => 1)",
            ["no rows yet", "app_start"],
        ),
        (
            "SELECT * FROM window_rows(t, follow => true, sys_range => 2)",
            ["sys_match", "is needed"],
        ),
        (
            "INSERT INTO t SELECT g, v, app_from, app_to FROM window_rows(t, follow => true)",
            ["one commit", "follow"],
        ),
    ] {
        assert_mentions(&error_of(&ctx, sql).await, &parts);
    }
}

/// Totals go on from step to step through extremes and infinities that leave, and groups that come and go.
#[tokio::test(flavor = "multi_thread")]
async fn running_totals_equal_those_of_each_window_read_afresh() {
    let float = "CASE v % 5 WHEN 0 THEN CAST('inf' AS DOUBLE) ELSE v / 3.0 END";
    let lists = [
        "count(*), count(nullif(v, 2)), sum(v) FILTER (WHERE v > 2), bit_xor(v)".to_owned(),
        format!("sum({float}), stddev(v), corr(v, app_from), avg(CAST(v AS DECIMAL(9, 2)))")
            .replace('\'', "''"),
        "min(v), max(g), sum(v)".to_owned(),
        "last_value(v ORDER BY app_from)".to_owned(),
        "median(v), count(DISTINCT v)".to_owned(),
    ];
    for (seed, list) in lists.iter().flat_map(|it| [it; 4]).enumerate() {
        let (rng, ctx) = (&mut Rng::with_seed(seed as u64), empty().await);
        let groups = if seed % 2 == 0 { "" } else { "group_by => 'g, v % 2 AS odd'," };
        let sql = |pace: &str| {
            format!(
                "SELECT * FROM window_aggregate(t, {groups} aggregates => '{list}', sys_start => 1, slides => 20, {pace}) WHERE step % 7 <> 3"
            )
        };
        batches(&ctx, "INSERT INTO t VALUES ('a', 1, 0, 9)").await;
        let (mut stream, mut followed) = (follow(&ctx, &sql("follow => true")).await, Vec::new());
        while lines(&ctx, "SELECT max(greatest(a, b)) < 22 FROM t FOR SYSTEM_TIME ALL").await
            == ["true"]
        {
            batches(&ctx, &Write::random(rng, 4).sql(|time| time.to_string())).await;
            if rng.bool() {
                let soon = tokio::time::timeout(std::time::Duration::from_millis(5), stream.next());
                followed.extend(soon.await.ok().flatten().map(Result::unwrap));
            }
        }
        followed.extend(stream.map(Result::unwrap).collect::<Vec<_>>().await);
        let mut followed = text_of(&followed);
        followed.sort();
        assert_eq!(followed, sorted_rows(&ctx, &sql("sys_slide => 1")).await, "{seed}: {list}");
    }
}

#[tokio::test]
async fn a_step_finds_only_the_rows_of_its_commit() {
    for call in [
        "window_aggregate(t, group_by => g, aggregates => 'sum(v), max(v)',",
        "window_rows(t, filter => v = 5,",
    ] {
        let ctx = empty().await;
        batches(&ctx, "INSERT INTO t SELECT 'a', value, 0, 9 FROM range(1000)").await;
        let frame = ctx.sql(&format!("SELECT * FROM {call} follow => true)")).await.unwrap();
        let plan = frame.create_physical_plan().await.unwrap();
        let mut steps = plan.execute(0, ctx.task_ctx()).unwrap();
        next(&mut steps).await;
        for _ in 0..3 {
            batches(&ctx, "UPDATE t SET app_to = app_to + 1 WHERE v = 5").await;
            assert_eq!(next(&mut steps).await.len(), 1);
        }
        let mut window = &plan;
        while let Some(input) = window.children().first() {
            window = input;
        }
        let found = window.metrics().unwrap().sum_by_name("rows_found").unwrap();
        assert_eq!(found.as_usize(), 1000 + 3 * 2, "{call}");
    }
}
