//! The test that a period's end is open. That depends on its type, so it waits for planning.

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{ExprSchemable, lit, try_cast};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Value};
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::TimeType;

const OPERATOR: &str = "SQL:2011 IS OPEN FROM";

/// Whether `end` is NULL, or `open_from` or later. By default that is its type's first open end.
pub(super) fn is_open(end: ast::Expr, open_from: Option<Tick>) -> ast::Expr {
    let limit = open_from.map_or(Value::Null, |tick| Value::Number(tick.to_string(), false));
    let (left, right) = (Box::new(end), Box::new(ast::Expr::value(limit)));
    ast::Expr::BinaryOp { left, op: BinaryOperator::Custom(OPERATOR.to_owned()), right }
}

/// Plans what [`is_open`] gives.
#[derive(Debug)]
pub(crate) struct OpenEndPlanner;

impl ExprPlanner for OpenEndPlanner {
    fn plan_binary_op(
        &self,
        expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        if !matches!(&expr.op, BinaryOperator::Custom(name) if name == OPERATOR) {
            return Ok(PlannerResult::Original(expr));
        }
        let RawBinaryExpr { left: end, right: limit, .. } = expr;
        let time = match end.get_type(schema)?.is_string() {
            true => try_cast(end.clone(), DataType::Date32),
            false => end.clone(),
        };
        let Some(time_type) = TimeType::new(&time.get_type(schema)?)? else {
            return Ok(PlannerResult::Planned(end.is_null()));
        };
        let given = limit.as_literal().and_then(|it| Tick::try_from(it.clone()).ok());
        let first_open = time_type.array(vec![given.unwrap_or(time_type.open_from())].into())?;
        let is_late = time.gt_eq(lit(ScalarValue::try_from_array(&first_open, 0)?));
        Ok(PlannerResult::Planned(end.is_null().or(is_late.is_true())))
    }
}
