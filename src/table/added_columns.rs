//! Follows the columns that we add to a table through a query: `row_id`, and the `sys_from` and
//! `sys_to` of a versioned table that declares no system period.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection};
use datafusion_bitemporal_table::SnapshotSource;
use datafusion_bitemporal_udtf::nodes::{CallNode, node_of};
use datafusion_bitemporal_udtf::{Operator, Spans, WindowFunction, raised};

use super::source_of;
use crate::load::{are_added_names, has_added_system_period};

/// Where a column of a query comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ColumnOrigin {
    /// It is the user's own.
    User,
    /// It is ours, and the query asks for it by name.
    Named,
    /// It is ours, and came with its table or with a `*`.
    Implicit,
}

/// The origin of the column at `place` in the result of `plan`.
#[recursive::recursive]
pub(crate) fn origin(plan: &LogicalPlan, place: usize) -> ColumnOrigin {
    let column = Column::from(plan.schema().qualified_field(place));
    let named = |origin| {
        if origin == ColumnOrigin::User { ColumnOrigin::User } else { ColumnOrigin::Named }
    };
    if let Some(table) = source_of(plan) {
        let is_added = added_names(&table).contains(&column.name);
        return if is_added { ColumnOrigin::Implicit } else { ColumnOrigin::User };
    } else if let Some(call) = raised(plan) {
        return origin(&call, place);
    }
    match plan {
        _ if passes_rows_on(plan) => origin_of(plan.inputs()[0], &Column::from_name(column.name)),
        LogicalPlan::SubqueryAlias(alias) => origin(&alias.input, place),
        LogicalPlan::Union(union) => origin(&union.inputs[0], place),
        LogicalPlan::Projection(projection) => match &projection.expr[place] {
            Expr::Column(read) => match origin_of(&projection.input, read) {
                ColumnOrigin::Implicit if has_star(projection, read) => ColumnOrigin::Implicit,
                other => named(other),
            },
            _ => ColumnOrigin::User,
        },
        LogicalPlan::Aggregate(aggregate) => named(origin_of(&aggregate.input, &column)),
        _ => {
            let input = plan.inputs().into_iter().find(|input| input.schema().has_column(&column));
            input.map_or(ColumnOrigin::User, |input| origin_of(input, &column))
        }
    }
}

/// The origin of `column` in the result of `plan`.
pub(crate) fn origin_of(plan: &LogicalPlan, column: &Column) -> ColumnOrigin {
    plan.schema()
        .maybe_index_of_column(column)
        .map_or(ColumnOrigin::User, |place| origin(plan, place))
}

/// Whether `projection` looks like a `*` over the table of `column`, which the plan no longer
/// records. It has all of that table's columns or, as after `EXCLUDE`, all three of ours.
fn has_star(projection: &Projection, column: &Column) -> bool {
    let is_kept = |it: &&Column| projection.schema.has_column_with_unqualified_name(&it.name);
    let mut all = projection.input.schema().columns();
    all.retain(|other| other.relation == column.relation);
    let kept: Vec<_> = all.iter().filter(is_kept).collect();
    kept.len() == all.len()
        || matches!(kept[..], [.., from, to, _] if are_added_names(&from.name, &to.name))
}

/// Whether `plan` is a call whose columns are its first input's, where they have the same names.
fn passes_rows_on(plan: &LogicalPlan) -> bool {
    node_of::<CallNode<Spans>>(plan).is_some()
        || node_of::<CallNode<WindowFunction>>(plan)
            .is_some_and(|call| call.function != WindowFunction::Aggregate)
        || node_of::<CallNode<Operator>>(plan).is_some_and(|call| {
            matches!(call.function, Operator::Changes | Operator::Join | Operator::AsofJoin)
        })
}

fn added_names(table: &Arc<dyn SnapshotSource>) -> Vec<String> {
    let snapshot = table.snapshot();
    let (fields, row_id) = (snapshot.schema().fields(), snapshot.layout().row_id_column());
    let is_added = table.is_versioned() && has_added_system_period(snapshot.layout());
    fields[if is_added { row_id - 2 } else { row_id }..]
        .iter()
        .map(|it| it.name().clone())
        .collect()
}
