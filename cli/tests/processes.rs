//! Several processes on one stored table, and processes that are killed as they write.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::run::csv;

const OPEN: &str = "CREATE EXTERNAL TABLE t STORED AS BITEMPORAL LOCATION 't/';";
const UPDATE: &str = "UPDATE t SET v = v + 1;";

fn create(folder: &Path) {
    csv(
        folder,
        "CREATE TABLE t (id INT, v INT) WITH SYSTEM VERSIONING LOCATION 't/'; INSERT INTO t VALUES (1, 0), (2, 0), (3, 0)",
    );
}

fn start(folder: &Path, script: &str) -> Child {
    let mut command = Command::new(env!("CARGO_BIN_EXE_bitemporal-cli"));
    command.args(["-q", "--format", "csv", "-c", script]).current_dir(folder).env("HOME", folder);
    command.stdout(Stdio::piped()).spawn().unwrap()
}

/// How many updates the table has had. Each must have made a version of all three rows.
fn updates(folder: &Path) -> usize {
    let whole = "SELECT count(*), min(n), max(n), max(v) FROM \
                 (SELECT v, count(*) AS n FROM t FOR SYSTEM_TIME ALL GROUP BY v, sys_from);\
                 SELECT count(*), min(v) FROM t";
    let found = csv(folder, &format!("{OPEN}{whole}"));
    let updates: usize = found[1].rsplit(',').next().unwrap().parse().unwrap();
    assert_eq!(
        [&found[1], &found[3]],
        [&format!("{},3,3,{updates}", updates + 1), &format!("3,{updates}")]
    );
    updates
}

#[test]
fn a_hundred_kills_lose_no_acknowledged_commit_and_leave_no_half_commit() {
    let (folder, mut rng, mut committed) =
        (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1), 0);
    create(folder.path());
    // Deleting history compacts, even when it finds none, so some of the kills fall in that.
    let script = format!(
        "{OPEN}{}",
        format!("{UPDATE}{UPDATE}DELETE HISTORY FROM t BEFORE SYSTEM_TIME '2000-01-01';")
            .repeat(100)
    );
    for _ in 0..100 {
        let mut writer = start(folder.path(), &script);
        let mut counts = BufReader::new(writer.stdout.take().unwrap())
            .lines()
            .map(Result::unwrap)
            .filter(|line| line == "3");
        let mut acknowledged = counts.by_ref().take(rng.usize(1..4)).count();
        std::thread::sleep(Duration::from_micros(rng.u64(..25_000)));
        writer.kill().unwrap();
        writer.wait().unwrap();
        acknowledged += counts.count();

        let now = updates(folder.path());
        assert!(
            acknowledged > 0 && [acknowledged, acknowledged + 1].contains(&(now - committed)),
            "{acknowledged} acknowledged, from {committed} to {now}"
        );
        committed = now;
    }
}

#[test]
fn kills_show_no_half_of_a_transaction_an_alteration_or_an_erasure() {
    let (folder, mut rng, mut committed) =
        (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(2), 0);
    create(folder.path());
    // A round adds 2 to each row in two steps, and has a fourth row and two more columns for a while.
    let round = format!(
        "ALTER TABLE t ADD COLUMN IF NOT EXISTS a INT DEFAULT 7, ADD COLUMN IF NOT EXISTS b INT DEFAULT 7;\
         ERASE FROM t WHERE id = 4;\
         BEGIN; {UPDATE} {UPDATE} INSERT INTO t (id, v) VALUES (4, 0), (4, 0); COMMIT; SELECT 'acknowledged' AS a;\
         ALTER TABLE t DROP COLUMN a, DROP COLUMN b;"
    );
    for _ in 0..40 {
        let mut writer = start(folder.path(), &format!("{OPEN}{}", round.repeat(50)));
        let printed = BufReader::new(writer.stdout.take().unwrap()).lines().map(Result::unwrap);
        let mut commits = printed.filter(|line| line == "acknowledged");
        let mut acknowledged = commits.by_ref().take(1).count();
        std::thread::sleep(Duration::from_micros(rng.u64(..100_000)));
        writer.kill().unwrap();
        writer.wait().unwrap();
        acknowledged += commits.count();

        let state = "SELECT count(*) - 3 * (max(v) / 2 + 1), max(v) % 2, max(v) / 2 FROM t FOR SYSTEM_TIME ALL; SELECT * FROM t LIMIT 1";
        let found = csv(folder.path(), &format!("{OPEN}{state}"));
        let (whole, now) = found[1].rsplit_once(',').unwrap();
        let now: usize = now.parse().unwrap();
        assert!(["0,0", "2,0"].contains(&whole), "{found:?}");
        assert!(found[2].starts_with("id,v,sys_from") || found[3].contains(",7,7,"), "{found:?}");
        assert!(
            acknowledged > 0 && [acknowledged, acknowledged + 1].contains(&(now - committed)),
            "{acknowledged}, {found:?}"
        );
        committed = now;
    }
}

#[test]
fn two_writing_processes_lose_nothing() {
    let folder = tempfile::tempdir().unwrap();
    create(folder.path());
    let script = format!("{OPEN}{}", UPDATE.repeat(100));
    for writer in [start(folder.path(), &script), start(folder.path(), &script)] {
        assert!(writer.wait_with_output().unwrap().status.success());
    }
    assert_eq!(updates(folder.path()), 200);
}

#[test]
fn a_follower_prints_each_commit_of_another_process() {
    let folder = tempfile::tempdir().unwrap();
    create(folder.path());
    let follow = "SELECT step, total FROM window_aggregate(t, follow => true, aggregates => 'sum(v) AS total')";
    let mut follower = start(folder.path(), &format!("{OPEN}{follow}"));
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines().map(Result::unwrap);
    let mut printed: Vec<_> = lines.by_ref().take(2).collect();
    csv(folder.path(), &format!("{OPEN}{UPDATE}{UPDATE}"));
    printed.extend(lines.take(2));
    follower.kill().unwrap();
    follower.wait().unwrap();
    assert_eq!(printed, ["step,total", "0,0", "1,3", "2,6"]);
}
