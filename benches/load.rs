//! What loading costs in time and memory.

use std::process::Command;
use std::time::Instant;

use datafusion::prelude::SessionContext;

use crate::Result;
use crate::engines::{Engine, check, orders_builder, write_parquet};
use crate::report::{Figure, Report, median};
use crate::workload::{Shape, Workload};

/// Makes the benchmark a process that only loads, so that its peak memory is the load's.
pub const PEAK_MEMORY_FLAG: &str = "--peak-memory-of";

const PERIODS: &str =
    "'bitemporal.system_time' 'sys_from,sys_to', 'bitemporal.application_time' 'app_from,app_to'";

fn context() -> Result<SessionContext> {
    let ctx = SessionContext::new();
    datafusion_bitemporal::register(&ctx)?;
    Ok(ctx)
}

fn create_ours(path: &str) -> String {
    format!(
        "CREATE EXTERNAL TABLE orders STORED AS BITEMPORAL LOCATION '{path}' OPTIONS ({PERIODS})"
    )
}

/// The median time of five loads, and a summary of the table.
async fn time_load(who: &str, statements: &[String]) -> Result<(Figure, crate::engines::Answer)> {
    let (mut times, mut summary) = (Vec::new(), Vec::new());
    for _ in 0..5 {
        let engine = Engine::DataFusion(context()?);
        let started = Instant::now();
        for statement in statements {
            engine.run(statement).await?;
        }
        times.push(started.elapsed());
        summary = engine
            .run("SELECT count(*), sum(cents), sum(sys_to), max(nation) FROM orders")
            .await?
            .answer;
    }
    Ok((Figure::time(who, median(times)), summary))
}

pub async fn run(rows: usize, report: &mut Report) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("orders.parquet");
    write_parquet(&path, &Workload::usual(rows).batches().collect::<Vec<_>>())?;
    let path = path.display().to_string();

    let (ours, own_summary) = time_load("ours", &[create_ours(&path)]).await?;
    let plain = [
        format!("CREATE EXTERNAL TABLE file STORED AS PARQUET LOCATION '{path}'"),
        "CREATE TABLE orders AS SELECT * FROM file".to_owned(),
    ];
    let (plain, plain_summary) = time_load("`MemTable`", &plain).await?;
    check("the loaded tables", &own_summary, &plain_summary)?;
    report.compare("Load and index from Parquet", &ours, vec![plain]);

    let output = Command::new(std::env::current_exe()?).args([PEAK_MEMORY_FLAG, &path]).output()?;
    if let Some((peak, held)) = String::from_utf8(output.stdout)?.trim().split_once(' ') {
        let megabytes =
            |who: &str, bytes: f64| Figure { who: who.to_owned(), value: bytes / 1e6, unit: "MB" };
        report.compare(
            "Peak memory of that load",
            &megabytes("ours", peak.parse()?),
            vec![megabytes("final size", held.parse()?)],
        );
    }

    let shapes = [
        ("Index size", Shape::Usual, true),
        ("Index size, `history` = `false`", Shape::Usual, false),
        ("Index size, microseconds on both axes", Shape::Timestamps, true),
        ("Index size, half at one instant", Shape::OneInstant, true),
        ("Index size, all open", Shape::AllOpen, true),
        ("Index size, application follows system", Shape::Correlated, true),
    ];
    for (measure, shape, history) in shapes {
        let batches: Vec<_> = Workload { rows, shape }.batches().collect();
        let table = orders_builder(&batches[0]).history(history).build(batches)?;
        let per_row =
            |who: &str, value: f64| Figure { who: who.to_owned(), value, unit: "bytes a row" };
        let period_columns = per_row("the period columns", 4.0 * size_of::<i64>() as f64);
        report.compare(
            measure,
            &per_row("ours", table.index_size() as f64 / rows as f64),
            vec![period_columns],
        );
    }
    Ok(())
}

/// Prints the process's peak resident bytes and the table's bytes. Only Linux tells the first.
pub async fn print_peak_memory(path: &str) -> Result<()> {
    let ctx = context()?;
    ctx.sql(&create_ours(path)).await?;
    let status = std::fs::read_to_string("/proc/self/status")?;
    let peak = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB"))
        .ok_or("no VmHWM")?;
    println!("{} {}", peak.parse::<usize>()? * 1024, ctx.runtime_env().memory_pool.reserved());
    Ok(())
}
