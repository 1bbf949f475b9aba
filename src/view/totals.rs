//! Brings sums and counts up to date from the changed rows alone, however large their groups are.

use std::any::Any;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch};
use arrow::compute::kernels::cmp::neq;
use arrow::compute::kernels::numeric::neg_wrapping;
use arrow::compute::{and, or, prep_null_mask_filter};
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{DFSchema, DFSchemaRef, Result, ScalarValue};
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::first_last::FirstValue;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::sum::{Sum, sum};
use datafusion::functions_aggregate::{
    approx_distinct, bit_and_or_xor as bits, bool_and_or, median,
};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlanBuilder, cast, ident};

use super::dataflow::FlowStep;
use super::held_rows::{Delta, HeldRows};
use super::propagation::Propagation;

fn call_in(expr: &Expr) -> Option<&AggregateFunction> {
    match expr {
        Expr::Alias(alias) => call_in(&alias.expr),
        Expr::AggregateFunction(call) => Some(call),
        _ => None,
    }
}

fn is<F: Any>(call: &AggregateFunction) -> bool {
    (call.func.inner().as_ref() as &dyn Any).is::<F>()
}

/// Whether DataFusion's result of the aggregate `expr` is the same in any order of the rows.
pub(super) fn is_exact(expr: &Expr, input: &DFSchema) -> bool {
    let Some(call) = call_in(expr) else { return false };
    let is_float = |it: &Expr| it.get_type(input).map_or(true, |it| it.is_floating());
    let others = [
        bits::bit_and_udaf(),
        bits::bit_or_udaf(),
        bits::bit_xor_udaf(),
        bool_and_or::bool_and_udaf(),
        bool_and_or::bool_or_udaf(),
        median::median_udaf(),
        approx_distinct::approx_distinct_udaf(),
    ];
    is::<Count>(call)
        || is::<Min>(call)
        || is::<Max>(call)
        || (is::<Sum>(call) || is::<Avg>(call)) && !call.params.args.iter().any(is_float)
        || others.contains(&call.func)
}

/// Whether the `column` of `aggregate` is a `first_value` of its `group`, as `DISTINCT ON` makes it.
pub(super) fn repeats_group(aggregate: &Aggregate, column: usize, group: usize) -> bool {
    let call = column
        .checked_sub(aggregate.group_expr.len())
        .and_then(|at| call_in(&aggregate.aggr_expr[at]));
    call.zip(aggregate.group_expr.get(group)).is_some_and(|(call, group)| {
        is::<FirstValue>(call)
            && call.params.filter.is_none()
            && call.params.args.first() == Some(group)
    })
}

/// An aggregate whose result changes by just that over the changed rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AdditiveAggregate {
    Count,
    Sum,
}

impl AdditiveAggregate {
    /// One for each function of `aggregate`, if all are such.
    pub fn all_of(aggregate: &Aggregate) -> Option<Vec<Self>> {
        let results = &aggregate.schema.fields()[aggregate.group_expr.len()..];
        let total = |(expr, result): (&Expr, &Arc<Field>)| {
            let call = call_in(expr).filter(|call| !call.params.distinct)?;
            let adds_exactly = matches!(
                result.data_type(),
                DataType::Int64 | DataType::Decimal128(..) | DataType::Decimal256(..)
            );
            (is::<Count>(call).then_some(Self::Count))
                .or((is::<Sum>(call) && adds_exactly).then_some(Self::Sum))
        };
        aggregate.aggr_expr.iter().zip(results).map(total).collect()
    }
}

fn is_not_zero(values: &ArrayRef) -> Result<BooleanArray> {
    let differs = neq(values, &ScalarValue::new_zero(values.data_type())?.to_scalar()?)?;
    Ok(if differs.nulls().is_some() { prep_null_mask_filter(&differs) } else { differs })
}

/// Which rows of an aggregate are sure to be right. A total that is not zero shows that rows are left,
/// where a sum of zero may have to be NULL, and a count of zero may mean that its group is gone.
fn are_settled(batch: &RecordBatch, totals: &[AdditiveAggregate]) -> Result<BooleanArray> {
    let (groups, results) = batch.columns().split_at(batch.num_columns() - totals.len());
    let mut has_rows = BooleanArray::from(vec![groups.is_empty(); batch.num_rows()]);
    let mut has_sums = BooleanArray::from(vec![true; batch.num_rows()]);
    for (values, total) in results.iter().zip(totals) {
        let is_not_zero = is_not_zero(values)?;
        has_rows = or(&has_rows, &is_not_zero)?;
        if *total == AdditiveAggregate::Sum {
            has_sums = and(&has_sums, &is_not_zero)?;
        }
    }
    Ok(and(&has_rows, &has_sums)?)
}

impl Propagation<'_> {
    /// The aggregate `step` over each sign of its input's changes. A group whose totals are the same
    /// over both has not changed, and is left out.
    pub async fn totals_of_changes(
        &self,
        step: &FlowStep,
        schema: &DFSchemaRef,
    ) -> Result<Delta<HeldRows>> {
        let Delta { inserted, deleted } = self.gross_changes_of(&step.inputs[0].node).await?;
        let over = |rows: HeldRows| {
            (!rows.is_empty()).then(|| step.over_held(&[&rows])).into_iter().collect::<Result<_>>()
        };
        self.hold_delta(schema, Delta { inserted: over(inserted)?, deleted: over(deleted)? })
            .await?
            .net()
    }

    /// The new rows of those groups that their `old` rows and the totals of their `changes` settle. The
    /// other groups must be read.
    pub async fn settled_totals(
        &self,
        totals: &[AdditiveAggregate],
        old: &HeldRows,
        changes: &Delta<HeldRows>,
    ) -> Result<HeldRows> {
        let Delta { inserted: gained, deleted: lost } = changes.clone();
        if totals.is_empty() {
            // A group that has gained a row is there.
            return Ok(gained);
        }
        let (fields, groups) = (old.schema.fields(), old.schema.fields().len() - totals.len());
        let negated = |batch: &RecordBatch| {
            let mut columns = batch.columns().to_vec();
            for values in &mut columns[groups..] {
                *values = neg_wrapping(values)?;
            }
            Ok(RecordBatch::try_new(batch.schema(), columns)?)
        };
        let lost = lost.batches.iter().map(negated).collect::<Result<Vec<_>>>()?;

        let numbered = fields
            .iter()
            .enumerate()
            .map(|(at, it)| Field::new(at.to_string(), it.data_type().clone(), true));
        let numbered = Arc::new(DFSchema::try_from(Schema::new(Vec::from_iter(numbered)))?);
        let parts = HeldRows::new(&numbered, [old.batches.clone(), gained.batches, lost].concat())?;
        let column = |at: usize| ident(at.to_string());
        let sums = (groups..fields.len()).map(|at| sum(column(at)).alias(at.to_string()));
        // A sum of decimals is wider than its terms.
        let results = fields.iter().enumerate().map(|(at, it)| match it.data_type() {
            own if at >= groups && own.is_decimal() => cast(column(at), own.clone()),
            _ => column(at),
        });
        let summed =
            LogicalPlanBuilder::from(parts.plan()?).aggregate((0..groups).map(column), sums)?;
        let new = self.hold(&old.schema, vec![summed.project(results)?.build()?]).await?;
        new.filter(|batch| are_settled(batch, totals))
    }
}
