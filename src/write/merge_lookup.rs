//! Has a `MERGE` find its targets in the key index, so that it costs its source's rows and not the table's.

use std::sync::Arc;

use arrow::array::{Array, RecordBatch};
use arrow::compute::{cast, concat};
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Column, JoinType, Result};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    BinaryExpr, Expr, Join, LogicalPlan, LogicalPlanBuilder, Operator, ident,
};
use datafusion_bitemporal_table::{BatchCounter, SCAN_ADVANTAGE, Snapshot};
use datafusion_bitemporal_udtf::in_key_set;
use futures::TryStreamExt;

use super::query::execute;

/// An indexed column of the target that must equal a value from the source.
struct KeyMatch {
    column: Column,
    data_type: DataType,
    value: Expr,
}

/// The `query` of a merge into `table`. If its condition matches a key, the source has been read into
/// `memory`, and the target is kept to the keys that it has.
pub(super) async fn with_key_lookup(
    query: &LogicalPlan,
    table: &Snapshot,
    state: &SessionState,
    memory: &MemoryReservation,
) -> Result<LogicalPlan> {
    let (mut above, mut node) = (Vec::new(), query);
    let join = loop {
        match (node, node.inputs().as_slice()) {
            (LogicalPlan::Join(join), _) => break join,
            (_, &[input]) => above.push(std::mem::replace(&mut node, input)),
            _ => return Ok(query.clone()),
        }
    };
    let Some(key) = key_match(join, table) else { return Ok(query.clone()) };

    let columns = join.right.schema().columns();
    let all = columns.iter().cloned().map(Expr::Column).chain([key.value]);
    let numbered = all.enumerate().map(|(place, value)| value.alias(place.to_string()));
    let source = LogicalPlanBuilder::from(Arc::clone(&join.right)).project(numbered)?.build()?;
    let mut rows = execute(source, state).await?;
    let field = |field: &Arc<Field>| Field::clone(field).with_nullable(true);
    let schema =
        Arc::new(Schema::new(rows.schema().fields().iter().map(field).collect::<Vec<_>>()));
    let (mut batches, mut counter) = (Vec::new(), BatchCounter::default());
    while let Some(batch) = rows.try_next().await? {
        memory.try_grow(counter.add(&batch))?;
        batches.push(RecordBatch::try_new(Arc::clone(&schema), batch.columns().to_vec())?);
    }

    let mut target = LogicalPlanBuilder::from(Arc::clone(&join.left));
    let keys: Vec<&dyn Array> =
        batches.iter().map(|batch| batch.column(columns.len()).as_ref()).collect();
    // A value that the column cannot hold becomes NULL, but too many for a dictionary are an error.
    if keys.iter().map(|it| it.len()).sum::<usize>() <= table.rows().div_ceil(SCAN_ADVANTAGE)
        && let Ok(keys) = concat(&keys).and_then(|keys| cast(&keys, &key.data_type))
    {
        target = target.filter(in_key_set(Expr::Column(key.column), &keys)?)?;
    }
    let named = |(place, column): (usize, Column)| {
        ident(place.to_string()).alias_qualified(column.relation, column.name)
    };
    let held = provider_as_source(Arc::new(MemTable::try_new(schema, vec![batches])?));
    let source = LogicalPlanBuilder::scan("source", held, None)?
        .project(columns.into_iter().enumerate().map(named))?;
    let (left, right) = (Arc::new(target.build()?), Arc::new(source.build()?));
    let join = LogicalPlan::Join(Join { left, right, ..join.clone() }).recompute_schema()?;
    above
        .into_iter()
        .rev()
        .try_fold(join, |input, node| node.with_new_exprs(node.expressions(), vec![input]))
}

fn key_match(join: &Join, table: &Snapshot) -> Option<KeyMatch> {
    // The other kinds of join need the target's rows that match nothing.
    if !matches!(join.join_type, JoinType::Inner | JoinType::Right) {
        return None;
    }
    let equalities = join.filter.iter().flat_map(split_conjunction).filter_map(|test| match test {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) => Some((&**left, &**right)),
        _ => None,
    });
    let sides = equalities.chain(join.on.iter().map(|(left, right)| (left, right)));
    sides.flat_map(|(a, b)| [(a, b), (b, a)]).find_map(|(own, value)| {
        let (column, compared_as) = match own {
            Expr::Cast(cast) => (cast.expr.try_as_col()?, Some(cast.field.data_type())),
            other => (other.try_as_col()?, None),
        };
        let mut keys = table.layout().ordered_keys().map(|place| table.schema().field(place));
        let data_type = keys.find(|field| *field.name() == column.name)?.data_type().clone();
        let is_usable = join.left.schema().has_column(column)
            && compared_as.is_none_or(|other| is_reversible(&data_type, other))
            && value.column_refs().iter().all(|it| join.right.schema().has_column(it))
            && matches!(
                value,
                Expr::Column(_) | Expr::Cast(_) | Expr::BinaryExpr(_) | Expr::Literal(..)
            )
            && !value.is_volatile();
        is_usable.then(|| KeyMatch { column: column.clone(), data_type, value: value.clone() })
    })
}

/// Whether a value of `own` type is the same after a cast to `other` and back.
fn is_reversible(own: &DataType, other: &DataType) -> bool {
    match (own, other) {
        (DataType::Dictionary(_, own), _) => **own == *other || is_reversible(own, other),
        (DataType::Decimal128(_, own), DataType::Decimal128(_, other)) => own <= other,
        (_, DataType::Decimal128(_, 0..)) => own.is_integer(),
        _ => own.is_integer() && other.is_integer() || own.is_string() && other.is_string(),
    }
}
