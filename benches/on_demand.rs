//! Tables on demand: the first answer of a new session, and a table that is larger than memory.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_bitemporal::BitemporalTable;
use datafusion_bitemporal::internal::wait_for_saved_indexes;

use crate::Result;
use crate::engines::{Answer, Engine, Timed, check, duel, orders_builder, write_parquet};
use crate::load::{PERIODS, context, peak_resident_bytes};
use crate::operators::{running_totals, stats};
use crate::peer_sql::{Form, Query};
use crate::report::{Figure, Report, median};
use crate::windows::{COUNT_AND_SUM, basic_queries};
use crate::workload::Workload;

/// Makes the benchmark a process that runs statements under the limit, so that its peak memory is theirs.
pub const LIMITED_FLAG: &str = "--under-limit";
const MEMORY_LIMIT: usize = 1 << 30;
const ROUNDS: usize = 7;

fn quoted(path: &Path) -> String {
    format!("'{}'", path.display().to_string().replace('\'', "''"))
}

fn open(location: &Path, options: &str) -> String {
    let location = quoted(location);
    format!(
        "CREATE EXTERNAL TABLE orders STORED AS BITEMPORAL LOCATION {location} OPTIONS ({options} 'bitemporal.load' 'on_demand')"
    )
}

/// Runs `statements` in a new session, and times them together.
async fn cold(statements: [&str; 2]) -> Result<(Engine, Timed)> {
    let (engine, started) = (Engine::DataFusion(context()?), Instant::now());
    engine.run(statements[0]).await?;
    let answer = engine.run(statements[1]).await?.answer;
    let time = started.elapsed();
    wait_for_saved_indexes().await;
    Ok((engine, Timed { time, answer }))
}

/// `batch` without its price and customer if `width` is 7, or else with more columns of large integers.
fn with_width(batch: &RecordBatch, width: usize, rng: &mut fastrand::Rng) -> Result<RecordBatch> {
    let mut batch = batch.clone();
    while batch.num_columns() > width {
        batch.remove_column(if batch.num_columns() % 2 == 1 { 4 } else { 1 });
    }
    let own = batch
        .schema_ref()
        .fields()
        .iter()
        .map(|it| it.name().clone())
        .zip(batch.columns().to_vec());
    let mut random = |_| rng.i64(0..1 << 32);
    let more = (batch.num_columns()..width).map(|at| {
        (
            format!("extra{at}"),
            Arc::new(Int64Array::from_iter_values((0..batch.num_rows()).map(&mut random)))
                as ArrayRef,
        )
    });
    Ok(RecordBatch::try_from_iter_with_nullable(
        own.chain(more).map(|(name, values)| (name, values, true)),
    )?)
}

pub async fn first_answers(rows: usize, report: &mut Report) -> Result<()> {
    for width in [7, 19] {
        let (folder, rng) = (tempfile::tempdir()?, &mut fastrand::Rng::with_seed(2));
        let (path, indexes) = (folder.path().join("orders.parquet"), folder.path().join("indexes"));
        let batches = Workload::usual(rows).batches().map(|batch| with_width(&batch, width, rng));
        write_parquet(&path, &batches.collect::<Result<Vec<_>>>()?)?;
        let duckdb = Engine::duckdb_over(&path).await?;
        let create =
            open(&path, &format!("{PERIODS}, 'bitemporal.index_location' {},", quoted(&indexes)));
        for (speed, query) in
            [("short", Query::short("sys", rows)), ("long", Query::long("sys", rows, 1000))]
        {
            let sql = query.ours(COUNT_AND_SUM, None);
            let (_, first) = cold([&create, &sql]).await?;
            let (mut own, mut theirs) = (Vec::new(), [Vec::new(), Vec::new()]);
            for _ in 0..ROUNDS {
                let (_, timed) = cold([&create, &sql]).await?;
                check(&sql, &timed.answer, &first.answer)?;
                own.push(timed.time);
                for (peer, (form, times)) in
                    duckdb.iter().cycle().zip(Form::BOTH.into_iter().zip(&mut theirs))
                {
                    let timed = peer.run(&query.sweep(peer, form, "cents")).await?;
                    check(&sql, &first.answer, &timed.answer)?;
                    times.push(timed.time);
                }
            }
            let best = theirs.into_iter().filter(|it| !it.is_empty()).map(median).min();
            let peers = Vec::from_iter(best.map(|time| Figure::time("DuckDB", time)));
            report.compare(
                &format!("Saved index, {width} columns, {speed} slides"),
                &Figure::time("ours", median(own)),
                peers,
            );
        }
        if width == 7 {
            with_no_index_yet(rows, &path, &create, &indexes, report).await?;
        }
    }
    Ok(())
}

async fn with_no_index_yet(
    rows: usize,
    path: &Path,
    create: &str,
    indexes: &Path,
    report: &Report,
) -> Result<()> {
    let sql = Query::long("sys", rows, 1000).ours(COUNT_AND_SUM, None);
    let plain = format!("CREATE EXTERNAL TABLE orders STORED AS PARQUET LOCATION {}", quoted(path));
    let straight = sql.replace(
        "(orders,",
        "(orders, system_time => 'sys_from,sys_to', application_time => 'app_from,app_to',",
    );
    let (mut own, mut theirs) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        std::fs::remove_dir_all(indexes)?;
        let (lazy, file) = (cold([create, &sql]).await?.1, cold([&plain, &straight]).await?.1);
        check(&sql, &lazy.answer, &file.answer)?;
        own.push(lazy.time);
        theirs.push(file.time);
    }
    report.compare(
        "No index yet, long slides",
        &Figure::time("ours", median(own)),
        vec![Figure::time("straight from the file", median(theirs))],
    );

    let eager = cold([&create.replace("on_demand", "eager"), &sql]).await?.0;
    let lazy = cold([&open(path, &format!("{PERIODS},")), &sql]).await?.0;
    for (name, query) in basic_queries(rows) {
        let sql = query.ours(COUNT_AND_SUM, None);
        let [own, theirs] = duel(&lazy, &eager, [&sql, &sql]).await?;
        report.compare(
            &format!("Later queries: {name}"),
            &Figure::time("ours", own),
            vec![Figure::time("eager", theirs)],
        );
    }
    Ok(())
}

/// Stores `rows` rows at `location`. A stored table is made in memory, so this takes 110 bytes for each.
async fn store(rows: usize, location: &Path) -> Result<()> {
    let mut batches = Workload::usual(rows).batches().peekable();
    let builder = orders_builder(batches.peek().ok_or("no rows")?).key(["orderkey"]);
    let table: BitemporalTable = builder.system_versioning(true).build(batches)?;
    drop(table.store(&context()?, &location.display().to_string()).await?);
    Ok(())
}

/// Ten times the usual rows: opening, and queries under a memory limit.
pub async fn large(rows: usize, report: &mut Report) -> Result<()> {
    let (folder, mut times) = (tempfile::tempdir()?, Vec::new());
    let location = |rows: usize| folder.path().join(rows.to_string());
    for rows in [10 * rows, rows] {
        store(rows, &location(rows)).await?;
        let mut own = Vec::new();
        for round in 1..=ROUNDS {
            let key = rows / 4 * round / (ROUNDS + 1);
            let sql = format!(
                "SELECT orderkey, cents FROM orders FOR SYSTEM_TIME AS OF {rows} WHERE orderkey = {key}"
            );
            let (_, timed) = cold([&open(&location(rows), ""), &sql]).await?;
            check(
                &sql,
                &vec![timed.answer.iter().map(|row| row[0].clone()).collect()],
                &vec![vec![key.to_string()]],
            )?;
            own.push(timed.time);
        }
        times.push(median(own));
    }
    report.compare(
        "Open, and look up one key",
        &Figure::time("ours", times[0]),
        vec![Figure::time("a tenth of the rows", times[1])],
    );

    let (rows, location) = (10 * rows, location(10 * rows));
    let Some(duckdb) = Engine::duckdb_over(&location.join("rows/*.parquet")).await? else {
        return Ok(());
    };
    let sweep = |(name, query): (&str, Query)| {
        (
            name.to_owned(),
            query.ours(COUNT_AND_SUM, None),
            query.sweep(&duckdb, Form::GroupingSets, "cents"),
        )
    };
    let mut cases: Vec<_> = basic_queries(rows).into_iter().map(sweep).collect();
    let long = Query::long("sys", rows, 1000);
    cases.push((
        "`window_changes`".to_owned(),
        format!(
            "SELECT step, sum(change), sum(change * cents) FROM window_changes({}) GROUP BY step",
            long.arguments()
        ),
        long.changes(&duckdb),
    ));
    for (name, groups, argument) in
        [("", "", ""), (", 100,000 groups", "customer,", ", group_by => customer")]
    {
        let ours = format!(
            "temporal_aggregate(orders, over => 'system', aggregates => '{COUNT_AND_SUM}'{argument})"
        );
        let sums = |rows: &str| stats("sum(n), sum(total % 1019)", rows);
        cases.push((
            format!("`temporal_aggregate`{name}"),
            sums(&ours),
            sums(&running_totals("sys", groups, "true")),
        ));
    }
    let current = "(SELECT * FROM orders WHERE sys_to IS NULL)";
    let pairs = format!(
        "(SELECT a.app_from AS period_start, a.app_to AS period_end, b.cents AS right_cents FROM {current} a JOIN {current} b USING (orderkey)) q"
    );
    let sums = |rows: &str| stats("sum(right_cents)", rows);
    cases.push((
        "`temporal_join`".to_owned(),
        sums("temporal_join(orders, orders, keys => orderkey)"),
        sums(&pairs),
    ));
    for (name, ours, theirs) in cases {
        let (timed, peak) = under_limit(&format!("{}\n{ours}", open(&location, "")))?;
        let peer = duckdb.run(&theirs).await?;
        check(&ours, &timed.answer, &peer.answer)?;
        let measure = format!("{name}, at a peak of {} MiB", peak >> 20);
        report.compare(
            &measure,
            &Figure::time("ours", timed.time),
            vec![Figure::time("DuckDB, no limit", peer.time)],
        );
    }
    Ok(())
}

/// The last statement's answer and time in a new process, and that process's peak memory.
fn under_limit(statements: &str) -> Result<(Timed, usize)> {
    let output =
        Command::new(std::env::current_exe()?).args([LIMITED_FLAG, statements]).output()?;
    let text = String::from_utf8(output.stdout)?;
    let mut lines = text.lines();
    let failed = || String::from_utf8_lossy(&output.stderr).into_owned();
    let (seconds, peak) = lines.next().and_then(|line| line.split_once(' ')).ok_or_else(failed)?;
    let answer: Answer = lines.map(|line| line.split('\t').map(str::to_owned).collect()).collect();
    Ok((Timed { time: Duration::from_secs_f64(seconds.parse()?), answer }, peak.parse()?))
}

/// Runs the first line, and then the rest as a query. Prints that one's seconds and the peak memory, and then its rows.
pub async fn run_under_limit(statements: &str) -> Result<()> {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(MEMORY_LIMIT, 1.0).build_arc()?;
    let ctx = SessionContext::new_with_config_rt(SessionConfig::new(), runtime);
    datafusion_bitemporal::register(&ctx)?;
    let (engine, (create, query)) =
        (Engine::DataFusion(ctx), statements.split_once('\n').ok_or("no query")?);
    engine.run(create).await?;
    let Timed { time, answer } = engine.run(query).await?;
    println!("{} {}", time.as_secs_f64(), peak_resident_bytes()?);
    answer.iter().for_each(|row| println!("{}", row.join("\t")));
    Ok(())
}
