//! Both as-of joins against ordinary SQL, on generated histories.
//!
//! The oracle is stock DataFusion, over the same rows with every time as a whole number of hours.

use datafusion::prelude::{SessionConfig, SessionContext};
use fastrand::Rng;

use crate::common::{assert_close, context_with, run_all, seeds, sorted_rows, text_of};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Time {
    Integer(&'static str),
    Date,
    Timestamp(&'static str),
}

impl Time {
    fn hours_per_tick(self) -> i64 {
        if self == Self::Date { 24 } else { 1 }
    }

    fn of(self, hours: &str) -> String {
        let seconds = format!("to_timestamp_seconds(1700006400 + 3600 * {hours})");
        match self {
            Self::Integer(name) => format!("CAST({hours} AS {name})"),
            Self::Date => format!("CAST({seconds} AS DATE)"),
            Self::Timestamp(name) => format!("arrow_cast({seconds}, '{name}')"),
        }
    }

    fn length(self, hours: i64) -> String {
        if matches!(self, Self::Integer(_)) {
            hours.to_string()
        } else {
            format!("'{hours} hours'")
        }
    }
}

const INTEGERS: [Time; 3] =
    [Time::Integer("SMALLINT"), Time::Integer("INT"), Time::Integer("BIGINT")];
const CALENDAR: [Time; 4] = [
    Time::Date,
    Time::Timestamp("Timestamp(s)"),
    Time::Timestamp("Timestamp(ns)"),
    Time::Timestamp("Timestamp(ms, \"UTC\")"),
];
const KEYS: [&str; 4] = [
    "k",
    "CAST(k AS DECIMAL(9, 2))",
    "'a key that is not short ' || k",
    "arrow_cast('a' || k, 'Dictionary(Int32, Utf8)')",
];
/// Every time is within this many hours of the first.
const HOURS: i64 = 24 * 8;

/// The same rows for us and for the oracle: `l (id, k, s, a)` and `r (n, k, v, sf, st, af, at)`.
struct Case {
    rng: Rng,
    ours: SessionContext,
    oracle: SessionContext,
    left_time: Time,
    /// A query that gives `r` in our types, from `r_hours`.
    typed_right: String,
    folder: tempfile::TempDir,
}

fn values(rows: impl Iterator<Item = Vec<Option<i64>>>) -> String {
    let value =
        |it: &Option<i64>| it.map_or("CAST(NULL AS BIGINT)".to_owned(), |it| it.to_string());
    let rows =
        rows.map(|row| format!("({})", row.iter().map(value).collect::<Vec<_>>().join(", ")));
    rows.collect::<Vec<_>>().join(", ")
}

impl Case {
    async fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let types = if rng.bool() { &INTEGERS[..] } else { &CALENDAR[..] };
        let [left_time, right_time] = [(); 2].map(|()| types[rng.usize(..types.len())]);
        // Few keys have many rows each, and so take the sweep. Many keys take the nested loop.
        let (keys, follows) = (if rng.bool() { 2 } else { 30 }, rng.bool());
        let tick = |rng: &mut Rng, time: Time, hours| {
            rng.i64(0..hours) / time.hours_per_tick() * time.hours_per_tick()
        };
        let maybe = |rng: &mut Rng, one_in: u8, value| (rng.u8(..one_in) > 0).then_some(value);
        let right = values((0..rng.i64(1..150)).map(|n| {
            let mut period = || {
                let from = tick(&mut rng, right_time, HOURS);
                let to = from + tick(&mut rng, right_time, HOURS / 2);
                [Some(from), maybe(&mut rng, 3, to)]
            };
            let periods = [period(), period()].concat();
            let (key, value) = (rng.i64(0..keys), rng.i64(0..1000));
            [vec![Some(n), maybe(&mut rng, 10, key), maybe(&mut rng, 10, value)], periods].concat()
        }));
        let left = values((0..rng.i64(1..120)).map(|id| {
            let (key, s) = (rng.i64(0..=keys), tick(&mut rng, left_time, HOURS));
            let a = if follows { s - 24 } else { tick(&mut rng, left_time, HOURS) };
            [Some(id)].into_iter().chain([key, s, a].map(|it| maybe(&mut rng, 12, it))).collect()
        }));

        let config = SessionConfig::new().with_target_partitions(rng.usize(1..4));
        let (ours, oracle) =
            (context_with(config.with_batch_size(rng.usize(5..200))), SessionContext::new());
        for (ctx, suffix) in [(&ours, "_hours"), (&oracle, "")] {
            ctx.sql(&format!(
                "CREATE TABLE l{suffix} AS FROM (VALUES {left}) v(id, k, s, a) SELECT *"
            ))
            .await
            .unwrap();
            ctx.sql(&format!("CREATE TABLE r{suffix} AS FROM (VALUES {right}) v(n, k, v, sf, st, af, at) SELECT *")).await.unwrap();
        }
        let key = KEYS[rng.usize(..KEYS.len())];
        let [s, a] = ["s", "a"].map(|it| left_time.of(it));
        run_all(
            &ours,
            &format!("CREATE VIEW l AS SELECT id, {key} AS k, {s} AS s, {a} AS a FROM l_hours"),
        )
        .await;
        let times =
            ["sf", "st", "af", "at"].map(|it| format!("{} AS {it}", right_time.of(it))).join(", ");
        let typed_right = format!("SELECT n, {key} AS k, v, {times} FROM r_hours ORDER BY n");
        Self { rng, ours, oracle, left_time, typed_right, folder: tempfile::tempdir().unwrap() }
    }

    /// Makes `r` a table of ours: eager or on demand, with or without a key index.
    async fn index(&mut self) {
        let mut options = format!(
            "'bitemporal.system_time' 'sf,st', 'bitemporal.application_time' 'af,at', 'bitemporal.partition_rows' '{}'",
            self.rng.usize(10..200)
        );
        options += if self.rng.u8(..4) > 0 { ", 'bitemporal.key' 'k'" } else { "" };
        let (query, file) = (&self.typed_right, self.folder.path().join("r.parquet"));
        let script = match self.rng.bool() {
            true => format!("CREATE TABLE r OPTIONS ({options}) AS {query}"),
            false => format!(
                "COPY ({query}) TO '{0}' OPTIONS ('format.max_row_group_size' '20');
                 CREATE EXTERNAL TABLE r STORED AS BITEMPORAL LOCATION '{0}' OPTIONS ({options}, 'bitemporal.load' 'on_demand')",
                file.display()
            ),
        };
        run_all(&self.ours, &script).await;
    }

    async fn compare(&self, seed: u64, ours: &str, plain: &str) {
        let mut expected = text_of(&self.oracle.sql(plain).await.unwrap().collect().await.unwrap());
        expected.sort();
        // A table's second join builds its version index.
        for run in 1..=2 {
            let case = format!("seed {seed}, run {run}\n{ours}\n{plain}");
            assert_close(&sorted_rows(&self.ours, ours).await, &expected, &case);
        }
    }
}

const VISIBLE: &str = "sf <= s AND (st IS NULL OR s < st)";

#[tokio::test]
async fn asof_join_gives_what_ordinary_sql_does() {
    for seed in seeds(60) {
        let mut case = Case::new(seed).await;
        let (mut right, mut arguments) = ("r".to_owned(), "r".to_owned());
        match case.rng.u8(..4) {
            0 => {
                arguments = format!(
                    "({}), system_time => 'sf,st', application_time => 'af,at'",
                    case.typed_right
                )
            }
            1 => {
                arguments = format!(
                    "({}), system_time => 'sf', application_time => 'af'",
                    case.typed_right
                );
                right = "(SELECT n, k, v, af, sf, lead(sf) OVER (PARTITION BY k, af ORDER BY sf, n) AS st FROM r) r".to_owned();
            }
            _ => case.index().await,
        }
        for _ in 0..4 {
            let (mut arguments, mut tests) = (arguments.clone(), vec!["true".to_owned()]);
            let mut add = |argument: &str, test: &str| {
                arguments += argument;
                tests.push(test.to_owned());
            };
            // Without the key, a start alone lasts until the next of any key.
            if case.rng.u8(..5) > 0 || right != "r" {
                add(", keys => k", "l.k = r.k");
            }
            match case.rng.u8(..4) {
                0 => add("", "st IS NULL"),
                _ => add(", sys_time => s", VISIBLE),
            }
            if case.rng.u8(..5) > 0 {
                add(", app_time => a", "af <= a");
                if case.rng.bool() {
                    let hours = 12 * case.rng.i64(0..8);
                    add(
                        &format!(", lookback => {}", case.left_time.length(hours)),
                        &format!("af >= a - {hours}"),
                    );
                }
            }
            let joined = format!("l LEFT JOIN {right} ON {}", tests.join(" AND "));
            let few = if case.rng.u8(..4) == 0 { "WHERE id < 5" } else { "" };
            let latest =
                "row_number() OVER (PARTITION BY id ORDER BY af DESC, sf DESC, n DESC) = 1";
            case.compare(
                seed,
                &format!("SELECT id, right_n, right_v FROM asof_join(l, {arguments}) {few}"),
                &format!("SELECT id, n, v FROM {joined} {few} QUALIFY {latest}"),
            )
            .await;
            let aggregates = "count(n) AS c, sum(v) AS t, max(v) AS m, avg(v * 1e0) AS e, count(DISTINCT v % 5) AS d, \
                 last_value(v ORDER BY n) AS z, 1 + count(v) FILTER (WHERE v > 500) AS f";
            case.compare(
                seed,
                &format!("SELECT id, c, t, m, e, d, z, f FROM asof_join(l, {arguments}, aggregates => '{aggregates}') {few}"),
                &format!("SELECT id, {aggregates} FROM {joined} {few} GROUP BY id"),
            )
            .await;
        }
    }
}

#[tokio::test]
async fn a_clause_that_reads_the_left_row_gives_what_ordinary_sql_does() {
    for seed in seeds(60) {
        let mut case = Case::new(seed).await;
        case.index().await;
        for _ in 0..5 {
            let rng = &mut case.rng;
            let system = [
                ("FOR SYSTEM_TIME AS OF l.s", VISIBLE),
                ("FOR SYSTEM_TIME ALL", "(st IS NULL OR sf < st)"),
                ("", "st IS NULL"),
            ];
            let application = [
                ("FOR APPLICATION_TIME AS OF a", "af <= a AND (at IS NULL OR a < at)"),
                ("", "(at IS NULL OR af < at)"),
            ];
            let (system, application) = match rng.usize(..5) {
                0 => (system[0], application[1]),
                choice @ (1 | 2) => (system[choice], application[0]),
                _ => (system[0], application[0]),
            };
            let ons = [
                "l.k = r.k",
                "r.k = l.k AND v > 300",
                "l.k = r.k AND id % 3 > 0",
                "l.k = r.k AND v > 8 * id",
                "n % 7 < id % 3",
            ];
            let (on, how) = (ons[rng.usize(..ons.len())], if rng.bool() { "LEFT" } else { "" });
            let filter = ["true", "id < 5", "v IS NULL OR v > 500"][rng.usize(..3)];
            let select = format!("SELECT id, n, v FROM l {how} JOIN r");
            case.compare(
                seed,
                &format!("{select} {} {} ON {on} WHERE {filter}", system.0, application.0),
                &format!("{select} ON {on} AND {} AND {} WHERE {filter}", system.1, application.1),
            )
            .await;
        }
    }
}

#[tokio::test]
async fn what_is_recorded_after_sys_time_changes_no_result() {
    let mut found = 0;
    for seed in seeds(20) {
        let mut case = Case::new(seed).await;
        case.index().await;
        let cut = 24 * case.rng.i64(2..7);
        let earlier = format!(
            "(SELECT * REPLACE (CASE WHEN st <= {cut} THEN st END AS st) FROM r_hours WHERE sf <= {cut})"
        );
        let script = format!(
            "CREATE TABLE earlier OPTIONS ('bitemporal.system_time' 'sf,st', 'bitemporal.application_time' 'af,at') AS {};
             CREATE VIEW asked AS SELECT * FROM l WHERE id IN (SELECT id FROM l_hours WHERE s <= {cut})",
            case.typed_right.replace("r_hours", &earlier)
        );
        run_all(&case.ours, &script).await;
        for query in [
            "SELECT * FROM asof_join(asked, TABLE, keys => k, sys_time => s, app_time => a)",
            "SELECT * FROM asof_join(asked, TABLE, keys => k, sys_time => s, aggregates => 'count(*), min(at), sum(v)')",
            "SELECT id, v FROM asked JOIN TABLE FOR SYSTEM_TIME AS OF s FOR APPLICATION_TIME AS OF a USING (k)",
        ] {
            let before = sorted_rows(&case.ours, &query.replace("TABLE", "earlier")).await;
            assert_eq!(
                sorted_rows(&case.ours, &query.replace("TABLE", "r")).await,
                before,
                "seed {seed}: {query}"
            );
            found += before.iter().filter(|row| row[row.len() - 1] != "NULL").count();
        }
    }
    assert!(found > 100, "only {found} rows found a partner");
}
