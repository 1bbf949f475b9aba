//! Change logs as feeds write them. Generated ones are in `random_change_logs`.

use std::process::Command;

use datafusion::prelude::SessionContext;

use crate::common::{assert_mentions, context, error_of, lines, load, load_as, load_from, run_all};

async fn refusal(
    loaded: impl Future<Output = datafusion::error::Result<SessionContext>>,
) -> String {
    loaded.await.err().expect("the load should fail").to_string()
}

fn message(op: &str, seconds: u32, lsn: u32, before: &str, after: &str) -> String {
    format!(
        r#"{{"before":{before},"after":{after},"source":{{"ts_ms":{},"lsn":{lsn}}},"op":"{op}","ts_ms":{}}}"#,
        seconds * 1000,
        fastrand::u32(..)
    )
}

#[tokio::test]
async fn debezium_loads_with_and_without_its_wrapper() {
    let messages = || {
        [
            message("r", 1, 1, "null", r#"{"id":1,"note":"long","n":1}"#),
            message("c", 2, 2, "null", r#"{"id":2,"note":"b","n":2}"#),
            message("u", 3, 4, "null", r#"{"id":1,"note":"__debezium_unavailable_value","n":4}"#),
            message("u", 3, 3, "null", r#"{"id":1,"note":"longer","n":3}"#),
            message("u", 4, 5, r#"{"id":2,"note":"b","n":2}"#, r#"{"id":3,"note":null,"n":2}"#),
            message("d", 5, 6, r#"{"id":1,"note":null,"n":null}"#, "null"),
            "null".to_owned(),
            message("m", 5, 6, "null", "null"),
            message("t", 6, 7, "null", "null"),
            message("c", 6, 8, "null", r#"{"id":3,"note":"again","n":5}"#),
        ]
    };
    let wrapped =
        |message: String| format!(r#"{{"schema":{{"type":"struct"}},"payload":{message}}}"#);
    // A message that is delivered again has another time of delivery.
    let twice = [messages(), messages()].concat();
    for log in [twice.join("\n"), messages().map(wrapped).join("\n")] {
        let ctx = load_as("t.json", log, "envelope=debezium; key=id").await.unwrap();
        let query = "SELECT id, note, n, to_unixtime(changed_at), to_unixtime(changed_at_end) FROM t ORDER BY 4";
        assert_eq!(
            lines(&ctx, query).await,
            ["1 long 1 1 3", "2 b 2 2 4", "1 longer 4 3 5", "3 NULL 2 4 6", "3 again 5 6 NULL"]
        );
    }
}

#[tokio::test]
async fn the_rows_in_an_envelope_may_have_an_application_time() {
    let log = [
        message("c", 1, 1, "null", r#"{"id":1,"day":"2024-01-01"}"#),
        message("c", 2, 2, "null", r#"{"id":1,"day":"2024-02-01"}"#),
        message("d", 3, 3, r#"{"id":1}"#, "null"),
    ];
    let options =
        "envelope=debezium; key=id; system_time=at; application_time=day; date_format=%Y-%m-%d";
    let ctx = load_as("t.json", log.join("\n"), options).await.unwrap();
    assert_eq!(
        lines(&ctx, "SELECT day, day_end, to_unixtime(at), to_unixtime(at_end) FROM t").await,
        ["2024-01-01 NULL 1 2", "2024-01-01 2024-02-01 2 3", "2024-02-01 NULL 2 3"]
    );
}

#[tokio::test]
async fn a_deletes_zero_stands_for_a_start_that_was_not_sent() {
    let log = [
        message("c", 1, 1, "null", r#"{"id":1,"day":19485,"more":{}}"#),
        message("d", 2, 2, r#"{"id":1,"day":0}"#, "null"),
        message("c", 1, 3, "null", r#"{"id":2,"day":0}"#),
        message("c", 1, 4, "null", r#"{"id":2,"day":1}"#),
        message("d", 2, 5, r#"{"id":2,"day":0}"#, "null"),
    ];
    let options = "envelope=debezium; key=id; application_time=day; application_length=1 day; date_format=epoch_days";
    let ctx = load_as("t.json", log.join("\n"), options).await.unwrap();
    assert_eq!(
        lines(&ctx, "SELECT id, day, to_unixtime(changed_at_end) FROM t").await,
        ["1 2023-05-08 2", "2 1970-01-01 2", "2 1970-01-02 NULL"]
    );
}

#[tokio::test]
async fn a_deletes_zero_is_a_real_start_only_while_a_version_has_it() {
    let event = |(at, &(op, start)): (u32, &(&str, u32))| {
        let row = format!(r#"{{"id":1,"start":{start}}}"#);
        let [before, after] = if op == "c" { ["null", &row] } else { [&row, "null"] };
        message(op, at, at, before, after)
    };
    for (log, expected) in [
        (&[("c", 5), ("d", 0), ("c", 0)][..], &["0 NULL", "5 2"][..]),
        (&[("c", 0), ("d", 0), ("c", 5), ("d", 0)], &["0 2", "5 4"]),
        (&[("c", 0), ("t", 0), ("c", 5), ("d", 0)], &["0 2", "5 4"]),
        (&[("c", 0), ("c", 5), ("d", 0)], &["0 3", "5 NULL"]),
    ] {
        // Each comes twice.
        let text: Vec<_> = (1..).zip(log).chain((1..).zip(log)).map(event).collect();
        let options = "envelope=debezium; key=id; application_time=start; application_length=1";
        let ctx = load_as("t.json", text.join("\n"), options).await.unwrap();
        let found =
            lines(&ctx, "SELECT start, to_unixtime(changed_at_end) FROM t ORDER BY 1").await;
        assert_eq!(found, expected, "{log:?}");
    }
}

#[tokio::test]
async fn each_databases_log_position_orders_events_at_one_time() {
    for ([earlier, later], sequence) in [
        ([r#""file":"b.999999","pos":9"#, r#""file":"b.1000000","pos":4"#], ""),
        ([r#""scn":"99","rs_id":"0x02""#, r#""scn":"100","rs_id":"0x01""#], ""),
        ([r#""scn":"99","rs_id":"0x01""#, r#""scn":"99","rs_id":"0x02""#], ""),
        (
            [
                r#""commit_lsn":"0a:01","event_serial_no":2"#,
                r#""commit_lsn":"0a:02","event_serial_no":1"#,
            ],
            "",
        ),
        ([r#""offset":1"#, r#""offset":2"#], "; sequence=source_offset"),
    ] {
        let event = |v, position| {
            format!(r#"{{"after":{{"id":1,"v":{v}}},"source":{{"ts_ms":1,{position}}},"op":"u"}}"#)
        };
        let (log, options) =
            (event(2, later) + &event(1, earlier), format!("envelope=debezium; key=id{sequence}"));
        let ctx = load_as("t.json", log, &options).await.unwrap();
        assert_eq!(lines(&ctx, "SELECT v FROM t").await, ["2"], "{later}");
    }
}

#[tokio::test]
async fn messages_that_would_be_misread_are_refused() {
    let log = message("c", 1, 1, "null", r#"{"id":9223372036854775813}"#) + "\nnull\n";
    for (options, cause) in [
        ("envelope=debezium; key=id", "too large to read exactly"),
        ("envelope=debezium", "need 'bitemporal.key'"),
        ("system_time=ts_ms", "set 'bitemporal.envelope' to 'debezium'"),
    ] {
        assert_mentions(&refusal(load_as("t.json", &log, options)).await, &[cause]);
    }
}

#[tokio::test]
async fn a_delete_with_an_application_start_ends_that_fact_alone() {
    let csv = "op,at,k,day,v\nI,1,a,10,1\nI,1,a,20,2\nD,2,a,20,\n";
    let options = "system_time=at; application_time=day; application_length=5; key=k; operation=op";
    let ctx = load(csv, options).await.unwrap();
    assert_eq!(lines(&ctx, "SELECT v, at, at_end FROM t").await, ["1 1 NULL", "2 1 2"]);
}

#[tokio::test]
async fn a_query_may_be_a_log_and_its_table_takes_writes() {
    let ctx = context();
    let script = "CREATE TABLE t WITH SYSTEM VERSIONING
         OPTIONS ('bitemporal.system_time' 'at', 'bitemporal.key' 'k', 'bitemporal.operation' 'gone') AS
         SELECT k, CAST(v AS DECIMAL(4, 1)) AS v, gone, CAST(at AS TIMESTAMP) AS at FROM (VALUES
           ('a', 1.5, NULL, '2024-01-01'), ('b', 2.5, false, '2024-01-01'), ('a', NULL, true, '2024-01-02')) v(k, v, gone, at);
         UPDATE t SET v = v + 1";
    run_all(&ctx, script).await;
    assert_eq!(lines(&ctx, "SELECT k, v FROM t").await, ["b 3.5"]);
    assert_eq!(
        lines(&ctx, "SELECT sum(v) FROM t FOR SYSTEM_TIME AS OF '2024-01-01'").await,
        ["4.0"]
    );
}

#[tokio::test]
async fn numbers_for_operations_may_be_written_as_floats() {
    let options = "system_time=at; key=k; operation=op";
    let ctx = load("op,at,k\n2.0,1,a\n2.0,1,b\n1.0,2,a\n", options).await.unwrap();
    assert_eq!(lines(&ctx, "SELECT k FROM t WHERE at_end IS NULL").await, ["b"]);
    assert_mentions(&refusal(load("op,at,k\n2.5,1,a\n", options)).await, &["2.5 is not known"]);
    let decimal = "CREATE TABLE d OPTIONS ('bitemporal.system_time' 'at', 'bitemporal.key' 'k', 'bitemporal.operation' 'op')
        AS SELECT 'a' AS k, 1 AS at, CAST(2 AS DECIMAL(5, 2)) AS op";
    run_all(&ctx, decimal).await;
    assert_eq!(lines(&ctx, "SELECT k FROM d").await, ["a"]);
}

#[tokio::test]
async fn a_log_that_cannot_be_replayed_is_refused_with_its_cause() {
    let options = "system_time=at; key=k; operation=op";
    let twice = "op,at,k,v\nU,1,a,1\nU,1,a,2\n";
    for options in [options, "system_time=at; key=k"] {
        let error = refusal(load(twice, options)).await;
        assert_mentions(
            &error,
            &["v = 1", "v = 2", "'bitemporal.operation'", "'bitemporal.sequence'"],
        );
    }
    let ctx = load(twice, "system_time=at; key=k; sequence=v").await.unwrap();
    assert_eq!(lines(&ctx, "SELECT v FROM t").await, ["2"]);

    for (value, shown) in
        [("merge", "operation merge is not known"), ("", "operation NULL is not known")]
    {
        let error = refusal(load(format!("op,at,k\nI,1,a\n{value},2,a\n"), options)).await;
        assert_mentions(&error, &[shown, "row 2", "update_postimage"]);
    }
    for options in
        ["system_time=at,v; operation=op", "system_time=at; versions=snapshots; sequence=v"]
    {
        assert_mentions(&refusal(load(twice, options)).await, &["are for a log of changes"]);
    }
    assert_mentions(
        &refusal(load(twice, "envelope=debezium; key=k")).await,
        &["lack op or source.ts_ms"],
    );
    let no_row = message("c", 1, 1, "null", r#"{"k":1}"#) + &message("d", 2, 2, "null", "null");
    assert_mentions(
        &refusal(load_as("t.json", no_row, "envelope=debezium; key=k")).await,
        &["has op 'd' but not the row"],
    );
    let query = "CREATE TABLE t OPTIONS ('bitemporal.system_time' 'at', 'bitemporal.time_from_path' '%Y') AS SELECT 1 AS at";
    assert_mentions(&error_of(&context(), query).await, &["a query has none"]);
}

#[tokio::test]
async fn a_time_in_a_files_name_is_its_system_start() {
    let cases = [
        (
            "%Y-%m-%d",
            ["stock-2024-01-31.csv", "stock-2024-02-29_part-00001.csv"],
            ["2024-01-31", "2024-02-29"],
        ),
        (
            "%Y%m%d_%H%M",
            ["7_20240131_0930.csv", "8_20240131_1700.csv"],
            ["2024-01-31T09:30:00", "2024-01-31T17:00:00"],
        ),
        (
            "to_%Y-%m",
            ["2023-01_to_2024-01.csv", "2023-01_to_2024-02.csv"],
            ["2024-01-01", "2024-02-01"],
        ),
    ];
    for (pattern, names, [first, second]) in cases {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join(names[0]), "k,v\na,1\nb,2\n").unwrap();
        std::fs::write(folder.path().join(names[1]), "k,v\na,3\n").unwrap();
        let options =
            |pattern| format!("system_time=at; versions=snapshots; time_from_path={pattern}");
        let ctx = load_from(folder.path(), &options(pattern)).await.unwrap();
        assert_eq!(
            lines(&ctx, "SELECT v, at, at_end FROM t").await,
            [
                format!("1 {first} {second}"),
                format!("2 {first} {second}"),
                format!("3 {second} NULL")
            ]
        );
        let error = refusal(load_from(folder.path(), &options("%d %b %Y"))).await;
        assert_mentions(&error, &["matches nothing in", names[0]]);
    }
    let options = "system_time=at; time_from_path=%Y-%m-%d";
    let error = refusal(load_as("2024-01-01_2024-02-01.csv", "k\na\n", options)).await;
    assert_mentions(&error, &["matches both 2024-01-01 and 2024-02-01"]);
    let error = refusal(load_as("2024-01-01.csv", "at\n1\n", options)).await;
    assert_mentions(&error, &["which the files have already"]);
}

#[tokio::test]
#[ignore = "needs Python with deltalake and pyarrow"]
async fn a_feed_from_deltalake_gives_its_table_at_every_version() {
    let folder = tempfile::tempdir().unwrap();
    let script =
        Command::new("python3").arg("tests/delta_feed.py").arg(folder.path()).output().unwrap();
    assert!(script.status.success(), "{}", String::from_utf8_lossy(&script.stderr));
    let options = "system_time=_commit_version; key=id; operation=_change_type";
    let ctx = load_from(&folder.path().join("feed.parquet"), options).await.unwrap();
    let versions: usize = String::from_utf8(script.stdout).unwrap().trim().parse().unwrap();
    assert!(versions > 5);
    for version in 0..versions {
        let file = folder.path().join(format!("{version}.parquet")).display().to_string();
        ctx.register_parquet(format!("v{version}"), file, Default::default()).await.unwrap();
        let rows = |from: String| format!("SELECT id, name, amount FROM {from} ORDER BY id");
        let expected = lines(&ctx, &rows(format!("v{version}"))).await;
        assert!(!expected.is_empty());
        assert_eq!(
            lines(&ctx, &rows(format!("t FOR SYSTEM_TIME AS OF {version}"))).await,
            expected
        );
    }
}

#[tokio::test]
async fn a_sequence_beyond_64_bits_sorts_as_numbers() {
    let csv =
        "k,x,t,q\n1,last,1,100000000000000000000\n1,second,1,99999999999999999999\n1,first,1,9\n";
    let ctx = load(csv, "system_time=t; key=k; sequence=q").await.unwrap();
    assert_eq!(lines(&ctx, "SELECT x FROM t").await, ["last"]);
}

#[tokio::test]
async fn keys_with_more_digits_than_a_float_holds_stay_apart() {
    for keys in [
        ["1234567890.12345678", "1234567890.12345679"],
        ["9007199254740992.0", "9007199254740993.0"],
    ] {
        let ctx = load(format!("k,t\n{},1\n{},2\n", keys[0], keys[1]), "system_time=t; key=k")
            .await
            .unwrap();
        assert_eq!(lines(&ctx, "SELECT k FROM t WHERE t_end IS NULL ORDER BY t").await, keys);
    }
}
