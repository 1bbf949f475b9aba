//! The benchmarks. docs/performance.md explains them.
//!
//! `cargo bench -- [SUITE..] [--rows N] [--chart FILE]`

mod asof;
mod cluster;
mod contest;
mod dialect;
mod engines;
mod filters;
mod kaufmann;
mod kernels;
mod live;
mod load;
mod on_demand;
mod operators;
mod peer_sql;
mod python;
mod report;
mod scaling;
mod spans;
mod thesis;
mod views;
mod windows;
mod workload;

use std::path::PathBuf;

use report::Report;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

// The command line's allocator, for DataFusion and for us alike.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const USUAL_SUITES: [&str; 27] = [
    "sweeps",
    "joins",
    "aggregates",
    "kernels",
    "kernel_growth",
    "span_joins",
    "cold",
    "on_demand",
    "filters",
    "skew",
    "cores",
    "load",
    "text",
    "thesis",
    "commits",
    "statements",
    "upkeep",
    "views",
    "view_shares",
    "follow",
    "operators",
    "temporal_joins",
    "asof",
    "ranges",
    "kaufmann",
    "cluster",
    "python",
];

#[tokio::main]
async fn main() -> Result<()> {
    let (mut suites, mut rows, mut chart) = (Vec::new(), 10_000_000, None);
    let mut args = std::env::args().skip(1);
    while let Some(arg) = args.next() {
        let mut value = || args.next().ok_or(format!("{arg} needs a value"));
        match arg.as_str() {
            "--bench" => {}
            "--rows" => rows = value()?.parse()?,
            "--chart" => chart = Some(PathBuf::from(value()?)),
            load::PEAK_MEMORY_FLAG => return load::print_peak_memory(&value()?).await,
            on_demand::LIMITED_FLAG => return on_demand::run_under_limit(&value()?).await,
            cluster::WORKER_FLAG => return cluster::serve(&value()?).await,
            _ => suites.push(arg),
        }
    }
    if suites.is_empty() {
        suites.extend(USUAL_SUITES.map(String::from));
    }

    let mut report = Report::default();
    for suite in &suites {
        report.heading(suite);
        match suite.as_str() {
            "sweeps" => windows::sweeps(rows, &mut report).await?,
            "joins" => windows::joins(rows, &mut report).await?,
            "aggregates" => windows::aggregates(rows, &mut report).await?,
            "kernels" => kernels::run(rows, &mut report).await?,
            "kernel_growth" => kernels::growth(rows, &mut report).await?,
            "span_joins" => spans::joins(rows, &mut report).await?,
            "cold" => spans::cold(rows, &mut report).await?,
            "on_demand" => on_demand::first_answers(rows, &mut report).await?,
            "large" => on_demand::large(rows, &mut report).await?,
            "skew" => windows::skew(rows, &mut report).await?,
            "filters" => filters::run(rows, &mut report).await?,
            "cores" => scaling::cores(rows, &mut report).await?,
            "growth" => scaling::growth(rows, &mut report).await?,
            "load" => load::run(rows, &mut report).await?,
            "text" => load::text(rows, &mut report).await?,
            "thesis" => thesis::run(rows, &mut report)?,
            "operators" => operators::aggregates(rows, &mut report).await?,
            "temporal_joins" => operators::joins(rows, &mut report).await?,
            "asof" => asof::run(rows, &mut report).await?,
            "ranges" => operators::ranges(rows, &mut report).await?,
            "kaufmann" => kaufmann::run(rows, &mut report).await?,
            "cluster" => cluster::run(rows, &mut report).await?,
            "python" => python::run(rows, &mut report).await?,
            "commits" => live::commits(rows, &mut report).await?,
            "statements" => live::statements(rows, &mut report).await?,
            "upkeep" => live::upkeep(rows, &mut report).await?,
            "views" => views::few_changes(rows, &mut report).await?,
            "view_shares" => views::many_changes(rows, &mut report).await?,
            "follow" => views::follow(rows, &mut report).await?,
            _ => {
                return Err(format!(
                    "there is no suite {suite}: choose from growth, large, {}",
                    USUAL_SUITES.join(", ")
                )
                .into());
            }
        }
    }
    if let Some(path) = chart {
        std::fs::write(path, report.chart())?;
    }
    Ok(())
}
