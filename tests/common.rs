//! Helpers that the tests share.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::error::Result;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_bitemporal::{BitemporalTable, TemporalSql};

pub type Rows = Vec<Vec<String>>;

pub fn context() -> SessionContext {
    context_with(SessionConfig::new())
}

pub fn context_with(config: SessionConfig) -> SessionContext {
    let ctx = SessionContext::new_with_config(config.with_information_schema(true));
    datafusion_bitemporal::register(&ctx).unwrap();
    ctx
}

/// A context with the thesis's running example as `accounts`.
pub async fn with_accounts(ctx: SessionContext) -> SessionContext {
    let create = "CREATE EXTERNAL TABLE accounts STORED AS BITEMPORAL LOCATION 'tests/data/accounts.csv' \
         OPTIONS ('bitemporal.system_time' 'sys_from,sys_to', 'bitemporal.application_time' 'app_from,app_to')";
    ctx.sql(create).await.unwrap();
    ctx
}

/// A context with a loaded table `t`, whose period `p` is in `f` and `e`.
pub async fn with_three_rows(ctx: SessionContext) -> SessionContext {
    let create = "CREATE TABLE t (id INT, v INT, f INT, e INT, PERIOD FOR p (f, e)) \
         AS VALUES (1, 10, 0, 5), (2, 20, 0, 5), (3, 30, 3, 9)";
    run_all(&ctx, create).await;
    ctx
}

/// The seeds of a generated test: the first `count`, or those in `BITEMPORAL_SEEDS`, such as `0..5000`.
pub fn seeds(count: u64) -> std::ops::Range<u64> {
    let Ok(range) = std::env::var("BITEMPORAL_SEEDS") else { return 0..count };
    let (first, end) = range.split_once("..").expect("a range of seeds");
    first.parse().unwrap()..end.parse().unwrap()
}

pub fn text_of(batches: &[RecordBatch]) -> Rows {
    let options = FormatOptions::new().with_null("NULL");
    let rows = batches.iter().flat_map(|batch| {
        let columns: Vec<_> =
            batch.columns().iter().map(|c| ArrayFormatter::try_new(c, &options).unwrap()).collect();
        (0..batch.num_rows())
            .map(move |row| columns.iter().map(|column| column.value(row).to_string()).collect())
    });
    rows.collect()
}

pub async fn try_batches(ctx: &SessionContext, sql: &str) -> Result<Vec<RecordBatch>> {
    ctx.temporal_sql(sql).await?.collect().await
}

pub async fn batches(ctx: &SessionContext, sql: &str) -> Vec<RecordBatch> {
    try_batches(ctx, sql).await.unwrap_or_else(|error| panic!("{sql}\n{error}"))
}

/// Runs statements that have semicolons between them, and none inside.
pub async fn run_all(ctx: &SessionContext, script: &str) {
    for statement in script.split(';') {
        batches(ctx, statement).await;
    }
}

pub async fn table_named(ctx: &SessionContext, name: &str) -> BitemporalTable {
    ctx.table_provider(name).await.unwrap().downcast_ref::<BitemporalTable>().unwrap().clone()
}

/// A new context in which the stored table at `location` is `t`.
pub async fn reopen(location: &str) -> Result<SessionContext> {
    let ctx = context();
    ctx.sql(&format!("CREATE EXTERNAL TABLE t STORED AS BITEMPORAL LOCATION '{location}'")).await?;
    Ok(ctx)
}

pub async fn rows(ctx: &SessionContext, sql: &str) -> Rows {
    text_of(&batches(ctx, sql).await)
}

pub async fn sorted_rows(ctx: &SessionContext, sql: &str) -> Rows {
    let mut rows = rows(ctx, sql).await;
    rows.sort();
    rows
}

/// Each row's values with spaces between them.
pub async fn lines(ctx: &SessionContext, sql: &str) -> Vec<String> {
    rows(ctx, sql).await.iter().map(|row| row.join(" ")).collect()
}

pub async fn error_of(ctx: &SessionContext, sql: &str) -> String {
    try_batches(ctx, sql).await.expect_err(sql).to_string()
}

#[track_caller]
pub fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "expected {part:?} in:\n{text}");
    }
}

/// Equal, but for the last digits of floats.
#[track_caller]
pub fn assert_close(found: &Rows, expected: &Rows, case: &str) {
    let is_close = |(a, b): (&String, &String)| {
        let near = |(a, b): (f64, f64)| (a - b).abs() <= 1e-9 * b.abs().max(1.0);
        a == b || (a.contains(['.', 'e']) && a.parse().ok().zip(b.parse().ok()).is_some_and(near))
    };
    assert_eq!(found.len(), expected.len(), "{case}");
    for (found, expected) in found.iter().zip(expected) {
        assert!(
            found.len() == expected.len() && found.iter().zip(expected).all(is_close),
            "{case}\n{found:?}\n{expected:?}"
        );
    }
}

/// Registers the result of `query`, whose periods are named as in `accounts`, as the table `name`.
pub async fn index_query(ctx: &SessionContext, name: &str, query: &str) -> Result<()> {
    let frame = ctx.sql(query).await?;
    let schema = Arc::clone(frame.schema().inner());
    let mut builder = BitemporalTable::builder(Arc::clone(&schema));
    if schema.index_of("sys_from").is_ok() {
        builder = builder.system_time("sys_from", "sys_to");
    }
    if schema.index_of("app_from").is_ok() {
        builder = builder.application_time("app_from", "app_to");
    }
    ctx.register_table(name, Arc::new(builder.build_from_dataframe(frame).await?))?;
    Ok(())
}

/// Loads `contents` as the table `t`. `options` is a list such as `key=id; versions=snapshots`.
pub async fn load_as(
    file_name: &str,
    contents: impl AsRef<[u8]>,
    options: &str,
) -> Result<SessionContext> {
    let folder = tempfile::Builder::new().prefix("an export [1] ").tempdir()?;
    let path = folder.path().join(file_name);
    std::fs::write(&path, contents)?;
    load_from(&path, options).await
}

pub async fn load_from(path: &std::path::Path, options: &str) -> Result<SessionContext> {
    load_into(context(), "", &path.display().to_string(), options).await
}

/// Loads `location` as the table `t`. `columns` is a column list in brackets, or nothing.
pub async fn load_into(
    ctx: SessionContext,
    columns: &str,
    location: &str,
    options: &str,
) -> Result<SessionContext> {
    let options = options.split("; ").map(|option| {
        let prefix = if option.starts_with("format.") { "" } else { "bitemporal." };
        format!("'{prefix}{}'", option.replacen('=', "' '", 1))
    });
    let options = options.collect::<Vec<_>>().join(", ");
    ctx.sql(&format!(
        "CREATE OR REPLACE EXTERNAL TABLE t {columns} STORED AS BITEMPORAL LOCATION '{location}' OPTIONS ({options})"
    ))
    .await?;
    Ok(ctx)
}

/// Loads `csv` as the table `t`, with a column list.
pub async fn load_listed(columns: &str, csv: &str, options: &str) -> Result<SessionContext> {
    let file = tempfile::NamedTempFile::with_suffix(".csv")?;
    std::fs::write(&file, csv)?;
    load_into(context(), columns, &file.path().display().to_string(), options).await
}

/// Writes the result of `query` to a Parquet file, and loads that as the table `t`.
pub async fn load_parquet(columns: &str, query: &str, options: &str) -> Result<SessionContext> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("t.parquet").display().to_string();
    batches(&context(), &format!("COPY ({query}) TO '{path}'")).await;
    load_into(context(), columns, &path, options).await
}

pub async fn load(csv: impl AsRef<[u8]>, options: &str) -> Result<SessionContext> {
    load_as("t.csv", csv, options).await
}

/// The types of the columns of `t`, but for `row_id`.
pub async fn column_types(ctx: &SessionContext) -> Vec<String> {
    let schema = ctx.table_provider("t").await.unwrap().schema();
    schema
        .fields()
        .iter()
        .take(schema.fields().len() - 1)
        .map(|field| field.data_type().to_string())
        .collect()
}
