//! Spans as a table, for standard operators to filter and join.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{
    Expr, LogicalPlan, TableProviderFilterPushDown, TableType, ident, lit,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_index::{Axis, Bounds, Endpoint, OPEN, Path, Region, Tick};
use datafusion_bitemporal_physical::{SpanSource, SpansExec};
use datafusion_bitemporal_table::{PeriodColumns, Projection, Snapshot};

use super::Spans;
use crate::expressions::predicate;
use crate::inputs::OperandRead;
use crate::nodes::{CallNode, QUALIFIER, as_scan};

/// The rows of a window's input that are in it at some wanted step, each with its span.
#[derive(Debug)]
pub(super) struct SpansTable {
    pub call: CallNode<Spans>,
    pub snapshot: Arc<Snapshot>,
    pub path: Path,
    /// Holds every row that is in the window at a wanted step.
    pub region: Region,
}

impl SpansTable {
    /// A plan with the columns of the call, and its `filter` applied.
    pub fn into_plan(self) -> Result<LogicalPlan> {
        let filter = self.call.checked.filter.clone();
        let scan = as_scan(Arc::new(self), "spans", QUALIFIER)?;
        match filter {
            Some(filter) => scan.filter(filter)?.build(),
            None => scan.build(),
        }
    }
}

/// Whether `test` raises no error on any row, and so may see rows that are never in the window.
fn cannot_fail(test: &Expr) -> bool {
    let may_fail = |node: &Expr| {
        Ok(match node {
            Expr::BinaryExpr(it) => !it.op.is_logic_operator() && it.op.swap().is_none(),
            Expr::Column(_)
            | Expr::Literal(..)
            | Expr::Not(_)
            | Expr::IsNull(_)
            | Expr::IsNotNull(_)
            | Expr::InList(_) => false,
            _ => true,
        })
    };
    test.exists(may_fail).is_ok_and(|may_fail| !may_fail)
}

/// Tests that every row in `region` passes, in a form that a file's statistics can answer. A row
/// with no start passes too, as does one that would with its period turned round, so that these are
/// reported.
fn period_tests(period: &PeriodColumns, [starts, ends]: [Bounds; 2], rows: &Schema) -> Vec<Expr> {
    let column = |side: usize| ident(rows.field(period.columns[side]).name());
    let compared = |side: usize, tick: Tick, compare: fn(Expr, Expr) -> Expr| {
        let (field, time) = (rows.field(period.columns[side]), &period.types[side]);
        // A `Date64` may hold a time of day, which its tick leaves out.
        let is_plain = field.data_type() == time.data_type()
            && *field.data_type() != arrow::datatypes::DataType::Date64;
        if !is_plain || !time.same_ticks(&period.time) || !time.edges().contains(tick) {
            return None;
        }
        let value = ScalarValue::try_from_array(&time.array(vec![tick].into()).ok()?, 0).ok()?;
        Some(compare(column(side), lit(value)))
    };
    let test =
        |side, tick, compare| Some(compared(side, tick, compare)?.or(column(side).is_null()));
    let either_way = |side: usize, tick, compare| {
        let tests =
            [test(side, tick, compare)?].into_iter().chain(compared(1 - side, tick, compare));
        tests.reduce(Expr::or)
    };
    let least_end = ends
        .min
        .saturating_sub(period.inclusive_end.into())
        .min(period.types[1].open_from())
        .min(OPEN - 1);
    let tests = [
        test(0, starts.min, Expr::gt_eq),
        either_way(0, starts.max, Expr::lt_eq),
        either_way(1, least_end, Expr::gt_eq),
        test(1, ends.max, Expr::lt_eq),
    ];
    tests.into_iter().flatten().collect()
}

#[async_trait]
impl TableProvider for SpansTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.call.columns())
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        use TableProviderFilterPushDown::{Exact, Unsupported};
        let rows = self.call.inputs[0].schema();
        let takes = |test: &Expr| {
            cannot_fail(test)
                && test
                    .column_refs()
                    .iter()
                    .all(|it| rows.has_column_with_unqualified_name(&it.name))
        };
        Ok(filters.iter().map(|test| if takes(test) { Exact } else { Unsupported }).collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let wanted =
            projection.cloned().unwrap_or_else(|| (0..self.schema().fields().len()).collect());
        let output = Projection::new(&self.schema(), wanted.clone())?;
        // The workers of a cluster send the rows that their indexes find, with their periods.
        if self.call.table().is_some() && self.snapshot.remote().is_none() {
            let source = SpanSource::Index {
                snapshot: Arc::clone(&self.snapshot),
                filter: predicate(session, self.snapshot.schema(), filters.to_vec())?,
                outputs: session
                    .config()
                    .target_partitions()
                    .min(self.snapshot.partition_count())
                    .max(1),
            };
            return Ok(Arc::new(SpansExec::new(source, self.path.clone(), output)?));
        }

        let (operand, mut periods) = (self.call.operand(), self.snapshot.layout().periods.clone());
        let (rows, table) = (
            operand.schema(),
            self.call.table().map(|_| (Arc::clone(&self.snapshot), self.region)),
        );
        let mut read = OperandRead::new(session, &operand, table)?;
        read.filters.extend_from_slice(filters);
        for axis in Axis::BOTH.into_iter().filter(|_| self.call.table().is_none()) {
            let bounds = Endpoint::of(axis).map(|endpoint| self.region[endpoint]);
            read.filters.extend(
                periods[axis].iter().flat_map(|period| period_tests(period, bounds, &rows)),
            );
        }

        let kept: Vec<_> =
            wanted.iter().copied().filter(|&column| column < rows.fields().len()).collect();
        let both: Vec<_> =
            [&mut periods.system, &mut periods.application].into_iter().flatten().collect();
        let input = read.plan_with(&kept, both).await?;
        let place = |column: &usize| match column.checked_sub(rows.fields().len()) {
            Some(side) => input.schema().fields().len() + side,
            None => kept.iter().position(|other| other == column).unwrap_or_default(),
        };
        let output = output.moved_to(place);
        Ok(Arc::new(SpansExec::new(
            SpanSource::Plan { input, periods },
            self.path.clone(),
            output,
        )?))
    }
}
