//! As-of joins: look-ups by key, each at times of its own.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use fastrand::Rng;

use crate::Result;
use crate::contest::{Contest, Outcome};
use crate::dialect::Dialect;
use crate::engines::{Engine, check, cores, orders_builder};
use crate::report::{Figure, Report};
use crate::workload::Workload;

/// How long each figure of a series holds.
const STEP: usize = 1000;

/// Series of figures, in order of application time. Each is recorded a little late.
#[derive(Clone, Copy)]
struct Series {
    rows: usize,
    versions: usize,
    /// Whether each figure is corrected once, which takes a second row.
    is_corrected: bool,
}

impl Series {
    fn keys(self) -> usize {
        self.rows / self.versions
    }

    fn figures(self) -> usize {
        self.versions / (1 + usize::from(self.is_corrected))
    }

    fn batches(self) -> Result<Vec<RecordBatch>> {
        let (mut rng, mut all) = (Rng::with_seed(4), Vec::with_capacity(self.rows));
        let mut keys: Vec<_> = (0..self.keys() as i64).collect();
        rng.shuffle(&mut keys);
        for figure in 0..self.figures() {
            for (place, &key) in keys.iter().enumerate() {
                let from = (figure * STEP + place * STEP / keys.len()) as i64;
                let recorded = from + rng.i64(0..3 * STEP as i64);
                let corrected = self.is_corrected.then(|| recorded + rng.i64(1..20 * STEP as i64));
                let system =
                    [(recorded, corrected)].into_iter().chain(corrected.map(|it| (it, None)));
                all.extend(system.map(|(sys_from, sys_to)| {
                    let given = [key, rng.i64(100..100_000), from, from + STEP as i64, sys_from];
                    (given, sys_to)
                }));
            }
        }
        let batch = |rows: &[([i64; 5], Option<i64>)]| {
            let names =
                ["orderkey", "cents", "app_from", "app_to", "sys_from"].into_iter().enumerate();
            let given = names.map(|(at, name)| {
                (
                    name,
                    Arc::new(Int64Array::from_iter_values(rows.iter().map(|it| it.0[at])))
                        as ArrayRef,
                    false,
                )
            });
            let ends = Arc::new(rows.iter().map(|it| it.1).collect::<Int64Array>()) as ArrayRef;
            RecordBatch::try_from_iter_with_nullable(given.chain([("sys_to", ends, true)]))
        };
        Ok(all.chunks(8192).map(batch).collect::<std::result::Result<_, _>>()?)
    }

    /// Look-ups in order of time, as trades are. Each asks `lag` ticks after its application time.
    fn lookups(self, count: usize, lag: &str) -> String {
        let (ticks, keys) = (self.figures() * STEP, self.keys());
        format!(
            "SELECT id, k, a, a + {lag} AS s FROM (SELECT id, id * 7919 % {keys} AS k, \
             CAST(floor(id * {ticks} / {count}e0) AS BIGINT) AS a FROM range({count}) r(id)) q ORDER BY id"
        )
    }
}

fn keyed(batches: Vec<RecordBatch>) -> Result<Engine> {
    Engine::ours(orders_builder(&batches[0]).key(["orderkey"]).build(batches)?, cores())
}

fn keyed_contest(batches: Vec<RecordBatch>) -> Result<Contest> {
    let peers =
        [Engine::stock(&batches)?].into_iter().chain(Engine::python(Dialect::DuckDb, &batches)?);
    Ok(Contest { peers: peers.collect(), ours: keyed(batches)? })
}

async fn with_lookups<'a>(
    engines: impl IntoIterator<Item = &'a Engine>,
    query: &str,
) -> Result<()> {
    for engine in engines {
        engine.run(&format!("CREATE OR REPLACE TABLE lookups AS {query}")).await?;
    }
    Ok(())
}

const CLAUSE: &str = "`FOR .. AS OF`";
const FUNCTION: &str = "`asof_join`";
const COVERING: &str = "SELECT count(*), count(cents), sum(cents) FROM lookups l \
    LEFT JOIN orders FOR SYSTEM_TIME AS OF l.s FOR APPLICATION_TIME AS OF l.a o ON o.orderkey = l.k";
const LATEST: &str = "SELECT count(right_cents), sum(right_cents) \
    FROM asof_join(lookups, orders, keys => 'k = orderkey', sys_time => s, app_time => a)";
const KNOWN: &str =
    "o.orderkey = l.k AND sys_from <= s AND coalesce(sys_to, 1000000000000) > s AND app_from <= a";

fn covering(right: &str, test: &str) -> String {
    format!(
        "SELECT count(*), count(cents), sum(cents) FROM lookups l \
         LEFT JOIN {right} o ON {test} {KNOWN} AND coalesce(app_to, 1000000000000) > a"
    )
}

/// The start and the value fit in one integer.
fn latest() -> String {
    format!(
        "SELECT count(*), sum(most % 131072) FROM (SELECT max(app_from * 131072 + cents) AS most \
         FROM lookups l JOIN orders o ON {KNOWN} GROUP BY id) q"
    )
}

/// Gives our warm figure beside the peers', and beside our first two runs, one of which may build an index.
async fn with_first_runs(
    contest: &Contest,
    measure: &str,
    ours: &str,
    forms: impl Fn(&Engine) -> Vec<String>,
    report: &Report,
) -> Result<Figure> {
    let mut runs = Vec::new();
    for run in ["first", "second"] {
        runs.push(Figure::time(format!("the {run} run"), contest.ours.run(ours).await?.time));
    }
    let Outcome { ours, peers } = contest.run(ours, forms).await?;
    report.compare(measure, &ours, peers);
    report.compare("The same", &ours, runs);
    Ok(ours)
}

async fn few_versions(rows: usize, report: &Report) -> Result<()> {
    let contest = keyed_contest(Workload::usual(rows).batches().collect())?;
    // The few come first, so that they find no version index.
    for (name, count) in [("1,000", 1000), ("2 million", rows / 5)] {
        let lookups = format!(
            "SELECT id, id * 7919 % {} AS k, id * 15485863 % {rows} AS s, id * 32452843 % {rows} AS a FROM range({count}) r(id)",
            rows / 4
        );
        with_lookups(contest.peers.iter().chain([&contest.ours]), &lookups).await?;
        for (join, ours, theirs) in
            [(CLAUSE, COVERING, covering("orders", "")), (FUNCTION, LATEST, latest())]
        {
            let measure = format!("{join}, {name} look-ups, 4 versions a key");
            with_first_runs(&contest, &measure, ours, |_| vec![theirs.clone()], report).await?;
        }
    }
    Ok(())
}

async fn many_versions(rows: usize, report: &Report) -> Result<()> {
    let series = Series { rows, versions: 1000, is_corrected: true };
    let lag = format!("id * 15485863 % {}", 10 * STEP);
    let mut contest = keyed_contest(series.batches()?)?;
    with_lookups(contest.peers.iter().chain([&contest.ours]), &series.lookups(rows / 5, &lag))
        .await?;
    // An expert cuts application time into bins, and joins on the bin too.
    let forms = |peer: &Engine| {
        let (divide, width) = (peer.dialect().div(), 8 * STEP);
        let bins = format!(
            "(SELECT *, unnest(range(app_from {divide} {width}, (app_to - 1) {divide} {width} + 1)) AS bin FROM orders)"
        );
        let binned = covering(&bins, &format!("bin = a {divide} {width} AND"));
        // DataFusion's plain join takes minutes.
        let plain = (peer.dialect() == Dialect::DuckDb).then(|| covering("orders", ""));
        plain.into_iter().chain([binned]).collect()
    };
    let measure = |join: &str| format!("{join}, 2 million look-ups, 1,000 versions a key");
    let clause = with_first_runs(&contest, &measure(CLAUSE), COVERING, forms, report).await?;
    // The latest known figure may be in any bin.
    if contest.peers.len() > 1 {
        contest.peers.retain(|peer| peer.dialect() == Dialect::DuckDb);
    }
    let function =
        with_first_runs(&contest, &measure(FUNCTION), LATEST, |_| vec![latest()], report).await?;

    let tenth = Series { rows: rows / 10, versions: 100, ..series };
    let ours = keyed(tenth.batches()?)?;
    with_lookups([&ours], &tenth.lookups(rows / 50, &lag)).await?;
    for (join, sql, large) in [(CLAUSE, COVERING, clause), (FUNCTION, LATEST, function)] {
        let first = Figure::time("its first run", ours.run(sql).await?.time);
        let small =
            Figure::time("a tenth of the versions and look-ups", ours.measure(sql).await?.time);
        report.compare(&measure(join), &large, vec![small, first]);
    }
    Ok(())
}

async fn one_axis(rows: usize, report: &Report) -> Result<()> {
    let series = Series { rows, versions: 10_000, is_corrected: false };
    let (batches, lookups) = (series.batches()?, series.lookups(rows / 5, "0"));
    let mut peers = Vec::new();
    for dialect in [Dialect::DuckDb, Dialect::Polars] {
        peers.extend(Engine::python(dialect, &batches)?);
    }
    let contest = Contest { peers, ours: keyed(batches)? };
    with_lookups(contest.peers.iter().chain([&contest.ours]), &lookups).await?;
    let call = "asof_join(lookups, orders, keys => 'k = orderkey', app_time => a";
    if !contest.peers.is_empty() {
        let form = |peer: &Engine| match peer.dialect() {
            Dialect::Polars => "join_asof",
            _ => {
                "SELECT count(cents), sum(cents) FROM lookups l ASOF JOIN orders o ON orderkey = k AND app_from <= a"
            }
        };
        let ours = format!("SELECT count(right_cents), sum(right_cents) FROM {call})");
        let forms = |peer: &Engine| vec![form(peer).to_owned()];
        with_first_runs(&contest, "`asof_join` on one axis", &ours, forms, report).await?;
    }

    let mut times = Vec::new();
    for back in [1000, 10] {
        let lookback = back * STEP - 1;
        let call = format!(
            "{call}, lookback => {lookback}, aggregates => 'count(*) AS n, sum(cents) AS total')"
        );
        let sample = "FILTER (WHERE id % 9973 = 0)";
        let timed = contest
            .ours
            .measure(&format!("SELECT sum(n) {sample}, sum(total) {sample} FROM {call}"))
            .await?;
        let plain = format!(
            "SELECT count(*), sum(cents) FROM lookups JOIN orders ON orderkey = k \
             AND app_from BETWEEN a - {lookback} AND a WHERE id % 9973 = 0"
        );
        check(
            &plain,
            &timed.answer,
            &contest.peers.first().unwrap_or(&contest.ours).run(&plain).await?.answer,
        )?;
        times.push(timed.time);
    }
    let short = vec![Figure::time("over 10 rows", times[1])];
    report.compare("Aggregates over a look-back of 1,000 rows", &Figure::time("", times[0]), short);
    Ok(())
}

/// Loads a change log whose events come in no order. Each key has ten, and the last deletes every other key.
async fn change_log(rows: usize, report: &Report) -> Result<()> {
    let mut figures = Vec::new();
    for (who, keys) in [("", rows / 10), ("a tenth of the events", rows / 100)] {
        let engine = keyed(Workload::usual(1000).batches().collect())?;
        let events = 10 * keys;
        engine.run(&format!(
            "CREATE TABLE events AS SELECT n % {keys} AS id, n AS logged, n / {keys} AS v,
               CASE WHEN n < {keys} THEN 'c' WHEN n >= 9 * {keys} AND n % {keys} % 2 = 0 THEN 'd' ELSE 'u' END AS op
             FROM (SELECT i * 15485863 % {events} AS n FROM range({events}) r(i)) q"
        )).await?;
        let load = "CREATE OR REPLACE TABLE history OPTIONS ('bitemporal.system_time' 'logged', \
            'bitemporal.key' 'id', 'bitemporal.operation' 'op') AS SELECT * FROM events";
        figures.push(Figure::time(who, engine.measure(load).await?.time));
        let current =
            engine.run("SELECT count(*), sum(v) FROM history WHERE logged_end IS NULL").await?;
        check(
            load,
            &current.answer,
            &vec![vec![(keys / 2).to_string(), (keys / 2 * 9).to_string()]],
        )?;
    }
    report.compare("Loading a change log", &figures.remove(0), figures);
    Ok(())
}

pub async fn run(rows: usize, report: &mut Report) -> Result<()> {
    few_versions(rows, report).await?;
    many_versions(rows, report).await?;
    one_axis(rows, report).await?;
    change_log(rows, report).await
}
