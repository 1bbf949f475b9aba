//! Finds the table that a window function is called on.

use std::sync::Arc;

use datafusion::catalog::{Session, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{Result, TableReference, plan_datafusion_err, plan_err};
use datafusion_bitemporal_udtf::{Arguments, Function, WindowTable};
use futures::FutureExt;

use crate::BitemporalTable;

/// Takes only the table's name, because DataFusion gives table functions no named arguments. The
/// relation planner adds those.
#[derive(Debug)]
pub(crate) struct WindowFunction(pub Function);

impl TableFunctionImpl for WindowFunction {
    fn call_with_args(&self, args: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        let name = match args.exprs() {
            [table] => table.as_literal().and_then(|name| name.try_as_str()).flatten(),
            _ => None,
        };
        let name = name.ok_or_else(|| {
            plan_datafusion_err!("{} takes a table's name, then named arguments", self.0.name())
        })?;
        let table = find_table(args.session(), TableReference::parse_str(name))?;
        let options = args.session().config_options();
        Ok(Arc::new(WindowTable::new(
            self.0,
            table.source(),
            name.to_owned(),
            Arguments::default(),
            options,
        )?))
    }
}

fn find_table(session: &dyn Session, name: TableReference) -> Result<BitemporalTable> {
    let defaults = &session.config_options().catalog;
    let full = name.clone().resolve(&defaults.default_catalog, &defaults.default_schema);
    let missing = || {
        plan_datafusion_err!(
            "table '{full}' not found: create it with STORED AS BITEMPORAL, or register it"
        )
    };
    let schema = session
        .catalog_list()
        .catalog(&full.catalog)
        .and_then(|catalog| catalog.schema(&full.schema));
    let schema = schema.filter(|schema| schema.table_exist(&full.table)).ok_or_else(missing)?;
    // Planning cannot wait, and blocking here could stall the very thread that would answer.
    let Some(provider) = schema.table(&full.table).now_or_never() else {
        return plan_err!(
            "the catalog cannot give table '{name}' without waiting: register the table in the session itself"
        );
    };
    match provider?.ok_or_else(missing)?.downcast_ref::<BitemporalTable>() {
        Some(table) => Ok(table.clone()),
        None => plan_err!(
            "'{name}' is not a bitemporal table: load its rows with CREATE EXTERNAL TABLE .. STORED AS BITEMPORAL"
        ),
    }
}
