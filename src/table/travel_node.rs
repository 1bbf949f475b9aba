//! A table with `FOR` clauses, as a node of the logical plan.

use std::cmp::Ordering;
use std::fmt::{self, Formatter};
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{DFSchema, DFSchemaRef, Result, TableReference};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};
use datafusion_bitemporal_udtf::nodes::as_scan;
use datafusion_bitemporal_udtf::{Constants, parameters};

use super::BitemporalTable;
use super::clauses::{Clause, SYSTEM_TIME, parameters_in, travel, with_parameters};

/// The rows of a table that its clauses ask for. Its expressions are the parameters in their times.
#[derive(Clone, Debug)]
pub(crate) struct TravelNode {
    pub table: BitemporalTable,
    pub name: TableReference,
    schema: DFSchemaRef,
}

impl TravelNode {
    pub fn plan(
        table: &BitemporalTable,
        name: TableReference,
        clauses: Vec<Clause>,
        constants: Constants,
    ) -> Result<LogicalPlan> {
        if parameters_in(&clauses).is_empty() {
            travel(&clauses, &table.source.snapshot(), constants)?;
        }
        let table = BitemporalTable { clauses: clauses.into(), ..table.clone() };
        Self::new(table, name).map(Self::into_plan)
    }

    pub fn new(table: BitemporalTable, name: TableReference) -> Result<Self> {
        let schema = Arc::new(DFSchema::try_from_qualified_schema(name.clone(), &table.schema())?);
        Ok(Self { table, name, schema })
    }

    /// This table with `clauses` too, unless it lacks system time or has a clause on that already.
    pub fn with_system_time(
        &self,
        clauses: &[Clause],
        constants: Constants,
    ) -> Result<Option<LogicalPlan>> {
        let own = &self.table.clauses;
        if self.table.source.snapshot().layout().periods.system.is_none()
            || own.iter().any(|clause| clause.period == SYSTEM_TIME)
        {
            return Ok(None);
        }
        Self::plan(&self.table, self.name.clone(), [own.as_ref(), clauses].concat(), constants)
            .map(Some)
    }

    pub fn into_plan(self) -> LogicalPlan {
        LogicalPlan::Extension(Extension { node: Arc::new(self) })
    }

    /// The same rows from standard nodes alone.
    pub fn lowered(&self) -> Result<LogicalPlan> {
        as_scan(Arc::new(self.table.clone()), self.name.table(), self.name.clone())?.build()
    }

    /// This node with the value of each subquery in its times.
    pub async fn evaluated(&self, session: &dyn datafusion::catalog::Session) -> Result<Self> {
        self.with_exprs_and_inputs(
            parameters::evaluate(session, self.expressions()).await?,
            Vec::new(),
        )
    }
}

impl PartialEq for TravelNode {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.table.source, &other.table.source)
            && self.table.clauses == other.table.clauses
            && self.name == other.name
    }
}

impl Eq for TravelNode {}

impl PartialOrd for TravelNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl Hash for TravelNode {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl UserDefinedLogicalNodeCore for TravelNode {
    fn name(&self) -> &str {
        "TimeTravel"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        Vec::new()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        parameters_in(&self.table.clauses)
    }

    fn fmt_for_explain(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "TimeTravel: {}", self.name)?;
        self.table.clauses.iter().try_for_each(|clause| write!(f, " {clause}"))
    }

    fn with_exprs_and_inputs(&self, exprs: Vec<Expr>, _: Vec<LogicalPlan>) -> Result<Self> {
        let mut node = self.clone();
        node.table.clauses = with_parameters(&self.table.clauses, exprs)?.into();
        Ok(node)
    }
}
