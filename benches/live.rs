//! What commits cost, and what they leave behind.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::prelude::SessionContext;
use datafusion_bitemporal::{BitemporalTable, BitemporalTableBuilder};
use datafusion_bitemporal_index::{OPEN, PerAxis, Period};
use fastrand::Rng;

use crate::Result;
use crate::engines::{Engine, cores, duel, orders_builder};
use crate::report::{Figure, Report, median};
use crate::thesis::{Commit, in_commits};
use crate::workload::Workload;

const COMMIT_ROWS: usize = 1000;
const SMALL_COMMITS: usize = 10_000;

/// A versioned table of orders, and the ID of each order's current row.
struct Orders {
    table: BitemporalTable,
    engine: Engine,
    current: Vec<u64>,
    template: RecordBatch,
    rng: Rng,
    _folder: tempfile::TempDir,
}

impl Orders {
    async fn new(rows: usize, is_stored: bool) -> Result<Self> {
        let (batches, folder): (Vec<_>, _) =
            (Workload::usual(rows).batches().collect(), tempfile::tempdir()?);
        let mut template = batches[0].slice(0, COMMIT_ROWS);
        for column in ["sys_from", "sys_to"] {
            template.remove_column(template.schema().index_of(column)?);
        }
        let builder = orders_builder(&batches[0]).key(["orderkey"]).without_overlaps(true);
        let mut table = builder.system_versioning(true).build(batches)?;
        if is_stored {
            table = table.store(&SessionContext::new(), &folder.path().to_string_lossy()).await?;
        }
        let (engine, current) =
            (Engine::ours(table.clone(), cores())?, (3..rows as u64).step_by(4).collect());
        Ok(Self { table, engine, current, template, rng: Rng::with_seed(2), _folder: folder })
    }

    /// Replaces the current rows of random orders, from all over the table.
    async fn commit(&mut self) -> Result<Duration> {
        let stride = self.current.len() / COMMIT_ROWS;
        let orders: Vec<_> =
            (0..COMMIT_ROWS).map(|at| at * stride + self.rng.usize(..stride)).collect();
        let mut columns = self.template.columns().to_vec();
        columns[0] =
            Arc::new(Int64Array::from_iter_values(orders.iter().map(|&order| order as i64)));
        let batch = RecordBatch::try_new(self.template.schema(), columns)?;

        let started = Instant::now();
        let mut transaction = self.table.begin().await?;
        transaction.close(orders.iter().map(|&order| self.current[order]))?;
        let ids = transaction.insert(&batch)?;
        transaction.commit().await?;
        let time = started.elapsed();
        orders.into_iter().zip(ids).for_each(|(order, id)| self.current[order] = id);
        Ok(time)
    }

    async fn update(&mut self) -> Result<Duration> {
        let order = self.rng.usize(..self.current.len());
        self.write(&format!("UPDATE orders SET cents = cents + 1 WHERE orderkey = {order}"), 1)
            .await
    }

    /// Corrects random orders from all over the table.
    async fn merge(&mut self) -> Result<Duration> {
        let stride = self.current.len() / COMMIT_ROWS;
        let first = self.rng.usize(..stride);
        let sql = format!(
            "MERGE INTO orders USING (SELECT {first} + n * {stride} AS k FROM range({COMMIT_ROWS}) r(n)) s ON orderkey = k \
             WHEN MATCHED THEN UPDATE SET cents = cents + 1 \
             WHEN NOT MATCHED THEN INSERT (orderkey, cents, app_from) VALUES (k, 0, 0)"
        );
        self.write(&sql, COMMIT_ROWS).await
    }

    async fn erase(&mut self) -> Result<Duration> {
        self.current.pop();
        let rows = format!("orders WHERE orderkey = {}", self.current.len());
        let versions = format!(
            "SELECT count(*) FROM {}",
            rows.replace("orders", "orders FOR SYSTEM_TIME ALL")
        );
        let versions = self.engine.run(&versions).await?.answer[0][0].parse()?;
        self.write(&format!("ERASE FROM {rows}"), versions).await
    }

    /// Runs a statement that must change so many `rows`.
    async fn write(&self, sql: &str, rows: usize) -> Result<Duration> {
        let timed = self.engine.run(sql).await?;
        match timed.answer == [[rows.to_string()]] {
            true => Ok(timed.time),
            false => Err(format!("{sql} changed {:?} rows", timed.answer).into()),
        }
    }
}

/// What a statement costs on a table, beside one with a tenth of the rows.
pub async fn statements(rows: usize, report: &mut Report) -> Result<()> {
    const ROUNDS: usize = 41;
    const MEASURES: [&str; 5] = [
        "`MERGE` of 1,000 rows by key",
        "`ADD COLUMN`",
        "`RENAME COLUMN`",
        "`DROP COLUMN`",
        "`ERASE` of one key",
    ];
    for (place, is_stored) in [("in memory", false), ("stored", true)] {
        let mut tables =
            [Orders::new(rows, is_stored).await?, Orders::new(rows / 10, is_stored).await?];
        let mut times = [(); 2].map(|()| MEASURES.map(|_| Vec::new()));
        for round in 0..ROUNDS {
            for (table, times) in tables.iter_mut().zip(&mut times) {
                times[0].push(table.merge().await?);
                let changes = [
                    "ADD COLUMN fee BIGINT DEFAULT 5",
                    "RENAME COLUMN fee TO toll",
                    "DROP COLUMN toll",
                ];
                for (change, times) in changes.into_iter().zip(&mut times[1..]) {
                    times.push(
                        table.engine.run(&format!("ALTER TABLE orders {change}")).await?.time,
                    );
                }
                // It copies whole partitions, so a few runs must do.
                if round + 3 >= ROUNDS {
                    times[4].push(table.erase().await?);
                }
            }
        }
        let [large, small] = times.map(|times| times.map(median));
        for ((measure, large), small) in MEASURES.into_iter().zip(large).zip(small) {
            let others = vec![Figure::time("a tenth of the rows", small)];
            report.compare(&format!("{measure}, {place}"), &Figure::time("", large), others);
        }
    }
    Ok(())
}

/// The mean has the merges and compactions in it, which the median passes over.
pub async fn commits(rows: usize, report: &mut Report) -> Result<()> {
    for (place, is_stored) in [("in memory", false), ("stored", true)] {
        let mut tables =
            [Orders::new(rows, is_stored).await?, Orders::new(rows / 10, is_stored).await?];
        for (write, is_update) in
            [("A commit of 1,000 corrections", false), ("`UPDATE` by key", true)]
        {
            let mut times = [Vec::new(), Vec::new()];
            for _ in 0..500 {
                for (table, times) in tables.iter_mut().zip(&mut times) {
                    times.push(if is_update {
                        table.update().await?
                    } else {
                        table.commit().await?
                    });
                }
            }
            let means =
                times.each_ref().map(|times| times.iter().sum::<Duration>() / times.len() as u32);
            for (kind, [large, small]) in [("median", times.map(median)), ("mean", means)] {
                let others = vec![Figure::time("a tenth of the rows", small)];
                report.compare(
                    &format!("{write}, {place}: {kind}"),
                    &Figure::time("", large),
                    others,
                );
            }
        }
    }
    Ok(())
}

fn table_of(rows: &[PerAxis<Period>], with_system_time: bool) -> Result<RecordBatch> {
    let column = |name, value: fn(&PerAxis<Period>) -> i64| {
        let values = rows.iter().map(|row| Some(value(row)).filter(|&time| time != OPEN));
        (name, Arc::new(values.collect::<Int64Array>()) as ArrayRef, true)
    };
    let mut columns = vec![
        column("cents", |row| row.application.from % 1000),
        column("app_from", |row| row.application.from),
        column("app_to", |row| row.application.to),
    ];
    if with_system_time {
        columns.extend([
            column("sys_from", |row| row.system.from),
            column("sys_to", |row| row.system.to),
        ]);
    }
    Ok(RecordBatch::try_from_iter_with_nullable(columns)?)
}

fn versioned(first: &RecordBatch) -> BitemporalTableBuilder {
    orders_builder(first).system_versioning(true)
}

async fn replay(
    table: &BitemporalTable,
    commits: &[Commit],
    batches: &[RecordBatch],
) -> Result<Duration> {
    let started = Instant::now();
    for (commit, batch) in commits.iter().zip(batches) {
        let mut transaction = table.begin().await?;
        transaction.insert(batch)?;
        transaction.close(commit.closes.iter().copied())?;
        transaction.commit().await?;
    }
    Ok(started.elapsed())
}

/// The thesis's history as small commits, beside the same rows loaded at once.
pub async fn upkeep(rows: usize, report: &mut Report) -> Result<()> {
    let history = in_commits(rows, SMALL_COMMITS);
    let batches =
        history.commits.iter().map(|commit| table_of(&history.rows[commit.inserts.clone()], false));
    let batches = batches.collect::<Result<Vec<_>>>()?;
    let ctx = SessionContext::new();
    let whole = table_of(&history.rows, true)?;
    let empty = || versioned(&whole).build([]);

    let table = empty()?;
    let commits = replay(&table, &history.commits, &batches).await?;
    // Commits leave small pieces for their first reader to index, and this query reads them all.
    let everything = format!(
        "SELECT count FROM window_aggregate(orders, sys_start => 1, sys_slide => {}, slides => 10)",
        SMALL_COMMITS / 10 + 1
    );
    let first_query = Engine::ours(table, cores())?.run(&everything).await?.time;
    let ours = Figure::time("", commits + first_query);
    let rival = Figure::time("Timeline Index", history.timeline_upkeep);
    report.compare("Maintenance through 10,000 commits", &ours, vec![rival]);

    let folders = [tempfile::tempdir()?, tempfile::tempdir()?];
    let [written_at, loaded_at] = folders.each_ref().map(|folder| folder.path().to_string_lossy());
    let written = empty()?.store(&ctx, &written_at).await?;
    replay(&written, &history.commits, &batches).await?;
    let loaded = versioned(&whole).build([whole])?.store(&ctx, &loaded_at).await?;

    let engines = [Engine::ours(written, cores())?, Engine::ours(loaded, cores())?];
    let (now, then) = (SMALL_COMMITS / 2, rows / 2);
    let window = |path: String| {
        format!(
            "SELECT * FROM window_aggregate(orders, {path}, slides => 1000, aggregates => 'count(*), sum(cents)')"
        )
    };
    let queries = [
        (
            "Short system slides",
            window(format!("sys_start => {now}, sys_slide => 1, app_start => {then}")),
        ),
        (
            "Long system slides",
            window(format!(
                "sys_start => 1, sys_slide => {}, app_start => {then}",
                SMALL_COMMITS / 1000
            )),
        ),
        ("Short application slides, now", window(format!("app_start => {then}, app_slide => 1"))),
        (
            "Long application slides, now",
            window(format!("app_start => 0, app_slide => {}", rows / 1000)),
        ),
        (
            "A time slice",
            format!(
                "SELECT count(*), sum(cents) FROM orders WHERE app_from <= {then} AND app_to > {then}"
            ),
        ),
        ("The current rows", "SELECT count(*), sum(cents) FROM orders".to_owned()),
    ];
    for (name, sql) in &queries {
        let [written, loaded] = duel(&engines[0], &engines[1], [sql, sql]).await?;
        report.compare(
            name,
            &Figure::time("", written),
            vec![Figure::time("loaded at once", loaded)],
        );
    }
    drop(engines);

    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..5 {
        for (location, times) in [&written_at, &loaded_at].into_iter().zip(&mut times) {
            let started = Instant::now();
            let _table = BitemporalTable::open(&ctx, location).await?;
            times.push(started.elapsed());
        }
    }
    let [written, loaded] = times.map(median);
    report.compare(
        "Reopening",
        &Figure::time("", written),
        vec![Figure::time("loaded at once", loaded)],
    );
    Ok(())
}
