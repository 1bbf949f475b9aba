//! `CREATE EXTERNAL TABLE .. STORED AS BITEMPORAL`.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::config::ExtensionOptions;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::CreateExternalTable;

use super::files::Files;
use super::{Loader, TableOptions};

#[derive(Debug)]
pub(crate) struct BitemporalFactory;

#[async_trait]
impl TableProviderFactory for BitemporalFactory {
    async fn create(
        &self,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        if command.unbounded {
            return plan_err!("a bitemporal table is loaded whole, so it cannot be UNBOUNDED");
        }
        let mut options = TableOptions::default();
        for (key, value) in &command.options {
            if key.starts_with("bitemporal.") {
                options.set(key, value)?;
            } else if let Some(name) = key
                .strip_prefix("format.")
                .filter(|name| TableOptions::default().set(name, value).is_ok())
            {
                return plan_err!(
                    "the option '{name}' needs its prefix: write 'bitemporal.{name}'"
                );
            }
        }
        let files = Files::find(session, command).await?;
        let loader = Loader::new(files.schema(), &options, &session.runtime_env().memory_pool)?;
        let table = loader.load_stream(files.read(session).await?).await?;
        Ok(Arc::new(table.with_definition(command.definition.clone())))
    }
}
