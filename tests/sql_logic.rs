//! Runs the sqllogictest files in `tests/sql`.

use async_trait::async_trait;
use datafusion::error::{DataFusionError, Result};
use datafusion::prelude::SessionContext;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use crate::common::{context, index_query, text_of, try_batches, with_accounts};

struct Database {
    ctx: SessionContext,
    /// Whether statements go through DataFusion's own `sql`, rather than `temporal_sql`.
    is_plain: bool,
}

#[async_trait]
impl AsyncDB for Database {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    /// `INDEX name AS query` is not SQL: it makes a table of ours from a query. Nor is a
    /// first word `PLAIN`, which sends a statement through DataFusion's own `sql`.
    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>> {
        if let Some((name, query)) =
            sql.strip_prefix("INDEX ").and_then(|rest| rest.split_once(" AS"))
        {
            return index_query(&self.ctx, name, query)
                .await
                .map(|()| DBOutput::StatementComplete(0));
        }
        let rows = text_of(&match sql.strip_prefix("PLAIN ").or(self.is_plain.then_some(sql)) {
            Some(sql) => self.ctx.sql(sql).await?.collect().await?,
            None => try_batches(&self.ctx, sql).await?,
        });
        Ok(DBOutput::Rows {
            types: vec![DefaultColumnType::Any; rows.first().map_or(0, Vec::len)],
            rows,
        })
    }

    async fn shutdown(&mut self) {}
}

async fn run(name: &str, is_plain: bool) {
    let mut runner =
        Runner::new(|| async { Ok(Database { ctx: with_accounts(context()).await, is_plain }) });
    if let Err(error) = runner.run_file_async(format!("tests/sql/{name}.slt")).await {
        panic!("{}", error.display(false));
    }
}

macro_rules! files {
    ($entry_points:expr => $($name:ident),*) => {
        $(#[tokio::test]
        async fn $name() {
            for is_plain in $entry_points {
                run(stringify!($name), is_plain).await;
            }
        })*
    };
}

files!([true, false] => papers, windows, calendar, composition, errors);
files!([false] => time_travel, create_table, writes, merge, alter, transactions, predicates, spellings, operators, range_index, parameters, any_input, asof_joins, views, maintenance, keyed_changes);
