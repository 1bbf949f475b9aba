//! The table that users register.

mod added_columns;
mod builder;
mod clauses;
mod definition;
mod factory;
mod listing;
mod pin;
mod range_indexes;
mod sources;
mod travel_node;
mod versioned;
mod warnings;

use std::sync::Arc;

use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::TableSource;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, Statistics};
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_physical::ScanExec;
use datafusion_bitemporal_table::{Projection, SnapshotSource};
use datafusion_bitemporal_udtf::pushdown::{self, Visible};
use datafusion_bitemporal_udtf::{Constants, parameters};

pub(crate) use added_columns::{ColumnOrigin, origin, origin_of};
pub use builder::BitemporalTableBuilder;
pub(crate) use clauses::{Clause, Form, SYSTEM_TIME, period_named};
use clauses::{Travel, parameters_in, travel, with_parameters};
pub use definition::definition_of;
pub(crate) use factory::BitemporalFactory;
pub use factory::stored_location;
pub(crate) use listing::TableListing;
pub(crate) use pin::{PinSnapshots, source_of, with_present_columns};
use sources::LoadedSource;
pub(crate) use sources::{StatementSource, check_columns};
pub(crate) use travel_node::TravelNode;
pub(crate) use versioned::state_of;

use crate::live::{ColumnDefault, LiveTable, check_unique};
use crate::load::{Loaded, TableOptions};

/// Arrow batches with an index over their system and application periods.
///
/// It is an ordinary table: a query sees every row that was loaded, or the current ones if it is
/// versioned, and a last column, `row_id`, with each row's position in load order. Comparisons on
/// period and key columns use the index. A clone is a cheap second handle on the same table.
#[derive(Clone, Debug)]
#[must_use]
pub struct BitemporalTable {
    source: Arc<dyn SnapshotSource>,
    live: Option<Arc<LiveTable>>,
    /// The `FOR` clauses that follow its name in one place of a statement.
    clauses: Arc<[Clause]>,
    definition: Option<String>,
}

impl BitemporalTable {
    /// Starts a table with these columns.
    pub fn builder(schema: SchemaRef) -> BitemporalTableBuilder {
        BitemporalTableBuilder::new(schema, TableOptions::default())
    }

    pub(crate) fn new(source: Arc<dyn SnapshotSource>, live: Option<Arc<LiveTable>>) -> Self {
        Self { source, live, clauses: Arc::default(), definition: None }
    }

    /// The table behind `source`, if it is one of ours.
    pub(crate) fn behind(source: &Arc<dyn TableSource>) -> Option<Self> {
        source_as_provider(source).ok()?.downcast_ref::<Self>().cloned()
    }

    fn loaded(Loaded { snapshot, memory }: Loaded, is_writable: bool) -> Result<Self> {
        check_unique(&snapshot, 0)?;
        if is_writable {
            let table = Self::live(LiveTable::from_history(snapshot, memory)?);
            warnings::warn_of_shared_columns(&table.source.snapshot());
            return Ok(table);
        }
        let fixed = LoadedSource {
            snapshot: Arc::new(snapshot),
            indexes: Default::default(),
            _memory: memory,
        };
        Ok(Self::new(Arc::new(fixed), None))
    }

    pub(crate) fn live(table: LiveTable) -> Self {
        let table = Arc::new(table);
        Self::new(Arc::clone(&table) as _, Some(table))
    }

    pub(crate) fn with_definition(self, definition: Option<String>) -> Self {
        Self { definition, ..self }
    }

    /// Gives a table that has just been made its defaults. One that takes no writes has no use for them.
    pub(crate) fn with_defaults(self, defaults: &[ColumnDefault]) -> Result<Self> {
        if let Some(live) = &self.live {
            defaults.iter().for_each(|default| live.defaults.learn(default));
            live.defaults.set(
                defaults.iter().map(|it| (it.column.clone(), it.sql.clone())).collect(),
                None,
            )?;
        }
        Ok(self)
    }

    pub(crate) fn is_on_cluster(&self) -> bool {
        self.source.snapshot().remote().is_some()
    }

    pub(crate) fn clauses(&self) -> &[Clause] {
        &self.clauses
    }

    pub(crate) fn source(&self) -> Arc<dyn SnapshotSource> {
        Arc::clone(&self.source)
    }
}

#[async_trait]
impl TableProvider for BitemporalTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.source.snapshot().schema())
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn get_table_definition(&self) -> Option<&str> {
        self.view().map(|view| view.statement.as_str()).or(self.definition.as_deref())
    }

    fn get_column_default(&self, column: &str) -> Option<&Expr> {
        self.live.as_ref()?.defaults.value(column)
    }

    fn statistics(&self) -> Option<Statistics> {
        let all = self.source.snapshot().statistics();
        Some(if self.source.can_change() || !self.clauses.is_empty() {
            all.to_inexact()
        } else {
            all
        })
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        use TableProviderFilterPushDown::{Exact, Unsupported};
        let (snapshot, indexes) = (self.source.snapshot(), self.source.range_indexes().all());
        Ok(filters
            .iter()
            .map(
                |filter| {
                    if pushdown::helps(&snapshot, &indexes, filter) { Exact } else { Unsupported }
                },
            )
            .collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let planned = self.source.snapshot();
        let table = check_columns(self.source.latest().await?, planned.layout())?;
        let (snapshot, visible) = match (&*self.clauses, self.source.is_versioned()) {
            ([], false) => (Arc::clone(&table), Visible::All),
            ([], true) => (Arc::clone(&table), Visible::Current),
            ([Clause { form: Form::Erase, .. }], _) => (Arc::clone(&table), Visible::All),
            (clauses, _) => {
                let values = parameters::evaluate(session, parameters_in(clauses)).await?;
                let Travel { snapshot, region } =
                    travel(&with_parameters(clauses, values)?, &table, Constants::of(session))?;
                (snapshot, Visible::Within(region))
            }
        };
        let schema = snapshot.schema();
        let columns = Projection::new(
            schema,
            projection.cloned().unwrap_or_else(|| (0..schema.fields().len()).collect()),
        )?;
        // They leave out the rows whose first application period is empty, and no others.
        let indexes = if Arc::ptr_eq(&snapshot, &table) && table.is_resident() {
            self.source.range_indexes().all()
        } else {
            Vec::new()
        };
        let lookup = pushdown::lookup(session, &snapshot, &indexes, visible, filters)?;
        let outputs = session.config().target_partitions();
        let scan = ScanExec::new(snapshot, columns, lookup, limit, outputs);
        Ok(Arc::new(pushdown::with_key_values(scan, filters)?))
    }
}
