//! What loading costs in time and memory.

use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::{Int64Array, RecordBatch};
use datafusion::prelude::SessionContext;
use datafusion_bitemporal::{BitemporalTable, BitemporalTableBuilder};

use crate::Result;
use crate::engines::{Engine, check, orders_builder, write_parquet};
use crate::report::{Figure, Report, median};
use crate::workload::{Shape, Workload};

/// Makes the benchmark a process that only loads, so that its peak memory is the load's.
pub const PEAK_MEMORY_FLAG: &str = "--peak-memory-of";

pub const PERIODS: &str =
    "'bitemporal.system_time' 'sys_from,sys_to', 'bitemporal.application_time' 'app_from,app_to'";

pub fn context() -> Result<SessionContext> {
    let ctx = SessionContext::new();
    datafusion_bitemporal::register(&ctx)?;
    Ok(ctx)
}

fn create_ours(path: &str) -> String {
    format!(
        "CREATE EXTERNAL TABLE orders STORED AS BITEMPORAL LOCATION '{path}' OPTIONS ({PERIODS})"
    )
}

fn create_plain(format: &str, path: &str) -> [String; 2] {
    [
        format!("CREATE EXTERNAL TABLE file STORED AS {format} LOCATION '{path}'"),
        "CREATE TABLE orders AS SELECT * FROM file".to_owned(),
    ]
}

/// The median time of five loads, and a summary of the table.
async fn time_load(who: &str, statements: &[String]) -> Result<(Figure, crate::engines::Answer)> {
    let (mut times, mut stats) = (Vec::new(), Vec::new());
    for _ in 0..5 {
        let engine = Engine::DataFusion(context()?);
        let started = Instant::now();
        for statement in statements {
            engine.run(statement).await?;
        }
        times.push(started.elapsed());
        stats = engine
            .run("SELECT count(*), sum(cents), sum(sys_to), max(nation) FROM orders")
            .await?
            .answer;
    }
    Ok((Figure::time(who, median(times)), stats))
}

pub async fn run(rows: usize, report: &mut Report) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("orders.parquet");
    write_parquet(&path, &Workload::usual(rows).batches().collect::<Vec<_>>())?;
    let path = path.display().to_string();

    let (ours, own_summary) = time_load("ours", &[create_ours(&path)]).await?;
    let (plain, plain_summary) = time_load("`MemTable`", &create_plain("PARQUET", &path)).await?;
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
            &per_row(
                "ours",
                datafusion_bitemporal::internal::index_size(&table) as f64 / rows as f64,
            ),
            vec![period_columns],
        );
    }
    Ok(())
}

/// A clean CSV against DataFusion's reader, and what deriving ends adds.
pub async fn text(rows: usize, report: &mut Report) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("orders.csv").display().to_string();
    let batches: Vec<_> = Workload::usual(rows).batches().collect();
    let mut writer =
        arrow::csv::Writer::new(std::io::BufWriter::new(std::fs::File::create(&path)?));
    batches.iter().try_for_each(|batch| writer.write(batch))?;
    drop(writer);

    let time_build =
        |builder: BitemporalTableBuilder, batches: &[RecordBatch]| -> Result<Duration> {
            let time = |_| {
                let started = Instant::now();
                builder.clone().build(batches.to_vec()).map(|_table| started.elapsed())
            };
            Ok(median((0..3).map(time).collect::<std::result::Result<_, _>>()?))
        };
    let indexing = Figure::time("indexing", time_build(orders_builder(&batches[0]), &batches)?);
    let (whole, own_summary) = time_load("ours", &[create_ours(&path)]).await?;
    let (plain, plain_summary) = time_load("`MemTable`", &create_plain("CSV", &path)).await?;
    check("the loaded tables", &own_summary, &plain_summary)?;
    report.compare("Load and index from CSV", &whole, vec![plain.clone()]);
    report.compare(
        "The same, less the time to index those rows",
        &Figure { value: whole.value - indexing.value, ..whole },
        vec![plain],
    );

    // Each order has one row at each system time, and so no two rows clash.
    let numbered = batches.iter().map(|batch| {
        let recorded =
            Int64Array::from_iter_values((0..batch.num_rows() as i64).map(|row| row % 4));
        let [order, since] = ["orderkey", "app_from"].map(|name| Arc::clone(&batch[name]));
        RecordBatch::try_from_iter([
            ("orderkey", order),
            ("since", since),
            ("recorded", Arc::new(recorded)),
        ])
    });
    let numbered = numbered.collect::<std::result::Result<Vec<_>, _>>()?;
    let builder = BitemporalTable::builder(numbered[0].schema())
        .system_time_from("recorded")
        .application_time_from("since")
        .key(["orderkey"]);
    let [tenth, all] = [numbered.len() / 10, numbered.len()]
        .map(|batches| time_build(builder.clone(), &numbered[..batches]));
    report.compare(
        "Derive both ends and index, a tenth of the rows",
        &Figure::time("ours", tenth?),
        vec![Figure::time("all rows", all?)],
    );
    Ok(())
}

/// Prints the process's peak resident bytes and the table's bytes. Only Linux tells the first.
pub async fn print_peak_memory(path: &str) -> Result<()> {
    let ctx = context()?;
    ctx.sql(&create_ours(path)).await?;
    println!("{} {}", peak_resident_bytes()?, ctx.runtime_env().memory_pool.reserved());
    Ok(())
}

pub fn peak_resident_bytes() -> Result<usize> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let peak =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB"));
    Ok(peak.ok_or("no VmHWM")?.parse::<usize>()? * 1024)
}
