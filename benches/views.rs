//! What it costs to keep a materialized view, and a window that follows commits, up to date.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::{Int64Array, RecordBatch};
use datafusion_bitemporal::BitemporalTable;
use fastrand::Rng;
use futures::TryStreamExt;

use crate::Result;
use crate::dialect::Dialect;
use crate::engines::{Engine, check, cores};
use crate::operators::{running_totals, stats};
use crate::report::{Figure, Report, median};
use crate::workload::Workload;

const CHANGED_ROWS: usize = 1000;
const ROWS_PER_CUSTOMER: usize = 100;

struct ViewCase {
    name: &'static str,
    query: &'static str,
    /// DuckDB's query, if that differs.
    peer_query: Option<String>,
    /// Sums up the table `v`.
    summary: String,
}

fn cases() -> Vec<ViewCase> {
    let case = |name, query, sums: &str| ViewCase {
        name,
        query,
        peer_query: None,
        summary: format!("SELECT count(*), {sums} FROM v"),
    };
    vec![
        case(
            "A filter",
            "SELECT orderkey, customer, cents FROM orders WHERE cents > 90000",
            "sum(orderkey * cents % 1009)",
        ),
        case(
            "A join",
            "SELECT orderkey, cents, segment FROM orders JOIN customers USING (customer)",
            "sum(cents * segment)",
        ),
        case(
            "A sum, 100 rows a group",
            "SELECT customer, sum(cents) AS total FROM orders GROUP BY customer",
            "sum(customer * total % 1009)",
        ),
        case(
            "A sum, 25 groups",
            "SELECT nation, sum(cents) AS total FROM orders GROUP BY nation",
            "sum(total % 1009)",
        ),
        case(
            "`max`, 100 rows a group",
            "SELECT customer, max(cents) AS most FROM orders GROUP BY customer",
            "sum(customer * most % 1009)",
        ),
        ViewCase {
            name: "`temporal_aggregate`, 100 rows a group",
            query: "SELECT * FROM temporal_aggregate(orders, group_by => customer, aggregates => 'count(*) AS n, sum(cents) AS total')",
            peer_query: Some(format!(
                "SELECT * FROM {}",
                running_totals("app", "customer,", "true").replacen(
                    "SELECT sum(n)",
                    "SELECT customer, sum(n)",
                    1
                )
            )),
            summary: stats("sum(n), sum(customer * total % 1019)", "v"),
        },
    ]
}

/// The usual rows, but each is a current order of its own, and customers grow with the orders.
fn current_orders(rows: usize) -> Result<Vec<RecordBatch>> {
    let (mut rng, mut next) = (Rng::with_seed(4), 0);
    let mut current = |batch: RecordBatch| {
        let (schema, mut columns, count) = batch.project(&[0, 1, 2, 3, 4, 5, 6])?.into_parts();
        let customers = (0..count).map(|_| rng.usize(..rows / ROWS_PER_CUSTOMER) as i64);
        columns[1] = Arc::new(Int64Array::from_iter_values(customers));
        columns[0] = Arc::new(Int64Array::from_iter_values(next..next + count as i64));
        next += count as i64;
        Ok(RecordBatch::try_new(schema, columns)?)
    };
    Workload::usual(rows).batches().map(&mut current).collect()
}

/// One engine's `orders` and `customers`.
struct Tables {
    engine: Engine,
    rows: usize,
}

impl Tables {
    async fn ours(batches: &[RecordBatch], rows: usize) -> Result<Self> {
        let builder =
            BitemporalTable::builder(batches[0].schema()).application_time("app_from", "app_to");
        let engine =
            Engine::ours(builder.system_versioning(true).build(batches.to_vec())?, cores())?;
        Self::with_customers(engine, rows, "WITH SYSTEM VERSIONING").await
    }

    async fn with_customers(engine: Engine, rows: usize, kind: &str) -> Result<Self> {
        let count = rows / ROWS_PER_CUSTOMER;
        engine.run(&format!("CREATE TABLE customers {kind} AS SELECT n AS customer, n % 5 AS segment FROM range({count}) r(n)")).await?;
        Ok(Self { engine, rows })
    }

    /// Corrects so many `rows` from all over the table, and others in each `round`.
    async fn change(&self, rows: usize, round: usize) -> Result<()> {
        let stride = self.rows / rows;
        let sql = format!(
            "UPDATE orders SET cents = cents + 1 WHERE orderkey % {stride} = {}",
            round % stride
        );
        self.engine.run(&sql).await.map(drop)
    }

    async fn create(&self, name: &str, case: &ViewCase) -> Result<()> {
        self.engine
            .run(&format!("CREATE OR REPLACE MATERIALIZED VIEW {name} AS {}", case.query))
            .await
            .map(drop)
    }

    async fn refresh(&self, name: &str) -> Result<Duration> {
        Ok(self.engine.run(&format!("REFRESH MATERIALIZED VIEW {name}")).await?.time)
    }
}

/// A refresh after 1,000 changed rows, beside DuckDB making the result afresh and beside a smaller table.
pub async fn few_changes(rows: usize, report: &mut Report) -> Result<()> {
    /// In these a view scans, and then builds its indexes.
    const EARLY_ROUNDS: usize = 7;
    const ROUNDS: usize = EARLY_ROUNDS + 21;
    let batches = current_orders(rows)?;
    let ours = [
        Tables::ours(&batches, rows).await?,
        Tables::ours(&current_orders(rows / 10)?, rows / 10).await?,
    ];
    let mut peer = None;
    if let Some(duckdb) = Engine::python(Dialect::DuckDb, &batches)? {
        peer = Some(Tables::with_customers(duckdb, rows, "").await?);
    }
    for (number, case) in cases().iter().enumerate() {
        let mut times = [Vec::new(), Vec::new()];
        for tables in &ours {
            tables.create("v", case).await?;
        }
        for round in number * ROUNDS..(number + 1) * ROUNDS {
            for (tables, times) in ours.iter().zip(&mut times) {
                tables.change(CHANGED_ROWS, round).await?;
                times.push(tables.refresh("v").await?);
            }
            if let Some(peer) = &peer {
                peer.change(CHANGED_ROWS, round).await?;
            }
        }
        let early =
            [times[0][0], times[0][..EARLY_ROUNDS].iter().copied().max().unwrap_or_default()];
        let [large, small] = times.map(|times| median(times[EARLY_ROUNDS..].to_vec()));
        let own = Figure::time("", large);
        if let Some(Tables { engine: duckdb, .. }) = &peer {
            let query = case.peer_query.as_deref().unwrap_or(case.query);
            let afresh = duckdb.measure(&format!("CREATE OR REPLACE TABLE v AS {query}")).await?;
            let answers =
                [ours[0].engine.run(&case.summary).await?, duckdb.run(&case.summary).await?];
            check(case.query, &answers[0].answer, &answers[1].answer)?;
            let afresh = || vec![Figure::time("DuckDB", afresh.time)];
            report.compare(case.name, &own, afresh());
            for (which, time) in ["first", "slowest early"].into_iter().zip(early) {
                report.compare(
                    &format!("{}: the {which} refresh", case.name),
                    &Figure::time("", time),
                    afresh(),
                );
            }
        }
        report.compare(
            &format!("{}: growth", case.name),
            &own,
            vec![Figure::time("a tenth of the rows", small)],
        );
    }
    Ok(())
}

/// A refresh after more and more changes, beside a recomputation of the same view.
pub async fn many_changes(rows: usize, report: &mut Report) -> Result<()> {
    const LEAST_RUNS: usize = 3;
    const MOST_RUNS: usize = 9;
    let batches = current_orders(rows)?;
    for case in cases() {
        let mut round = 0;
        for one_in in [1000, 300, 70, 33, 16, 4] {
            // The history of earlier shares would fill the memory.
            let tables = Tables::ours(&batches, rows).await?;
            tables.create("v", &case).await?;
            tables.create("w", &case).await?;
            let mut times = [Vec::new(), Vec::new()];
            let is_quick =
                |times: &[Duration]| times.iter().sum::<Duration>() < Duration::from_secs(2);
            while times[1].len() < if is_quick(&times[1]) { MOST_RUNS } else { LEAST_RUNS } {
                round += 1;
                tables.change(rows / one_in, round).await?;
                // The first reader indexes what the change left.
                tables.engine.run("SELECT count(*) FROM temporal_changes(orders)").await?;
                for at in [round % 2, 1 - round % 2] {
                    tables
                        .engine
                        .run(&format!("SET bitemporal.incremental_refresh = {}", at == 0))
                        .await?;
                    times[at].push(tables.refresh(["v", "w"][at]).await?);
                }
            }
            let [chosen, whole] = times.map(median);
            let measure = format!("{}: one row in {one_in}", case.name);
            report.compare(
                &measure,
                &Figure::time("", chosen),
                vec![Figure::time("recomputed", whole)],
            );
            let summaries = [case.summary.clone(), case.summary.replace("FROM v", "FROM w")];
            let answers =
                [tables.engine.run(&summaries[0]).await?, tables.engine.run(&summaries[1]).await?];
            check(case.query, &answers[0].answer, &answers[1].answer)?;
        }
    }
    Ok(())
}

/// A follower's step after 1,000 changed rows, beside reading its window afresh.
pub async fn follow(rows: usize, report: &mut Report) -> Result<()> {
    let tables = Tables::ours(&current_orders(rows)?, rows).await?;
    let Engine::DataFusion(ctx) = &tables.engine else { return Ok(()) };
    let mut round = 0;
    for (measure, columns, call) in [
        ("`sum`", "total", "window_aggregate(orders, aggregates => 'sum(cents) AS total'"),
        (
            "25 groups: `sum`, `avg` and `max`",
            "nation, a, b, c",
            "window_aggregate(orders, group_by => nation, aggregates => 'sum(cents) AS a, avg(price) AS b, max(cents) AS c'",
        ),
        (
            "The rows of one customer",
            "orderkey, cents",
            "window_rows(orders, filter => customer = 7",
        ),
    ] {
        let query = |more: &str| format!("SELECT {columns} FROM {call}{more})");
        let mut steps = ctx.sql(&query(", follow => true")).await?.execute_stream().await?;
        let (mut times, mut last) = (Vec::new(), steps.try_next().await?);
        for _ in 0..21 {
            round += 1;
            tables.change(CHANGED_ROWS, round).await?;
            let started = Instant::now();
            last = steps.try_next().await?;
            times.push(started.elapsed());
        }
        ctx.deregister_table("step")?;
        ctx.register_batch("step", last.ok_or("a follower has stopped")?)?;
        let afresh = tables.engine.measure(&query("")).await?;
        check(measure, &tables.engine.run("SELECT * FROM step").await?.answer, &afresh.answer)?;
        report.compare(
            measure,
            &Figure::time("", median(times)),
            vec![Figure::time("afresh", afresh.time)],
        );
    }
    Ok(())
}
