//! The table that users register.

mod builder;
mod pushdown;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, Statistics};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_physical::{Projection, ScanExec, Snapshot};
use datafusion_bitemporal_udtf::Source;

pub use builder::BitemporalTableBuilder;

/// Arrow batches with an index over their system and application periods.
///
/// It is an ordinary table: a query sees every row that was loaded, and a last column, `row_id`,
/// with each row's position in load order. Comparisons on period and key columns use the index.
/// A clone is a cheap second handle on the same table.
#[derive(Clone, Debug)]
pub struct BitemporalTable {
    shared: Arc<Shared>,
    definition: Option<String>,
}

#[derive(Debug)]
struct Shared {
    snapshot: Arc<Snapshot>,
    /// Counts the table against the pool for as long as it lives.
    _memory: MemoryReservation,
}

impl Source for Shared {
    fn snapshot(&self) -> Arc<Snapshot> {
        Arc::clone(&self.snapshot)
    }
}

impl BitemporalTable {
    /// Starts a table with these columns.
    pub fn builder(schema: SchemaRef) -> BitemporalTableBuilder {
        BitemporalTableBuilder::new(schema)
    }

    /// The memory that the index over the periods holds, in bytes.
    pub fn index_size(&self) -> usize {
        self.shared
            .snapshot()
            .periods()
            .flat_map(|snapshot| snapshot.partitions())
            .map(|partition| partition.index_bytes())
            .sum()
    }

    pub(crate) fn new(snapshot: Snapshot, memory: MemoryReservation) -> Self {
        Self {
            shared: Arc::new(Shared { snapshot: Arc::new(snapshot), _memory: memory }),
            definition: None,
        }
    }

    pub(crate) fn with_definition(self, definition: Option<String>) -> Self {
        Self { definition, ..self }
    }

    pub(crate) fn source(&self) -> Arc<dyn Source> {
        Arc::clone(&self.shared) as _
    }
}

#[async_trait]
impl TableProvider for BitemporalTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.shared.snapshot().schema())
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn get_table_definition(&self) -> Option<&str> {
        self.definition.as_deref()
    }

    fn statistics(&self) -> Option<Statistics> {
        Some(self.shared.snapshot().statistics())
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        use TableProviderFilterPushDown::{Exact, Unsupported};
        let snapshot = self.shared.snapshot();
        Ok(filters
            .iter()
            .map(|filter| if pushdown::helps(&snapshot, filter) { Exact } else { Unsupported })
            .collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let snapshot = self.shared.snapshot();
        let schema = snapshot.schema();
        let columns = Projection::new(
            schema,
            projection.cloned().unwrap_or_else(|| (0..schema.fields().len()).collect()),
        )?;
        let lookup = pushdown::lookup(session, &snapshot, filters)?;
        Ok(Arc::new(ScanExec::new(
            snapshot,
            columns,
            lookup,
            limit,
            session.config().target_partitions(),
        )))
    }
}
