//! Gives a statement's placeholders their values.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, ParamValues, Result, ScalarValue, plan_err};
use datafusion::logical_expr::expr::Placeholder;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, Projection, SetVariable, Statement, cast, lit,
};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use pyo3::prelude::*;

use crate::scalars::scalar;

tokio::task_local! {
    /// Those of the statement that this task is planning.
    static CURRENT: Parameters;
}

/// Values by the name or number that follows `$`.
#[derive(Clone, Debug, Default)]
pub struct Parameters(pub HashMap<String, ScalarValue>);

impl<'py> FromPyObject<'_, 'py> for Parameters {
    type Error = PyErr;

    fn extract(given: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let given: HashMap<String, Bound<PyAny>> = given.extract()?;
        let converted = given.into_iter().map(|(name, value)| Ok((name, scalar(&value)?)));
        converted.collect::<PyResult<_>>().map(Self)
    }
}

impl Parameters {
    /// Runs `planning`, in which [`ParameterTypes`] knows these.
    pub fn typing<F: Future>(&self, planning: F) -> impl Future<Output = F::Output> + use<F> {
        CURRENT.scope(self.clone(), planning)
    }

    /// The plan of `sql`, if it is `SET name = $1`, which DataFusion refuses.
    pub fn setting(&self, sql: &str) -> Result<Option<LogicalPlan>> {
        const LONGEST: usize = 1000;
        let is_set = sql.trim_start().get(..3).is_some_and(|it| it.eq_ignore_ascii_case("set"));
        let parsed =
            (is_set && sql.len() < LONGEST).then(|| Parser::parse_sql(&GenericDialect, sql));
        if let Some(Ok([ast::Statement::Set(ast::Set::SingleAssignment { variable, values, .. })])) =
            parsed.as_ref().map(|it| it.as_deref())
            && let [ast::Expr::Value(value)] = values.as_slice()
            && let ast::Value::Placeholder(name) = &value.value
            && let Some(value) = self.0.get(&name[1..]).filter(|it| !it.is_null())
        {
            let (variable, value) =
                (variable.to_string().to_lowercase(), value.cast_to(&DataType::Utf8)?.to_string());
            return Ok(Some(LogicalPlan::Statement(Statement::SetVariable(SetVariable {
                variable,
                value,
            }))));
        }
        Ok(None)
    }

    /// `plan` with the values in place. Each placeholder needs one, and each must be used.
    pub fn bind(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if matches!(plan, LogicalPlan::Statement(_)) && self.0.is_empty() {
            // The parameters of a `PREPARE` are for `EXECUTE` to give.
            return Ok(plan);
        }
        let wanted = plan.get_parameter_names()?;
        if let Some(name) = wanted.iter().filter(|it| !self.0.contains_key(&it[1..])).min() {
            return plan_err!(
                "{name} has no value: write $1, $2 and so on with a list of parameters, or $name with a dict"
            );
        }
        if let Some(name) = self.0.keys().filter(|it| !wanted.contains(&format!("${it}"))).min() {
            return plan_err!("a parameter was given for ${name}, which is not used: leave it out");
        }
        if wanted.is_empty() {
            return Ok(plan);
        }
        let plan = plan.transform_down(cast_written_values).data()?;
        let plan = plan.transform_up_with_subqueries(|node| {
            let names = NamePreserver::new(&node);
            node.map_expressions(|expr| {
                let name = names.save(&expr);
                Ok(expr.transform_up(|it| self.as_duration(it))?.update_data(|it| name.restore(it)))
            })
        });
        plan.data()?.with_param_values(ParamValues::from(self.0.clone()))
    }

    /// A `timedelta` that is compared with a duration, as one. DataFusion would compare the two as
    /// intervals, where one day exceeds any number of hours.
    fn as_duration(&self, expr: Expr) -> Result<Transformed<Expr>> {
        const NANOS_PER_DAY: i128 = 86_400_000_000_000;
        if let Expr::Placeholder(Placeholder { id, field: Some(field) }) = &expr
            && matches!(field.data_type(), DataType::Duration(_))
            && let Some(ScalarValue::IntervalMonthDayNano(Some(length))) = self.0.get(&id[1..])
        {
            let nanos = i128::from(length.days) * NANOS_PER_DAY + i128::from(length.nanoseconds);
            let Ok(nanos) = i64::try_from(nanos) else {
                return plan_err!(
                    "{id} is too long for a duration: compare times, and not their difference"
                );
            };
            return Ok(Transformed::yes(lit(ScalarValue::DurationNanosecond(Some(nanos)))));
        }
        Ok(Transformed::no(expr))
    }
}

/// Gives a parameter in a sum or a difference the type of its value. DataFusion would assume that of the
/// other operand, and refuse to add two dates.
#[derive(Debug)]
pub struct ParameterTypes;

impl ExprPlanner for ParameterTypes {
    fn plan_binary_op(
        &self,
        mut expr: RawBinaryExpr,
        _: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        let is_sum = matches!(expr.op, BinaryOperator::Plus | BinaryOperator::Minus);
        for operand in [&mut expr.left, &mut expr.right].into_iter().filter(|_| is_sum) {
            if let Expr::Placeholder(Placeholder { id, field: field @ None }) = operand {
                let known = CURRENT.try_with(|it| it.0.get(&id[1..]).map(ScalarValue::data_type));
                let known =
                    known.ok().flatten().filter(|it| !it.is_null() && *it != DataType::Utf8);
                *field = known.map(|it| Arc::new(Field::new("", it, true)));
            }
        }
        Ok(PlannerResult::Original(expr))
    }
}

/// DataFusion assumes that a parameter has the type of the column that it is written to, and so
/// leaves out the cast that a literal would get.
fn cast_written_values(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let has_parameter = |expr: &Expr| expr.exists(|it| Ok(matches!(it, Expr::Placeholder(_))));
    Ok(match plan {
        LogicalPlan::Values(mut rows) => {
            let types = rows.schema.fields().iter().map(|field| field.data_type());
            for (value, wanted) in
                rows.values.iter_mut().flat_map(|it| it.iter_mut().zip(types.clone()))
            {
                if !wanted.is_null() && has_parameter(value)? {
                    *value = cast(std::mem::take(value), wanted.clone());
                }
            }
            Transformed::yes(LogicalPlan::Values(rows))
        }
        LogicalPlan::Dml(mut write) => {
            if let LogicalPlan::Projection(Projection { expr, input, .. }) = write.input.as_ref() {
                let typed = |value: &Expr| match value {
                    Expr::Alias(named) if has_parameter(value)? => {
                        let wanted = value.get_type(input.schema())?;
                        Ok(cast(named.expr.as_ref().clone(), wanted).alias(&named.name))
                    }
                    other => Ok(other.clone()),
                };
                let values = expr.iter().map(typed).collect::<Result<_>>()?;
                let typed = Projection::try_new(values, Arc::clone(input))?;
                write.input = Arc::new(LogicalPlan::Projection(typed));
            }
            Transformed::yes(LogicalPlan::Dml(write))
        }
        other => Transformed::no(other),
    })
}
