//! The engines, each holding `orders` in memory.

use std::cell::RefCell;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use arrow::util::display::array_value_to_string;
use datafusion::datasource::MemTable;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_bitemporal::{BitemporalTable, BitemporalTableBuilder, TemporalSql};

use crate::Result;
use crate::dialect::Dialect;
use crate::report::median;
use crate::workload::Workload;

/// A query's result as text, with NULL as nothing.
pub type Answer = Vec<Vec<String>>;

pub struct Timed {
    pub time: Duration,
    pub answer: Answer,
}

pub enum Engine {
    DataFusion(SessionContext),
    Python(Dialect, RefCell<PeerProcess>),
}

pub fn cores() -> usize {
    SessionConfig::new().target_partitions()
}

pub fn orders_builder(first: &RecordBatch) -> BitemporalTableBuilder {
    BitemporalTable::builder(first.schema())
        .system_time("sys_from", "sys_to")
        .application_time("app_from", "app_to")
}

pub fn write_parquet(path: &Path, batches: &[RecordBatch]) -> Result<()> {
    let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
    let mut writer =
        ArrowWriter::try_new(std::fs::File::create(path)?, batches[0].schema(), Some(properties))?;
    batches.iter().try_for_each(|batch| writer.write(batch))?;
    writer.close()?;
    Ok(())
}

impl Engine {
    pub fn ours(table: BitemporalTable, cores: usize) -> Result<Self> {
        let ctx =
            SessionContext::new_with_config(SessionConfig::new().with_target_partitions(cores));
        datafusion_bitemporal::register(&ctx)?;
        ctx.register_table("orders", Arc::new(table))?;
        Ok(Self::DataFusion(ctx))
    }

    /// DataFusion with none of our code, and a `MemTable` with a partition for each core.
    pub fn stock(batches: &[RecordBatch]) -> Result<Self> {
        let partitions =
            batches.chunks(batches.len().div_ceil(cores())).map(<[_]>::to_vec).collect();
        let ctx = SessionContext::new();
        ctx.register_table(
            "orders",
            Arc::new(MemTable::try_new(batches[0].schema(), partitions)?),
        )?;
        Ok(Self::DataFusion(ctx))
    }

    /// An engine in a Python process. `None`, with a notice, where Python or its package is missing.
    pub fn python(dialect: Dialect, batches: &[RecordBatch]) -> Result<Option<Self>> {
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("orders.parquet");
        write_parquet(&path, batches)?;
        let started = PeerProcess::start(dialect, &path);
        if started.is_err() {
            eprintln!(
                "{} is left out: it needs python3, and `pip install duckdb chdb polars ./python`.",
                dialect.name()
            );
        }
        Ok(started.ok().map(|process| Self::Python(dialect, process.into())))
    }

    /// DuckDB with `orders` as a view of the Parquet files at `path`, which each query reads.
    pub async fn duckdb_over(path: &Path) -> Result<Option<Self>> {
        let some: Vec<_> = Workload::usual(1000).batches().collect();
        let Some(duckdb) = Self::python(Dialect::DuckDb, &some)? else { return Ok(None) };
        let files = path.display().to_string().replace('\'', "''");
        duckdb
            .run(&format!("DROP TABLE orders; CREATE VIEW orders AS FROM read_parquet('{files}')"))
            .await?;
        Ok(Some(duckdb))
    }

    pub fn dialect(&self) -> Dialect {
        match self {
            Self::DataFusion(_) => Dialect::DataFusion,
            Self::Python(dialect, _) => *dialect,
        }
    }

    pub fn name(&self) -> &'static str {
        self.dialect().name()
    }

    /// Times the whole statement, planning included.
    pub async fn run(&self, sql: &str) -> Result<Timed> {
        let ctx = match self {
            Self::DataFusion(ctx) => ctx,
            Self::Python(_, process) => return process.borrow_mut().run(sql),
        };
        let started = Instant::now();
        // Only our side has SQL:2011, and `temporal_sql` would add our rules to the peer.
        let is_ours = ctx.state_ref().read().table_functions().contains_key("window_rows");
        let frame = if is_ours { ctx.temporal_sql(sql).await? } else { ctx.sql(sql).await? };
        let batches = frame.collect().await?;
        let time = started.elapsed();
        let rows = batches.iter().flat_map(|batch| {
            (0..batch.num_rows()).map(|row| {
                batch.columns().iter().map(|column| array_value_to_string(column, row)).collect()
            })
        });
        Ok(Timed { time, answer: rows.collect::<std::result::Result<_, _>>()? })
    }

    /// The median of up to 21 runs after a warm-up: of 5 at least, or of 1 if it takes seconds.
    /// A statement that takes over 10 s is run once.
    pub async fn measure(&self, sql: &str) -> Result<Timed> {
        let first = self.run(sql).await?;
        if first.time > Duration::from_secs(10) {
            return Ok(first);
        }
        let mut times = vec![self.run(sql).await?.time];
        let least = if times[0] > Duration::from_secs(2) { 1 } else { 5 };
        while times.len() < least
            || (times.len() < 21 && times.iter().sum::<Duration>() < Duration::from_secs(1))
        {
            times.push(self.run(sql).await?.time);
        }
        Ok(Timed { time: median(times), ..first })
    }
}

/// The median times of two statements that must agree. They take turns, so that a slow moment of
/// the machine's hits both: that matters when they are close.
pub async fn duel(first: &Engine, second: &Engine, sql: [&str; 2]) -> Result<[Duration; 2]> {
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..31 {
        let (a, b) = (first.run(sql[0]).await?, second.run(sql[1]).await?);
        check(sql[0], &a.answer, &b.answer)?;
        times[0].push(a.time);
        times[1].push(b.time);
    }
    Ok(times.map(median))
}

/// Fails unless the answers have the same rows. Integers must be equal, and floats nearly so.
pub fn check(what: &str, ours: &Answer, theirs: &Answer) -> Result<()> {
    let agree = |(a, b): (&String, &String)| {
        let near = |(a, b): (f64, f64)| (a - b).abs() <= 1e-9 * a.abs();
        // The sum of an empty window is NULL, where a sweep's running total is 0.
        a == b
            || (a.is_empty() && b == "0")
            || (a.contains('.') && a.parse().ok().zip(b.parse().ok()).is_some_and(near))
    };
    let [mut ours, mut theirs] = [ours.clone(), theirs.clone()];
    ours.sort();
    theirs.sort();
    let mismatch =
        ours.iter().zip(&theirs).find(|(a, b)| a.len() != b.len() || !a.iter().zip(*b).all(agree));
    if ours.is_empty() || ours.len() != theirs.len() || mismatch.is_some() {
        return Err(format!(
            "{what}: the answers differ, with {} and {} rows: {mismatch:?}",
            ours.len(),
            theirs.len()
        )
        .into());
    }
    Ok(())
}

pub struct PeerProcess {
    child: Child,
    output: BufReader<ChildStdout>,
}

impl PeerProcess {
    fn start(dialect: Dialect, parquet: &Path) -> Result<Self> {
        let mut child = Command::new("python3")
            .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("benches/peer.py"))
            .arg(dialect.name())
            .arg(parquet)
            .arg(cores().to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let output = BufReader::new(child.stdout.take().ok_or("no output")?);
        let mut process = Self { child, output };
        process.line()?;
        Ok(process)
    }

    fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        self.output.read_line(&mut line)?;
        Ok(line.strip_suffix('\n').ok_or("a peer has stopped")?.to_owned())
    }

    fn run(&mut self, sql: &str) -> Result<Timed> {
        writeln!(self.child.stdin.as_mut().ok_or("no input")?, "{}", sql.replace('\n', " "))?;
        let header = self.line()?;
        let (seconds, rows) = header.split_once(' ').ok_or("a bad reply from a peer")?;
        let rows = (0..rows.parse()?)
            .map(|_: usize| Ok(self.line()?.split('\t').map(str::to_owned).collect()));
        Ok(Timed {
            answer: rows.collect::<Result<_>>()?,
            time: Duration::from_secs_f64(seconds.parse()?),
        })
    }
}

impl Drop for PeerProcess {
    fn drop(&mut self) {
        // Waiting closes its input first, which ends it.
        let _ = self.child.wait();
    }
}
