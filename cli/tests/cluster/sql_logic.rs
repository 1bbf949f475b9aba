//! The sqllogictest files in `tests/sql`, with their tables on the workers.

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::error::{DataFusionError, Result};
use datafusion::prelude::SessionContext;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use super::workers::{Cluster, PERIODS, Rows, text_of, try_batches};
use crate::run::repository;

struct Database {
    ctx: SessionContext,
    cluster: Cluster,
}

impl Database {
    async fn new() -> Result<Self> {
        let cluster = Cluster::start(&[]);
        let database = Self { ctx: cluster.coordinator(), cluster };
        let file = repository().join("tests/data/accounts.csv");
        database.ctx.register_csv("source", file.to_str().unwrap(), Default::default()).await?;
        database.spread("accounts", "SELECT * FROM source", PERIODS).await?;
        Ok(database)
    }

    /// Makes a table of a query, with two rows in each partition.
    async fn spread(&self, name: &str, query: &str, periods: &str) -> Result<Rows> {
        // One process writes the file, so that its rows are in the query's order.
        let batches = try_batches(&self.ctx, query).await?;
        let frame = match batches.is_empty() {
            true => self.ctx.sql(query).await?,
            false => self.ctx.read_batch(concatenated(&batches)?)?,
        };
        self.ctx.register_table("written", frame.into_view())?;
        let file = self.cluster.path(&format!("{}.parquet", name.trim_matches('"')));
        let copy = format!("COPY written TO '{file}' OPTIONS ('format.max_row_group_size' '2')");
        try_batches(&self.ctx, &copy).await?;
        self.ctx.deregister_table("written")?;
        let create = format!(
            "CREATE EXTERNAL TABLE {name} STORED AS BITEMPORAL LOCATION '{file}' \
             OPTIONS ({periods}, 'bitemporal.partition_rows' '2')"
        );
        try_batches(&self.ctx, &create).await.map(|_| Vec::new())
    }

    async fn answer(&self, sql: &str) -> Result<Rows> {
        let indexed = sql.strip_prefix("INDEX ").and_then(|rest| rest.split_once(" AS"));
        let created = sql.strip_prefix("CREATE TABLE ");
        let created = created.and_then(|rest| rest.split_once(" (PERIOD FOR p (f, e)) AS"));
        if let Some((name, query)) = indexed {
            let schema = self.ctx.sql(query).await?.schema().clone();
            let periods = ["sys_from", "app_from"].into_iter().zip(PERIODS.split(", "));
            let periods =
                periods.filter(|(start, _)| schema.has_column_with_unqualified_name(start));
            let periods: Vec<_> = periods.map(|(_, option)| option).collect();
            self.spread(name, query, &periods.join(", ")).await
        } else if let Some((name, query)) = created {
            self.spread(name, query, "'bitemporal.period.p' 'f,e'").await
        } else if let Some(sql) = sql.strip_prefix("PLAIN ") {
            Ok(text_of(&self.ctx.sql(sql).await?.collect().await?))
        } else {
            Ok(text_of(&try_batches(&self.ctx, sql).await?))
        }
    }
}

fn concatenated(batches: &[RecordBatch]) -> Result<RecordBatch> {
    Ok(concat_batches(&batches[0].schema(), batches)?)
}

#[async_trait]
impl AsyncDB for Database {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>> {
        let repository = format!("LOCATION '{}/", repository().display());
        let rows = self.answer(&sql.replace("LOCATION '", &repository)).await?;
        let types = vec![DefaultColumnType::Any; rows.first().map_or(0, Vec::len)];
        Ok(DBOutput::Rows { types, rows })
    }

    async fn shutdown(&mut self) {}

    fn engine_name(&self) -> &str {
        "cluster"
    }
}

macro_rules! files {
    ($($name:ident),*) => {
        $(#[tokio::test]
        async fn $name() {
            let file = repository().join(concat!("tests/sql/", stringify!($name), ".slt"));
            if let Err(error) = Runner::new(Database::new).run_file_async(file).await {
                panic!("{}", error.display(false));
            }
        })*
    };
}

files!(
    papers,
    windows,
    calendar,
    composition,
    errors,
    time_travel,
    operators,
    parameters,
    any_input,
    asof_joins
);
