//! The same random writes on MariaDB and on us. It needs `mariadb-server`, so it is ignored by default.

use std::io::Write as _;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use chrono::{DateTime, NaiveDate, TimeDelta};
use fastrand::Rng;

use crate::common::{Rows, batches, context, sorted_rows, try_batches};
use crate::oracle::OPEN;
use crate::random_writes::Write;

const FIRST_COMMIT: i64 = 1_700_000_000;

struct Server {
    process: Child,
    socket: PathBuf,
    _folder: tempfile::TempDir,
}

impl Server {
    fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let socket = folder.path().join("socket");
        let program = |name: &str| {
            let mut command = Command::new(name);
            let search = format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default());
            command
                .env("PATH", search)
                .arg("--no-defaults")
                .stdout(Stdio::null())
                .stderr(Stdio::null());
            command.arg(format!("--datadir={}", folder.path().join("data").display()));
            command
        };
        let installed = program("mariadb-install-db").arg("--skip-test-db").status();
        assert!(installed.expect("install the package mariadb-server").success());
        // It refuses to run as root unless told to, and for anyone else it ignores this.
        let process = program("mariadbd")
            .args([
                "--user=root",
                "--skip-networking",
                "--skip-grant-tables",
                "--default-time-zone=+00:00",
            ])
            .arg(format!("--socket={}", socket.display()))
            .spawn()
            .unwrap();
        let server = Self { process, socket, _folder: folder };
        let is_up = (0..600).any(|_| {
            std::thread::sleep(Duration::from_millis(100));
            server.run("CREATE DATABASE d").is_ok()
        });
        assert!(is_up, "MariaDB did not start");
        server
    }

    fn run(&self, sql: &str) -> Result<Rows, String> {
        let mut client = Command::new("mariadb")
            .args(["--no-defaults", "--protocol=socket", "--batch", "--skip-column-names"])
            .arg(format!("--socket={}", self.socket.display()))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        // A client that cannot connect has gone already, and its status says so.
        let _ = client.stdin.take().unwrap().write_all(sql.as_bytes());
        let output = client.wait_with_output().unwrap();
        if !output.status.success() {
            return Err(String::from_utf8_lossy(&output.stderr).into_owned());
        }
        let text = String::from_utf8(output.stdout).unwrap();
        let mut rows: Rows =
            text.lines().map(|line| line.split('\t').map(str::to_owned).collect()).collect();
        rows.sort();
        Ok(rows)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn date(day: i64) -> String {
    match day {
        OPEN => "DATE '9999-12-31'".to_owned(),
        _ => format!(
            "DATE '{}'",
            NaiveDate::from_ymd_opt(2024, 1, 1).unwrap() + TimeDelta::days(day)
        ),
    }
}

fn instant(commit: i64) -> String {
    DateTime::from_timestamp(FIRST_COMMIT + commit, 0).unwrap().naive_utc().to_string()
}

#[tokio::test]
#[ignore = "needs mariadb-server"]
async fn every_past_state_agrees_with_mariadb() {
    const COMMITS: i64 = 40;
    let (server, mut rows_seen, mut refusals) = (Server::start(), 0, 0);
    for seed in 0..10 {
        let (rng, ctx, has_key) = (&mut Rng::with_seed(seed), context(), seed % 2 == 1);
        let key = if has_key { ", PRIMARY KEY (g, p WITHOUT OVERLAPS)" } else { "" };
        let create = format!(
            "CREATE OR REPLACE TABLE t (g VARCHAR(20), v BIGINT, app_from DATE, app_to DATE, \
             PERIOD FOR p (app_from, app_to){key}) WITH SYSTEM VERSIONING"
        );
        server.run(&format!("USE d; {create}")).unwrap();
        batches(&ctx, &create).await;
        let mut added = None;
        for commit in 0..COMMITS {
            let mut write = || Write::random(rng, if has_key { 2 } else { 5 }).sql(date);
            let (first, second) = (write(), write());
            let statements = match (rng.u8(..12), added) {
                (0, None) => vec![format!(
                    "ALTER TABLE t ADD COLUMN {} INT DEFAULT {commit}",
                    added.insert("x")
                )],
                (0, Some("x")) => {
                    vec![format!("ALTER TABLE t RENAME COLUMN x TO {}", added.insert("y"))]
                }
                (0 | 1, Some(_)) => {
                    vec![format!("ALTER TABLE t DROP COLUMN {}", added.take().unwrap())]
                }
                (2, _) => vec!["BEGIN".to_owned(), first, second, "COMMIT".to_owned()],
                (3, _) => vec!["BEGIN".to_owned(), first, "ROLLBACK".to_owned()],
                (4, _) if commit < 10 => vec!["DELETE HISTORY FROM t".to_owned()],
                _ => vec![first],
            };
            let script = statements.join("; ");
            let theirs = server.run(&format!(
                "USE d; SET timestamp = {}, system_versioning_alter_history = KEEP; {script}",
                FIRST_COMMIT + commit
            ));
            batches(&ctx, &format!("SET bitemporal.commit_time = '{}'", instant(commit))).await;
            let mut ours = Ok(Vec::new());
            for sql in &statements {
                ours = try_batches(&ctx, sql).await;
                if ours.is_err() {
                    break;
                }
            }
            // MariaDB's client leaves at the first error, which rolls back.
            if ours.is_err() && statements.len() > 1 {
                batches(&ctx, "ROLLBACK").await;
            }
            assert_eq!(ours.is_ok(), theirs.is_ok(), "seed {seed}: {script}\n{ours:?}\n{theirs:?}");
            refusals += usize::from(ours.is_err());
        }

        let mut clauses: Vec<_> =
            (-1..=COMMITS).map(|at| format!("AS OF TIMESTAMP '{}'", instant(at))).collect();
        for _ in 0..5 {
            let first = rng.i64(0..COMMITS);
            let [a, b] =
                [first, first + rng.i64(1..10)].map(|at| format!("TIMESTAMP '{}'", instant(at)));
            clauses.extend([format!("FROM {a} TO {b}"), format!("BETWEEN {a} AND {b}")]);
        }
        for clause in clauses {
            // MariaDB records no new version for an update that changes no value, so versions can
            // be counted at an instant only.
            let distinct = if clause.starts_with("AS OF") { "" } else { "DISTINCT" };
            let more = added.unwrap_or("0");
            let sql = format!(
                "SELECT {distinct} g, v, app_from, app_to, {more} FROM t FOR SYSTEM_TIME {clause}"
            );
            let theirs = server.run(&format!("USE d; {sql}")).unwrap();
            assert_eq!(sorted_rows(&ctx, &sql).await, theirs, "seed {seed}: {sql}");
            rows_seen += theirs.len();
        }
    }
    assert!(rows_seen > 5000 && refusals > 10, "only {rows_seen} rows and {refusals} refusals");
}
