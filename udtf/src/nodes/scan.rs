//! A call as a table, which is how it reaches the physical planner.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, TableReference};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, TableProviderFilterPushDown, TableType,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_physical::Details;
use datafusion_bitemporal_table::Projection;

use super::call::{CallNode, QUALIFIER, TableFunction};
use crate::Arguments;

/// What a query wants of a call.
pub struct ScanRequest<'a> {
    pub(crate) session: &'a dyn Session,
    pub(crate) output: Projection,
    /// Those that the function has said it takes.
    pub(crate) filters: &'a [Expr],
    pub(crate) limit: Option<usize>,
    pub(crate) details: Details,
}

/// A function whose call can be planned by itself.
#[async_trait]
pub trait Executable: TableFunction {
    /// Whether its plan can apply `filter`, which is over its result.
    fn takes(call: &CallNode<Self>, filter: &Expr) -> bool;

    /// Plans a call that has no parameters left.
    async fn plan(
        call: &CallNode<Self>,
        request: ScanRequest<'_>,
    ) -> Result<Arc<dyn ExecutionPlan>>;
}

/// A scan of `provider` whose columns have `qualifier`. DataFusion takes two scans with one name
/// and schema for the same, so each gets a number.
pub fn as_scan(
    provider: Arc<dyn TableProvider>,
    label: &str,
    qualifier: impl Into<TableReference>,
) -> Result<LogicalPlanBuilder> {
    static SCANS: AtomicU64 = AtomicU64::new(1);
    let name = TableReference::bare(format!("{label}#{}", SCANS.fetch_add(1, Ordering::Relaxed)));
    LogicalPlanBuilder::scan(name, provider_as_source(provider), None)?.alias(qualifier)
}

/// The provider of a lowered call.
#[derive(Debug)]
pub struct CallTable<F: TableFunction>(pub CallNode<F>);

impl<F: Executable> CallNode<F> {
    /// The same result from standard nodes alone.
    pub fn lowered(&self) -> Result<LogicalPlan> {
        let Some(filter) = conjunction(self.arguments.result_filters.clone()) else {
            return as_scan(Arc::new(CallTable(self.clone())), self.function.name(), QUALIFIER)?
                .build();
        };
        let arguments =
            Arguments { result_filters: Vec::new(), ..Arguments::clone(&self.arguments) };
        let unfiltered = Self::of(self.function, arguments, self.inputs.clone())?.lowered()?;
        LogicalPlanBuilder::from(unfiltered).filter(filter)?.build()
    }

    /// The call that `plan` is the [`lowered`](Self::lowered) form of, if nothing has been pushed into it.
    pub fn raised(plan: &LogicalPlan) -> Option<LogicalPlan> {
        let LogicalPlan::SubqueryAlias(alias) = plan else { return None };
        let LogicalPlan::TableScan(scan) = alias.input.as_ref() else { return None };
        let provider = source_as_provider(&scan.source).ok()?;
        let CallTable(call) = provider.downcast_ref::<CallTable<F>>()?;
        let is_whole = scan.projection.is_none() && scan.filters.is_empty() && scan.fetch.is_none();
        (is_whole && alias.alias.table() == QUALIFIER).then(|| call.clone().into_plan())
    }
}

#[async_trait]
impl<F: Executable> TableProvider for CallTable<F> {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.0.columns())
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        use TableProviderFilterPushDown::{Exact, Unsupported};
        Ok(filters
            .iter()
            .map(|filter| if F::takes(&self.0, filter) { Exact } else { Unsupported })
            .collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let call = self.0.evaluated(session).await?;
        let columns =
            projection.cloned().unwrap_or_else(|| (0..call.columns().fields().len()).collect());
        let (output, mut details) = (Projection::new(call.columns(), columns)?, Details::default());
        details.add("function", call.function.name());
        F::plan(&call, ScanRequest { session, output, filters, limit, details }).await
    }
}
