//! Finds the table that a function is called on.

use std::sync::Arc;

use datafusion::catalog::{SchemaProvider, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{Result, TableReference, plan_datafusion_err, plan_err};
use datafusion_bitemporal_udtf::nodes::{CallTable, TableNode};
use datafusion_bitemporal_udtf::{Arguments, Constants, WindowFunction};
use futures::FutureExt;

use crate::BitemporalTable;

/// The name of [`TableLookup`] for our own use.
pub(crate) const LOOKUP: &str = "__bitemporal_table";

/// A window function for a caller that skips the SQL planner. It takes only the table's name,
/// because DataFusion gives table functions no named arguments.
#[derive(Debug)]
pub(crate) struct BareWindow(pub WindowFunction);

impl TableFunctionImpl for BareWindow {
    fn call_with_args(&self, args: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        let (name, provider) = find_table(&args)?;
        let Some(table) = provider.downcast_ref::<BitemporalTable>() else {
            return plan_err!(
                "'{name}' is not a bitemporal table: load its rows with CREATE EXTERNAL TABLE .. STORED AS BITEMPORAL"
            );
        };
        let constants = Constants::at_present(args.session().config_options());
        let call =
            self.0.call(Arguments::default(), TableNode::plan(table.source(), name)?, constants)?;
        Ok(Arc::new(CallTable(call)))
    }
}

/// Gives the table that it is named, since a relation planner cannot reach the catalog itself.
#[derive(Debug)]
pub(crate) struct TableLookup;

impl TableFunctionImpl for TableLookup {
    fn call_with_args(&self, args: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        find_table(&args).map(|(_, provider)| provider)
    }
}

fn find_table(args: &TableFunctionArgs) -> Result<(TableReference, Arc<dyn TableProvider>)> {
    let name = match args.exprs() {
        [table] => table.as_literal().and_then(|name| name.try_as_str()).flatten(),
        _ => None,
    };
    let name = name.ok_or_else(|| {
        plan_datafusion_err!("the function takes a table's name, then named arguments")
    })?;
    let (session, name) = (args.session(), TableReference::parse_str_normalized(name, true));
    let defaults = &session.config_options().catalog;
    let full = name.clone().resolve(&defaults.default_catalog, &defaults.default_schema);
    let missing = || plan_datafusion_err!("table '{full}' not found: create it, or register it");
    let schema = session
        .catalog_list()
        .catalog(&full.catalog)
        .and_then(|catalog| catalog.schema(&full.schema));
    let schema = schema.ok_or_else(missing)?;
    if !schema.table_exist(&full.table) {
        return Ok((name, file_table(schema.as_ref(), &full.table)?.ok_or_else(missing)?));
    }
    // Planning cannot wait, and blocking here could stall the very thread that would answer.
    let Some(provider) = schema.table(&full.table).now_or_never() else {
        return plan_err!(
            "the catalog cannot give table '{name}' without waiting: register the table in the session itself"
        );
    };
    Ok((name.clone(), provider?.ok_or_else(missing)?))
}

/// The file `name`, in a session that reads files by name. Planning cannot await its schema, so a
/// thread with a runtime of its own fetches that.
fn file_table(schema: &dyn SchemaProvider, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
    if !name.contains(['.', '/']) {
        return Ok(None);
    }
    let fetch = || {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?
            .block_on(schema.table(name))
    };
    std::thread::scope(|scope| scope.spawn(fetch).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
