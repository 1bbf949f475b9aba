//! `CREATE EXTERNAL TABLE .. STORED AS BITEMPORAL`.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::CreateExternalTable;

use super::BitemporalTable;
use crate::load::{describes_table, load_files};
use crate::storage::Log;

#[derive(Debug)]
pub(crate) struct BitemporalFactory;

#[async_trait]
impl TableProviderFactory for BitemporalFactory {
    async fn create(
        &self,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        let table = match stored_location(session, command).await? {
            Some(location) => BitemporalTable::open_in(session, location).await?,
            None => BitemporalTable::loaded(load_files(session, command).await?, false)?,
        };
        Ok(Arc::new(table.with_definition(command.definition.clone())))
    }
}

/// The command's location, if a stored table is there.
pub async fn stored_location<'a>(
    session: &dyn Session,
    command: &'a CreateExternalTable,
) -> Result<Option<&'a str>> {
    if command.unbounded {
        return plan_err!("a bitemporal table is loaded whole, so it cannot be UNBOUNDED");
    }
    let [location] = command.locations.as_slice() else { return Ok(None) };
    let is_described = command.options.keys().any(|key| describes_table(key));
    let is_on_web = location.starts_with("http://") || location.starts_with("https://");
    if is_described && is_on_web && !location.ends_with('/') {
        // A plain web server refuses to list, and is asked again and again.
        return Ok(None);
    }
    match async { Log::at(session, location)?.last_sequence().await }.await {
        Ok(Some(_)) if is_described || !command.schema.fields().is_empty() => plan_err!(
            "'{location}' holds a stored table, which knows its own columns and periods: leave out the column list and options"
        ),
        Ok(Some(_)) => Ok(Some(location)),
        Err(error) if !is_described && location.ends_with('/') => Err(error),
        _ => Ok(None),
    }
}
