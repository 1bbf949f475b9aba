//! What each operator provides.

use std::fmt::Debug;
use std::sync::Arc;

use arrow::datatypes::{Field, FieldRef};
use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::logical_expr::{Expr, ident};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_table::{TimeType, free_name};

use super::{Dependence, Operand};
use crate::nodes::ScanRequest;
use crate::{Constants, can_evaluate};

/// One operator, with its arguments checked.
#[async_trait]
pub(super) trait Body: Debug + Send + Sync {
    fn fields(&self) -> Vec<FieldRef>;

    /// Checks the times and lengths among its arguments.
    fn check_values(&self, operands: &[Operand], constants: Constants) -> Result<()>;

    /// Whether it can apply `filter`, which is over its result, to an input.
    fn takes(&self, _filter: &Expr) -> bool {
        false
    }

    /// How the `wanted` columns depend on the inputs' current rows, if on those alone.
    fn dependence(&self, _: &[Operand], _wanted: &[usize]) -> Result<Option<Dependence>> {
        Ok(None)
    }

    async fn plan(
        &self,
        operands: &[Operand],
        request: ScanRequest<'_>,
    ) -> Result<Arc<dyn ExecutionPlan>>;
}

/// `filter` over the one input of a join that it reads, if it can run there. `origin` gives the input
/// that a column of the result comes from, and its name there.
pub(super) fn on_one_input<'a>(
    filter: &Expr,
    origin: impl Fn(&str) -> Option<(usize, &'a str)>,
) -> Option<(usize, Expr)> {
    let mut read = filter.column_refs().into_iter().map(|column| Some(origin(&column.name)?.0));
    let input = read.next()??;
    if !read.all(|other| other == Some(input)) || !can_evaluate(filter) {
        return None;
    }
    let rename = |node: Expr| match node.try_as_col().and_then(|column| origin(&column.name)) {
        Some((_, name)) => Ok(Transformed::yes(ident(name))),
        None => Ok(Transformed::no(node)),
    };
    Some((input, filter.clone().transform(rename).data().ok()?))
}

/// Adds `period_start` and `period_end`, with `prefix` and under names that are free.
pub(super) fn add_period(fields: &mut Vec<FieldRef>, prefix: &str, time: &TimeType) {
    for edge in ["start", "end"] {
        add_field(fields, &format!("{prefix}period_{edge}"), time.data_type().clone());
    }
}

pub(super) fn add_field(
    fields: &mut Vec<FieldRef>,
    name: &str,
    data_type: arrow::datatypes::DataType,
) {
    let name = free_name(name, |name| fields.iter().any(|field| field.name() == name));
    fields.push(Arc::new(Field::new(name, data_type, true)));
}
