//! An indexed table, as the input of a call.

use std::cmp::Ordering;
use std::fmt::{self, Formatter};
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::common::{DFSchema, DFSchemaRef, Result, TableReference};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};
use datafusion_bitemporal_table::SnapshotSource;

/// Every version of a table's rows, which the call above reads through the index. A `TableScan`
/// would mean just the current ones.
#[derive(Clone, Debug)]
pub struct TableNode {
    /// The table.
    pub source: Arc<dyn SnapshotSource>,
    /// What the statement calls it.
    pub name: TableReference,
    schema: DFSchemaRef,
}

impl TableNode {
    /// A plan of just this node.
    pub fn plan(source: Arc<dyn SnapshotSource>, name: TableReference) -> Result<LogicalPlan> {
        let schema = DFSchema::try_from_qualified_schema(name.clone(), source.snapshot().schema())?;
        Ok(LogicalPlan::Extension(Extension {
            node: Arc::new(Self { source, name, schema: Arc::new(schema) }),
        }))
    }
}

impl PartialEq for TableNode {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.source, &other.source) && self.name == other.name
    }
}

impl Eq for TableNode {}

impl PartialOrd for TableNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl Hash for TableNode {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl UserDefinedLogicalNodeCore for TableNode {
    fn name(&self) -> &str {
        "BitemporalTable"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        Vec::new()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "BitemporalTable: {}", self.name)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, _: Vec<LogicalPlan>) -> Result<Self> {
        Ok(self.clone())
    }
}
