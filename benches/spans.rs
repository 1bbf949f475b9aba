//! Windows under joins, and windows straight from a file.

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};

use crate::Result;
use crate::contest::Contest;
use crate::engines::{Engine, write_parquet};
use crate::peer_sql::{Form, Query};
use crate::report::Report;
use crate::windows::COUNT_AND_SUM;
use crate::workload::Workload;

/// A table to join to `orders`, which puts each order in one of five regions.
struct Dimension {
    name: &'static str,
    rows: &'static str,
    condition: &'static str,
}

const DIMENSIONS: [Dimension; 2] = [
    Dimension {
        name: "25 rows",
        rows: "SELECT 'nation ' || i AS id, 'region ' || (i % 5) AS region FROM range(25) r(i)",
        condition: "nation = id",
    },
    Dimension {
        name: "a million rows",
        rows: "SELECT i AS id, 'region ' || (i % 5) AS region FROM range(1000000) r(i)",
        condition: "orderkey % 1000000 = id",
    },
];
const MEMORY_LIMIT: usize = 200 << 20;

pub async fn joins(rows: usize, report: &mut Report) -> Result<()> {
    let contest = Contest::new(Workload::usual(rows))?;
    let query = Query::long("sys", rows, 1000);
    for Dimension { name, rows, condition } in DIMENSIONS {
        for engine in contest.peers.iter().chain([&contest.ours]) {
            engine.run(&format!("CREATE OR REPLACE TABLE regions AS {rows}")).await?;
        }
        let join = format!("JOIN regions ON {condition}");
        let ours = format!(
            "SELECT step, region, {COUNT_AND_SUM} FROM window_rows({}) {join} GROUP BY step, region",
            query.arguments()
        );
        let sweep = |peer: &Engine, form| {
            query
                .grouped_sweep(peer, form, "region")
                .replace("FROM orders", &format!("FROM orders {join}"))
        };
        let outcome =
            contest.run(&ours, |peer| Form::BOTH.map(|form| sweep(peer, form)).to_vec()).await?;
        outcome.list(&format!("Joined to {name}, by step and region"), report);
    }

    let later = Query { middle: query.middle + rows as i64 / 50, ..query };
    let ours = format!(
        "SELECT x.step, count(*), sum(y.cents) FROM window_rows({}) x JOIN window_rows({}) y \
         ON x.step = y.step AND x.orderkey = y.orderkey GROUP BY x.step",
        query.arguments(),
        later.arguments()
    );
    let forms =
        |peer: &Engine| Form::BOTH.map(|form| query.joined_sweep(later, peer, form)).to_vec();
    contest.run(&ours, forms).await?.list("Two windows joined on step and order, by step", report);
    Ok(())
}

/// No engine holds the rows: each query reads the file, from the system's cache.
pub async fn cold(rows: usize, report: &mut Report) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("orders.parquet").display().to_string();
    let batches: Vec<_> = Workload::usual(rows).batches().collect();
    write_parquet(path.as_ref(), &batches)?;

    let runtime = RuntimeEnvBuilder::new().with_memory_limit(MEMORY_LIMIT, 1.0).build_arc()?;
    let [ours, stock] =
        [SessionContext::new_with_config_rt(SessionConfig::new(), runtime), SessionContext::new()];
    datafusion_bitemporal::register(&ours)?;
    for ctx in [&ours, &stock] {
        ctx.register_parquet("orders", &path, Default::default()).await?;
    }
    drop(batches);
    let duckdb = Engine::duckdb_over(path.as_ref()).await?;
    let peers = duckdb.into_iter().chain([Engine::DataFusion(stock)]).collect();
    let contest = Contest { ours: Engine::DataFusion(ours), peers };

    let periods =
        "(orders, system_time => 'sys_from,sys_to', application_time => 'app_from,app_to',";
    for (speed, query) in
        [("short", Query::short("sys", rows)), ("long", Query::long("sys", rows, 1000))]
    {
        let ours = query.ours(COUNT_AND_SUM, None).replace("(orders,", periods);
        let forms =
            |peer: &Engine| Form::BOTH.map(|form| query.sweep(peer, form, "cents")).to_vec();
        contest
            .run_in_turns(&ours, forms)
            .await?
            .list(&format!("From Parquet, {speed} slides"), report);
    }
    Ok(())
}
