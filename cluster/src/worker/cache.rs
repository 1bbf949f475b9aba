//! The tables of which a worker holds partitions.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion_bitemporal::internal::{LoadSpec, TableCache};
use datafusion_bitemporal_table::lock;

#[derive(Debug)]
pub(crate) struct WorkerTables {
    /// For reading files.
    pub session: SessionState,
    tables: Mutex<HashMap<u64, Arc<TableCache>>>,
}

impl WorkerTables {
    pub fn new(session: SessionState) -> Self {
        Self { session, tables: Mutex::default() }
    }

    /// What the worker keeps of the table of `spec`.
    pub fn of(&self, spec: &LoadSpec) -> Result<Arc<TableCache>> {
        let mut tables = lock(&self.tables);
        if let Some(known) = tables.get(&spec.table) {
            return Ok(Arc::clone(known));
        }
        let new = Arc::new(TableCache::new(&self.session, None)?);
        tables.insert(spec.table, Arc::clone(&new));
        Ok(new)
    }
}
