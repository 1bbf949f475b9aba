//! `CREATE EXTERNAL TABLE .. STORED AS BITEMPORAL`.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::config::ExtensionOptions;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::CreateExternalTable;

use super::BitemporalTable;
use super::definition::definition_of;
use crate::load::{TableOptions, describes_table, is_about_loading, load_files};
use crate::on_demand::ParquetSource;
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
        let mut options = TableOptions::default();
        let mut own = command.options.iter().filter(|(key, _)| is_about_loading(key));
        own.try_for_each(|(key, value)| options.set(key, value))?;
        let (stored, index_location) =
            (stored_location(session, command).await?, options.index_location.as_deref());
        if index_location.is_some() && (stored.is_some() || !options.on_demand) {
            log::warn!(
                "'bitemporal.index_location' has no effect here: it is for Parquet files with 'bitemporal.load' set to 'on_demand'"
            );
        }
        let table = match stored {
            Some(location) => {
                BitemporalTable::open_in(session, location, options.on_demand).await?
            }
            None if options.on_demand => BitemporalTable::new(
                Arc::new(ParquetSource::open(session, command, index_location).await?),
                None,
            ),
            None => BitemporalTable::loaded(load_files(session, command).await?, false)?,
        };
        Ok(Arc::new(table.with_definition(Some(definition_of(command)))))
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
    let is_described =
        command.options.keys().any(|key| describes_table(key) && !is_about_loading(key));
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
