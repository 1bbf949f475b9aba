//! Lets NULLs in `VALUES` reach our own check.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};

/// `query`, with NULL allowed in each list of values. DataFusion gives such a list its target's
/// `NOT NULL`, and would refuse a NULL under the name `column1`.
pub(crate) fn with_nullable_values(query: LogicalPlan) -> Result<LogicalPlan> {
    let has_null =
        |row: &Vec<Expr>| row.iter().any(|it| it.nullable(&DFSchema::empty()).unwrap_or(true));
    let mut is_changed = false;
    let allow_nulls = |node: LogicalPlan| match node {
        LogicalPlan::Values(mut values) if values.values.iter().any(has_null) => {
            let fields = values.schema.iter().map(|(table, field)| {
                (table.cloned(), Arc::new(field.as_ref().clone().with_nullable(true)))
            });
            let metadata = values.schema.metadata().clone();
            values.schema = Arc::new(DFSchema::new_with_metadata(fields.collect(), metadata)?);
            is_changed = true;
            Ok(Transformed::yes(LogicalPlan::Values(values)))
        }
        other if is_changed => other.recompute_schema().map(Transformed::yes),
        other => Ok(Transformed::no(other)),
    };
    query.transform_up(allow_nulls).data()
}
