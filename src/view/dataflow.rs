//! A view's optimized plan, as a tree that says which rows bear on which.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, DFSchemaRef, Result, internal_datafusion_err};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, TableScan};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion_bitemporal_table::{self as table, PeriodColumns, with_only};
use datafusion_bitemporal_udtf::Operator;
use datafusion_bitemporal_udtf::nodes::{CallNode, CallTable};

use super::held_rows::HeldRows;

pub(super) type BoundExpr = Arc<dyn PhysicalExpr>;

pub(super) struct FlowNode {
    pub schema: DFSchemaRef,
    pub kind: FlowKind,
}

#[expect(clippy::large_enum_variant, reason = "a query has few, and most are steps")]
pub(super) enum FlowKind {
    Table(TableRead),
    /// Rows that have not changed since the last refresh, and have no index.
    Constant(LogicalPlan),
    Step(FlowStep),
}

/// Some columns of one of our tables.
pub(super) struct TableRead {
    /// Its place among the pinned tables.
    pub place: usize,
    pub columns: table::Projection,
    pub only_current: bool,
}

pub(super) struct FlowStep {
    pub operation: FlowOperation,
    pub inputs: Vec<FlowInput>,
    pub rule: StepRule,
}

/// How a step's result follows from its inputs.
#[expect(clippy::large_enum_variant, reason = "a query has few steps")]
pub(super) enum StepRule {
    /// Each row of any input gives its own part of the result.
    RowByRow,
    /// The rows of each key, in all inputs together, give their own part.
    KeyByKey {
        /// The input's period, if its rows bear only on the times at which they hold.
        period: Option<PeriodColumns>,
        /// Whether the same rows always give the same result, to the last bit.
        is_exact: bool,
    },
    /// Each row of a linear input gives its own part, with the other input's rows of its key. A full join has
    /// no linear input.
    Join { matches_nulls: bool },
}

pub(super) struct FlowInput {
    pub node: FlowNode,
    pub keys: Vec<BoundExpr>,
    pub is_linear: bool,
    /// For the first columns of the step's result, the value in this input that each has, if one does.
    /// In a join, that of an input that is not linear may be NULL instead.
    pub origins: Vec<Option<BoundExpr>>,
}

pub(super) enum FlowOperation {
    /// A node of DataFusion's, whose inputs are to be replaced.
    Standard(LogicalPlan),
    /// Gives the rows of any one input the names of a union's columns.
    Union(DFSchemaRef),
    /// A scan of `call`, which reads these columns of each input.
    Call { call: CallNode<Operator>, reads: Vec<BTreeSet<usize>>, scan: TableScan },
}

impl FlowNode {
    /// How many steps its longest way down to a table has.
    pub fn depth(&self) -> usize {
        let FlowKind::Step(step) = &self.kind else { return 0 };
        1 + step.inputs.iter().map(|it| it.node.depth()).max().unwrap_or(0)
    }

    /// Whether it reads `column` of the table at `place`.
    pub fn reads(&self, place: usize, column: usize) -> bool {
        match &self.kind {
            FlowKind::Table(read) => {
                read.place == place && read.columns.columns().contains(&column)
            }
            FlowKind::Constant(_) => false,
            FlowKind::Step(step) => step.inputs.iter().any(|it| it.node.reads(place, column)),
        }
    }
}

impl FlowStep {
    /// The step over `inputs`, which stand for some rows of its own. A union takes one at a time.
    pub fn over(&self, inputs: Vec<LogicalPlan>) -> Result<LogicalPlan> {
        let mut inputs = inputs.into_iter();
        let mut next =
            || inputs.next().ok_or_else(|| internal_datafusion_err!("a step lacks an input"));
        match &self.operation {
            FlowOperation::Standard(plan) => {
                plan.clone().map_children(|_| next().map(Transformed::yes)).data()
            }
            FlowOperation::Union(schema) => {
                let input = next()?;
                let columns = input.schema().columns().into_iter().zip(schema.columns());
                let columns = columns.map(|(own, named)| {
                    Expr::Column(own).alias_qualified(named.relation, named.name)
                });
                let renamed = Projection::try_new_with_schema(
                    columns.collect(),
                    input.into(),
                    Arc::clone(schema),
                );
                renamed.map(LogicalPlan::Projection)
            }
            FlowOperation::Call { .. } => Err(internal_datafusion_err!("a call needs held rows")),
        }
    }

    /// The step over these rows of its inputs.
    pub fn over_held(&self, inputs: &[&HeldRows]) -> Result<LogicalPlan> {
        let FlowOperation::Call { call, reads, scan } = &self.operation else {
            return self.over(inputs.iter().map(|rows| rows.plan()).collect::<Result<_>>()?);
        };
        let whole = call.inputs.iter().zip(reads).zip(inputs);
        let whole = whole
            .map(|((input, read), rows)| with_placeholders(rows, read, input.schema().inner()));
        let call = CallTable(call.over_rows(whole.collect::<Result<_>>()?));
        Ok(LogicalPlan::TableScan(TableScan {
            source: provider_as_source(Arc::new(call)),
            ..scan.clone()
        }))
    }
}

/// A scan of `rows`, which are the columns `read` of `whole`, with every column at its place there.
fn with_placeholders(
    rows: &HeldRows,
    read: &BTreeSet<usize>,
    whole: &SchemaRef,
) -> Result<LogicalPlan> {
    let widened = |batch: &RecordBatch| {
        let own = |at: usize| {
            read.contains(&at).then(|| Arc::clone(batch.column(read.range(..at).count())))
        };
        with_only(whole, batch.num_rows(), own)
    };
    let schema = widened(&RecordBatch::new_empty(Arc::clone(rows.schema.inner())))?.schema();
    let batches = rows.batches.iter().map(widened).collect::<Result<Vec<_>>>()?;
    HeldRows::new(&Arc::new(DFSchema::try_from(schema)?), batches)?.plan()
}

/// The columns of `schema`, each as itself.
pub(super) fn columns_of(schema: &Schema) -> impl Iterator<Item = BoundExpr> {
    schema
        .fields()
        .iter()
        .enumerate()
        .map(|(at, field)| Arc::new(Column::new(field.name(), at)) as _)
}
