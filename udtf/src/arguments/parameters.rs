//! The parts of arguments whose values come later: `$1`, and uncorrelated scalar subqueries.
//!
//! A node shows DataFusion just these as its expressions. The rest it evaluates itself, since
//! DataFusion would fold a `TIMESTAMP` literal into nanoseconds, and `now()` into UTC.

use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, ScalarValue, exec_err};
use datafusion::logical_expr::{Expr, lit};
use datafusion::physical_plan::collect;

pub(crate) fn is_parameter(expr: &Expr) -> bool {
    match expr {
        Expr::Placeholder(_) => true,
        Expr::ScalarSubquery(subquery) => subquery.outer_ref_columns.is_empty(),
        _ => false,
    }
}

/// The parameters in `exprs`, in order.
pub fn find<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> Vec<Expr> {
    let mut found = Vec::new();
    for expr in exprs {
        let _ = expr.apply(|node| {
            found.extend(Some(node).filter(|node| is_parameter(node)).cloned());
            Ok(TreeNodeRecursion::Continue)
        });
    }
    found
}

/// Puts `values` in the places of the parameters in `exprs`, in the order of [`find`].
pub fn replace<'a>(exprs: impl IntoIterator<Item = &'a mut Expr>, values: Vec<Expr>) -> Result<()> {
    let mut values = values.into_iter();
    for expr in exprs {
        let replaced = std::mem::take(expr).transform_up(|node| {
            let value = is_parameter(&node).then(|| values.next()).flatten();
            Ok(value.map_or(Transformed::no(node), |value| Transformed::yes(value.unalias())))
        });
        *expr = replaced?.data;
    }
    Ok(())
}

/// Runs each subquery among `parameters`, and gives its value in its place.
pub async fn evaluate(session: &dyn Session, mut parameters: Vec<Expr>) -> Result<Vec<Expr>> {
    for parameter in &mut parameters {
        let Expr::ScalarSubquery(query) = parameter else { continue };
        let plan = session.create_physical_plan(&query.subquery).await?;
        let mut value = ScalarValue::try_from(plan.schema().field(0).data_type())?;
        let batches = collect(plan, session.task_ctx()).await?;
        if batches.iter().map(|batch| batch.num_rows()).sum::<usize>() > 1 {
            return exec_err!(
                "a subquery in an argument gives more than one row: aggregate them, or add LIMIT 1"
            );
        }
        if let Some(batch) = batches.iter().find(|batch| batch.num_rows() > 0) {
            value = ScalarValue::try_from_array(batch.column(0), 0)?;
        }
        *parameter = lit(value);
    }
    Ok(parameters)
}
