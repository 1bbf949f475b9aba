//! What each operator provides.

use std::fmt::Debug;
use std::sync::Arc;

use arrow::datatypes::{Field, FieldRef};
use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_table::{TimeType, free_name};

use super::Operand;
use crate::Constants;
use crate::nodes::ScanRequest;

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

    async fn plan(
        &self,
        operands: &[Operand],
        request: ScanRequest<'_>,
    ) -> Result<Arc<dyn ExecutionPlan>>;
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
