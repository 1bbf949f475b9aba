//! Runs the sqllogictest files in `tests/sql`.

use async_trait::async_trait;
use datafusion::error::{DataFusionError, Result};
use datafusion::prelude::SessionContext;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use crate::common::{context, index_query, text_of, try_batches, with_accounts};

struct Database(SessionContext);

#[async_trait]
impl AsyncDB for Database {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    /// `INDEX name AS query` is not SQL: it makes a table of ours from a query.
    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>> {
        if let Some((name, query)) =
            sql.strip_prefix("INDEX ").and_then(|rest| rest.split_once(" AS"))
        {
            return index_query(&self.0, name, query)
                .await
                .map(|()| DBOutput::StatementComplete(0));
        }
        let rows = text_of(&try_batches(&self.0, sql).await?);
        Ok(DBOutput::Rows {
            types: vec![DefaultColumnType::Any; rows.first().map_or(0, Vec::len)],
            rows,
        })
    }

    async fn shutdown(&mut self) {}
}

async fn run(name: &str) {
    let mut runner = Runner::new(|| async { Ok(Database(with_accounts(context()).await)) });
    if let Err(error) = runner.run_file_async(format!("tests/sql/{name}.slt")).await {
        panic!("{}", error.display(false));
    }
}

macro_rules! files {
    ($($name:ident),*) => {
        $(#[tokio::test]
        async fn $name() {
            run(stringify!($name)).await;
        })*
    };
}

files!(papers, windows, calendar, composition, errors);
