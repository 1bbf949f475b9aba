//! What the program says of a table whose declaration would mislead.

use crate::run::{Outcome, csv, repository, run};

fn outcome(sql: &str) -> Outcome {
    run(repository(), &["-q", "--format", "csv", "-c", sql])
}

#[test]
fn a_declared_row_end_warns_that_current_rows_hold_null() {
    for end in ["GENERATED ALWAYS AS ROW END NOT NULL", "GENERATED ALWAYS AS ROW END", "NOT NULL"] {
        let Outcome { stdout, stderr, .. } = outcome(&format!(
            "CREATE TABLE t (n INT, rs TIMESTAMP(6), re TIMESTAMP(6) {end}, \
             PERIOD FOR SYSTEM_TIME (rs, re)) WITH SYSTEM VERSIONING; INSERT INTO t VALUES (7); \
             SELECT n FROM t WHERE (re IS NULL OR re > now())"
        ));
        assert!(stderr.contains("(re IS NULL OR re > now())"), "{end}: {stderr}");
        assert!(stdout.ends_with("n\n7\n"), "{stdout}");
    }
}

#[test]
fn a_period_that_shares_a_system_column_warns_and_is_never_split_there() {
    let script = "CREATE TABLE t (n INT, since BIGINT, rs BIGINT, re BIGINT, \
         PERIOD FOR SYSTEM_TIME (rs, re), PERIOD FOR p (since, re)) WITH SYSTEM VERSIONING; \
         INSERT INTO t VALUES (7, 0); UPDATE t FOR PORTION OF p FROM 0 TO NULL SET n = 8; \
         SELECT n FROM t";
    let Outcome { succeeded, stdout, stderr } = outcome(script);
    assert!(succeeded && stdout.ends_with("n\n8\n"), "{stdout}{stderr}");
    assert!(stderr.contains("\"re\" is in both"), "{stderr}");
    for write in [
        "UPDATE t FOR PORTION OF p FROM 0 TO 5 SET n = 9",
        "DELETE FROM t FOR PORTION OF p FROM 5 TO NULL",
    ] {
        let Outcome { succeeded, stderr, .. } = outcome(&format!("{script}; {write}"));
        assert!(!succeeded && stderr.contains("would split a row"), "{write}: {stderr}");
    }
}

#[test]
fn a_key_that_holds_its_own_periods_column_warns() {
    let create = |key: &str| {
        outcome(&format!(
            "CREATE TABLE t (id INT, since INT, until INT, PERIOD FOR p (since, until), \
             PRIMARY KEY ({key}, p WITHOUT OVERLAPS)) WITH SYSTEM VERSIONING"
        ))
    };
    assert!(create("id, since").stderr.contains("leave \"since\" out"));
    assert_eq!(create("id").stderr, "");
}

#[test]
fn natural_joins_and_reset_work_from_the_command_line() {
    let script = "CREATE TABLE a (PERIOD FOR p (f, e)) AS SELECT * FROM (VALUES (1, 0, 1), (2, 0, 1)) v(id, f, e); \
         CREATE TABLE b (PERIOD FOR p (f, e)) AS SELECT * FROM (VALUES (2, 0, 1)) v(id, f, e); \
         SET bitemporal.max_steps = 1; RESET bitemporal.max_steps; \
         SELECT count(*) AS steps FROM window_aggregate(a, app_slide => 1, slides => 2); \
         SELECT id FROM a NATURAL JOIN b";
    assert_eq!(csv(repository(), script), ["steps", "3", "id", "2"]);
}
