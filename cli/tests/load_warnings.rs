//! What a load says of period ends that may not mean what the user thinks.

use crate::run::run;

/// What loading `csv` prints to standard error. `options` is a list such as `key=id; history=false`.
fn warnings(csv: &str, options: &str) -> String {
    warnings_from("t.csv", csv, options)
}

/// `file` is `t.csv` or `t.json`, or else `t.parquet`, which has the types that DataFusion gives the CSV's columns.
fn warnings_from(file: &str, csv: &str, options: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    let is_text = file != "t.parquet";
    std::fs::write(folder.path().join(if is_text { file } else { "t.csv" }), csv).unwrap();
    let options = options.split("; ").map(|it| format!("'bitemporal.{}'", it.replace('=', "' '")));
    let copy = if is_text { "" } else { "COPY (SELECT * FROM 't.csv') TO 't.parquet';" };
    let sql = format!(
        "{copy} CREATE EXTERNAL TABLE t STORED AS BITEMPORAL LOCATION '{file}' OPTIONS ({})",
        options.collect::<Vec<_>>().join(", ")
    );
    let outcome = run(folder.path(), &["-q", "-c", &sql]);
    assert!(outcome.succeeded, "{}", outcome.stderr);
    outcome.stderr
}

#[track_caller]
fn assert_warns_once(printed: &str, parts: &[&str]) {
    assert_eq!(printed.lines().count(), 1, "expected one warning with {parts:?} in:\n{printed}");
    assert!(parts.iter().all(|part| printed.contains(part)), "expected {parts:?} in:\n{printed}");
}

#[test]
fn an_end_that_becomes_null_names_open_end_value() {
    let csv =
        |end: &str| format!("f,t\n2024-01-01,{end}\n2024-01-01,2024-03-01 09:15:22.4812376\n");
    for (end, more) in [
        ("9999-12-31 23:59:59.9999999", ""),
        ("2262-04-11 23:47:16.854775807", ""),
        ("infinity", ""),
        ("active", "; open_end=active"),
        ("1900-01-01", "; open_end=1900-01-01"),
    ] {
        let options = format!("system_time=f,t{more}");
        let shown = end.split(' ').next().unwrap();
        assert_warns_once(&warnings(&csv(end), &options), &[shown, "NULL", "open_end_value"]);
        assert_eq!(warnings(&csv(end), &format!("{options}; open_end_value=max")), "");
    }
    assert_eq!(warnings(&csv("infinity"), "system_time=f,t; open_end_value=null"), "");
    assert_eq!(warnings(&csv("NULL"), "system_time=f,t"), "");
    assert_eq!(warnings("f,t\n2024-01-01,9999-12-31\n", "system_time=f,t"), "");
}

#[test]
fn ends_that_look_inclusive_name_the_option_for_their_axis() {
    let vintages = "f,t\n2024-04-25,2024-05-29\n2024-05-30,2024-05-30\n2024-05-31,9999-12-31\n";
    for (period, option) in [
        ("system_time", "system_end"),
        ("application_time", "application_end"),
        ("period.p", "application_end"),
    ] {
        assert_warns_once(
            &warnings(vintages, &format!("{period}=f,t")),
            &["\"t\"", option, "'inclusive'"],
        );
        for stated in ["inclusive", "exclusive"] {
            assert_eq!(warnings(vintages, &format!("{period}=f,t; {option}={stated}")), "");
        }
    }
    for rows in [
        "2024-01-01 00:00:00,2024-01-31 00:00:00\n2024-02-01 00:00:00,",
        "2024-01-01 00:00:00,2024-01-31 23:59:59\n2024-02-01 00:00:00,",
        "2024-01-01 00:00:00,2024-01-31 23:59:59.997\n2024-02-01 00:00:00,",
        "1,4\n5,9\n10,",
    ] {
        for file in ["t.csv", "t.parquet"] {
            let printed = warnings_from(file, &format!("f,t\n{rows}\n"), "system_time=f,t");
            assert_warns_once(&printed, &["system_end"]);
        }
    }
}

#[test]
fn a_busy_history_warns_only_if_its_ends_are_inclusive() {
    for gap in [0, 1] {
        let (mut random, mut csv) = (fastrand::Rng::with_seed(7), "id,f,t\n".to_owned());
        for id in 0..200 {
            let mut from = random.u32(..20);
            for _ in 0..10 {
                let next = from + random.u32(1..9);
                csv += &format!("{id},{from},{}\n", next - gap);
                from = next;
            }
        }
        let printed = warnings(&csv, "system_time=f,t; key=id");
        assert_eq!(printed.contains("system_end"), gap == 1, "{printed}");
        if gap == 0 {
            assert_eq!(warnings(&csv, "system_time=f,t"), "");
        }
    }
}

#[test]
fn an_inclusive_end_that_is_shorter_than_it_looks_is_pointed_out() {
    let inclusive = "application_time=f,t; application_end=inclusive";
    for (row, format) in [
        ("20230508,20230531", "%Y%m%d"),
        ("45054,45077", "excel"),
        ("1683504000,1685491200", "epoch_s"),
        ("1683504000000,1685491200000", "epoch_ms"),
    ] {
        let csv = format!("f,t\n{row}\n");
        assert_warns_once(&warnings(&csv, inclusive), &["date_format", format]);
        assert_eq!(warnings(&csv, &format!("{inclusive}; date_format={format}")), "");
    }
    assert_eq!(warnings("f,t\n1,5\n", inclusive), "");
    let midnights = "f,t\n2024-01-01 00:00:00,2024-01-31 00:00:00\n";
    assert_warns_once(&warnings_from("t.parquet", midnights, inclusive), &["midnight", "DATE"]);
    assert_eq!(warnings(midnights, inclusive), "");
}

#[test]
fn a_feeds_column_names_operation_and_sequence() {
    let csv = "k,at,_change_type\na,1,insert\na,2,delete\n";
    let printed = warnings(csv, "system_time=at; key=k");
    assert_warns_once(
        &printed,
        &["_change_type", "'bitemporal.operation'", "'bitemporal.sequence'"],
    );
    assert_eq!(warnings(csv, "system_time=at; key=k; operation=_change_type"), "");
}

#[test]
fn messages_about_two_tables_are_pointed_out() {
    let message = |at: u32, table: &str| {
        format!(r#"{{"after":{{"k":{at}}},"source":{{"ts_ms":{at},"table":"{table}"}},"op":"c"}}"#)
            + "\n"
    };
    let printed = |second: &str| {
        warnings_from(
            "t.json",
            &(message(1, "orders") + &message(2, second)),
            "envelope=debezium; key=k",
        )
    };
    assert_warns_once(&printed("people"), &["several tables", "orders and people"]);
    assert_eq!(printed("orders"), "");
}

#[test]
fn tables_of_one_name_in_two_schemas_are_pointed_out() {
    let message = |schema: &str| {
        format!(
            r#"{{"after":{{"k":"{schema}"}},"source":{{"ts_ms":1,"db":"d","schema":"{schema}","table":"t"}},"op":"c"}}"#
        )
    };
    let printed =
        warnings_from("t.json", &["a", "b"].map(message).join("\n"), "envelope=debezium; key=k");
    assert_warns_once(&printed, &["several tables", "d.a.t and d.b.t"]);
}

#[test]
fn large_keys_among_floats_are_pointed_out() {
    let printed = |last: &str| {
        warnings(&format!("k,at\n9007199254740993,1\n{last},2\n"), "system_time=at; key=k")
    };
    assert_warns_once(&printed("1.5"), &["\"k\"", "floats", "DECIMAL"]);
    assert_eq!(printed("1"), "");
}
