//! Plans the reading of a call's input.

use std::sync::Arc;

use datafusion::catalog::{MemTable, Session, TableProvider};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_index::Region;
use datafusion_bitemporal_physical::{OperatorInput, ScanExec};
use datafusion_bitemporal_table::{PeriodColumns, Projection, Snapshot};

use super::subplan::subplan;
use super::{Input, Operand, keep_periods};
use crate::expressions::ExprCompiler;
use crate::pushdown::{Visible, lookup};

/// An operand as one query reads it.
pub(crate) struct OperandRead<'a> {
    session: &'a dyn Session,
    operand: &'a Operand,
    /// For one of our tables, it and the rows that are wanted.
    pub table: Option<(Arc<Snapshot>, Region)>,
    /// Which of a table's rows to read in place of those in its region, which leaves out empty periods.
    pub visible: Option<Visible>,
    pub filters: Vec<Expr>,
}

/// The `MemTable` that `plan` gives whole, if it does. Optimizing that would take longer than a small query.
fn in_memory(plan: &LogicalPlan) -> Option<Arc<dyn TableProvider>> {
    match plan {
        LogicalPlan::SubqueryAlias(alias) => in_memory(&alias.input),
        LogicalPlan::TableScan(scan) if scan.filters.is_empty() && scan.fetch.is_none() => {
            let table = source_as_provider(&scan.source).ok().filter(|it| it.is::<MemTable>())?;
            (table.schema().fields() == scan.projected_schema.fields()).then_some(table)
        }
        _ => None,
    }
}

impl<'a> OperandRead<'a> {
    /// Reads the rows that pass the operand's `filter`.
    pub fn new(
        session: &'a dyn Session,
        operand: &'a Operand,
        table: Option<(Arc<Snapshot>, Region)>,
    ) -> Result<Self> {
        let mut filters = Vec::new();
        if let Some(filter) = &operand.filter {
            let compiler = ExprCompiler::of(session, &operand.schema(), [filter])?;
            filters = split_conjunction_owned(compiler.simplify(filter.clone())?);
        }
        Ok(Self { session, operand, table, visible: None, filters })
    }

    /// A plan that gives `columns` of the ordered schema, in that order.
    pub async fn plan(&self, columns: &[usize]) -> Result<Arc<dyn ExecutionPlan>> {
        let schema = self.operand.ordered_schema();
        let plan = match (&self.operand.input, &self.table) {
            (Input::Query { plan, .. }, _) => plan,
            (_, table) => {
                let (table, region) = table
                    .as_ref()
                    .ok_or_else(|| internal_datafusion_err!("a table was not read"))?;
                let visible = self.visible.unwrap_or(Visible::Within(*region));
                let lookup = lookup(self.session, table, &[], visible, &self.filters)?;
                let (columns, cores) = (
                    Projection::new(&schema, columns.to_vec())?,
                    self.session.config().target_partitions(),
                );
                return Ok(Arc::new(ScanExec::new(
                    Arc::clone(table),
                    columns,
                    lookup,
                    None,
                    cores,
                )));
            }
        };
        if let Some(table) = in_memory(plan).filter(|_| self.filters.is_empty())
            && columns.iter().all(|&at| at < plan.schema().fields().len())
        {
            return table.scan(self.session, Some(&columns.to_vec()), &[], None).await;
        }
        let mut builder = LogicalPlanBuilder::from(plan.clone());
        if let Some(filter) = conjunction(self.filters.clone()) {
            builder = builder.filter(filter)?;
        }
        let given = plan.schema().columns();
        let column = |&at: &usize| {
            given
                .get(at)
                .cloned()
                .map_or_else(|| lit(0_u64).alias(schema.field(at).name()), Expr::Column)
        };
        subplan(self.session, &builder.project(columns.iter().map(column))?.build()?).await
    }

    /// A plan that gives `columns` and then whatever more `periods` need, which are moved to match.
    pub async fn plan_with(
        &self,
        columns: &[usize],
        periods: impl IntoIterator<Item = &mut PeriodColumns>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut all = columns.to_vec();
        keep_periods(&mut all, periods);
        self.plan(&all).await
    }

    /// The input of an operator that keeps `columns`, over which `keys` are.
    pub async fn side(
        &self,
        columns: &Projection,
        keys: Vec<Arc<dyn PhysicalExpr>>,
        periods: &[PeriodColumns],
    ) -> Result<(Arc<dyn ExecutionPlan>, OperatorInput)> {
        let mut periods = periods.to_vec();
        let plan = self.plan_with(columns.columns(), &mut periods).await?;
        let columns = Projection::new(&plan.schema(), (0..columns.columns().len()).collect())?;
        Ok((plan, OperatorInput { times: periods, columns, keys }))
    }
}
