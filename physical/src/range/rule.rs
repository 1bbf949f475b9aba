//! Answers an ordinary `count`, `sum` or `avg` over a rectangle from the index.

use std::any::Any;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::sum::Sum;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::{CastExpr, Column, Literal};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::placeholder_row::PlaceholderRowExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion_bitemporal_table::{KeyLimits, RangeIndex, Rectangle, Snapshot, ValueScale};

use crate::{BatchMap, Details, MapExec, ScanExec};

/// The rule that answers aggregates from a range index. It must run before DataFusion distributes the
/// aggregate's input.
#[derive(Debug)]
pub struct RangeAggregates;

impl PhysicalOptimizerRule for RangeAggregates {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        plan.transform_down(|node| {
            Ok(from_index(&node).map_or(Transformed::no(node), Transformed::yes))
        })
        .data()
    }

    fn name(&self) -> &str {
        "bitemporal_range_aggregates"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum RangeResult {
    Rows,
    Values,
    Sum,
    Average,
}

/// The scan below `plan`, through any projections.
fn scan_of(plan: &Arc<dyn ExecutionPlan>) -> Option<&ScanExec> {
    plan.downcast_ref::<ScanExec>()
        .or_else(|| scan_of(plan.downcast_ref::<ProjectionExec>()?.input()))
}

/// The table's column that `expr` reads from `plan`, looking through the cast that `sum` or `avg` needs.
fn column_of(expr: &Arc<dyn PhysicalExpr>, plan: &Arc<dyn ExecutionPlan>) -> Option<usize> {
    if let Some(cast) = expr.downcast_ref::<CastExpr>() {
        let (from, to) = (cast.expr().data_type(&plan.schema()).ok()?, cast.cast_type());
        let widens = match to {
            DataType::Int64 => from.is_signed_integer(),
            DataType::UInt64 => from.is_unsigned_integer(),
            _ => *to == DataType::Float64 && from.is_integer(),
        };
        return column_of(cast.expr(), plan).filter(|_| widens);
    }
    let place = expr.downcast_ref::<Column>()?.index();
    match plan.downcast_ref::<ProjectionExec>() {
        Some(projection) => column_of(&projection.expr()[place].expr, projection.input()),
        None => Some(plan.downcast_ref::<ScanExec>()?.columns().columns()[place]),
    }
}

fn wanted(
    call: &AggregateFunctionExpr,
    input: &Arc<dyn ExecutionPlan>,
    index: &RangeIndex,
) -> Option<RangeResult> {
    let (function, arguments): (&dyn Any, _) = (call.fun().inner().as_ref(), call.expressions());
    let ([argument], false) = (arguments.as_slice(), call.is_distinct()) else { return None };
    if function.is::<Count>()
        && argument.downcast_ref::<Literal>().is_some_and(|it| !it.value().is_null())
    {
        return Some(RangeResult::Rows);
    }
    column_of(argument, input).filter(|&column| column == index.definition.value)?;
    let [sum, average] = index.unit.result_types();
    match call.field().data_type() {
        _ if function.is::<Count>() => Some(RangeResult::Values),
        // DataFusion rounds at each float that it adds, and the index does not.
        _ if matches!(index.unit, ValueScale::Float(_)) => None,
        result if function.is::<Sum>() && *result == sum => Some(RangeResult::Sum),
        result => (function.is::<Avg>() && *result == average).then_some(RangeResult::Average),
    }
}

fn from_index(plan: &Arc<dyn ExecutionPlan>) -> Option<Arc<dyn ExecutionPlan>> {
    let last =
        plan.downcast_ref::<AggregateExec>().filter(|it| it.group_expr().is_true_no_grouping())?;
    let first = match last.mode() {
        AggregateMode::Single => last,
        AggregateMode::Final => last.input().downcast_ref::<AggregateExec>()?,
        _ => return None,
    };
    let scan =
        scan_of(first.input()).filter(|_| first.filter_expr().iter().all(Option::is_none))?;
    scan.rectangles().iter().find_map(|rectangle| {
        let calls =
            first.aggr_expr().iter().map(|call| wanted(call, first.input(), &rectangle.index));
        let (calls, table) = (calls.collect::<Option<Vec<_>>>()?, Arc::clone(scan.snapshot()));
        let adds_floats = calls.contains(&RangeResult::Average)
            && !matches!(rectangle.index.unit, ValueScale::Decimal { .. });
        // An index that does not fit in memory is no reason for the query to fail.
        let built = rectangle.index.at(&table, &rectangle.pool).ok()?;
        if calls.is_empty() || adds_floats && !built.fits_floats() {
            return None;
        }
        let mut details = Details::default();
        details.add("function", "range_aggregate");
        details.add("index", &rectangle.index.definition.name);
        let answer =
            Answer { rectangle: Arc::clone(rectangle), table, calls, schema: plan.schema() };
        let one_row = Arc::new(PlaceholderRowExec::new(Arc::new(Schema::empty())));
        Some(Arc::new(MapExec::new(Arc::new(answer), one_row, details)) as _)
    })
}

#[derive(Debug)]
struct Answer {
    rectangle: Arc<Rectangle>,
    table: Arc<Snapshot>,
    calls: Vec<RangeResult>,
    schema: SchemaRef,
}

impl BatchMap for Answer {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn map(&self, _: &RecordBatch) -> Result<RecordBatch> {
        let Rectangle { index, pool, keys, started_by, not_ended_by } = self.rectangle.as_ref();
        let (built, key_type) =
            (index.at(&self.table, pool)?, self.table.schema().field(keys.column).data_type());
        let limits = [
            KeyLimits::of(&keys.low, false, key_type)?,
            KeyLimits::of(&keys.high, true, key_type)?,
        ];
        let sums = built.sums(&self.table, &limits, &[[*started_by, *not_ended_by]])?;
        let column = |wanted: &RangeResult| -> Result<ArrayRef> {
            match wanted {
                RangeResult::Rows => Ok(Arc::new(Int64Array::from(vec![sums[0].rows()]))),
                RangeResult::Values => Ok(Arc::new(Int64Array::from(vec![sums[0].values()]))),
                RangeResult::Sum => Ok(built.unit.sums(&sums)),
                RangeResult::Average => built.unit.averages(&sums),
            }
        };
        Ok(RecordBatch::try_new(
            self.schema(),
            self.calls.iter().map(column).collect::<Result<_>>()?,
        )?)
    }
}
