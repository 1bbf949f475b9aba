//! Plans a period predicate as comparisons of starts and ends, which indexes and joins can use.
//!
//! Those depend on the bounds' types, so the syntax tree carries the predicate here as a custom operator,
//! with each period packed in an `IN` list.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{DFSchema, Result, ScalarValue, plan_err};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{
    Case, Expr, ExprSchemable, Operator, binary_expr, cast, lit, try_cast, when,
};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Value};
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::{PeriodColumns, TimeType};

use super::predicate_syntax::PeriodPredicate;

/// The period with these bounds, as an operand of [`packed`]. `declared` is given if it is a table's own.
pub(super) fn packed_period(
    [from, to]: [ast::Expr; 2],
    declared: Option<&PeriodColumns>,
) -> ast::Expr {
    let mut list = vec![to];
    if let Some(period) = declared {
        let open_from = Value::SingleQuotedString(period.open_from().to_string());
        let names_days = period.types[1].names_days();
        list.extend(
            [open_from, Value::Boolean(period.inclusive_end), Value::Boolean(names_days)]
                .map(ast::Expr::value),
        );
    }
    ast::Expr::InList { expr: Box::new(from), list, negated: false }
}

/// `predicate` for [`PredicatePlanner`]. The right of `CONTAINS` may be a time.
pub(super) fn packed(left: ast::Expr, predicate: PeriodPredicate, right: ast::Expr) -> ast::Expr {
    ast::Expr::BinaryOp {
        left: Box::new(left),
        op: BinaryOperator::Custom(predicate.mark()),
        right: Box::new(right),
    }
}

#[derive(Debug)]
pub(crate) struct PredicatePlanner;

impl ExprPlanner for PredicatePlanner {
    fn plan_binary_op(
        &self,
        expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        let predicate = if let BinaryOperator::Custom(name) = &expr.op {
            PeriodPredicate::marked_by(name)
        } else {
            None
        };
        let (Some(predicate), Expr::InList(_)) = (predicate, &expr.left) else {
            return Ok(PlannerResult::Original(expr));
        };
        let axis = Comparer::new([&expr.left, &expr.right], predicate, schema)?;
        let p = PeriodOperand::unpacked(&expr.left, &axis)?;
        if !matches!(expr.right, Expr::InList(_)) {
            let holds =
                axis.compare(&p.from, Operator::LtEq, &expr.right).and(p.ends_after(&expr.right));
            return Ok(PlannerResult::Planned(holds));
        }
        let q = PeriodOperand::unpacked(&expr.right, &axis)?;
        let test = match predicate {
            PeriodPredicate::Overlaps => {
                q.ends_after(&p.from).and(p.ends_after(&q.from)).and(p.has_time()).and(q.has_time())
            }
            PeriodPredicate::Contains => axis.compare(&p.from, Operator::LtEq, &q.from).and(
                p.is_open.clone().or(q.is_closed().and(axis.compare(&q.to, Operator::LtEq, &p.to))),
            ),
            PeriodPredicate::Equals => {
                let same_end =
                    axis.compare(&p.to, Operator::Eq, &q.to).and(p.is_closed()).and(q.is_closed());
                axis.compare(&p.from, Operator::Eq, &q.from)
                    .and(p.is_open.clone().and(q.is_open.clone()).or(same_end))
            }
            PeriodPredicate::Precedes => p.ends(Operator::LtEq, &q.from),
            PeriodPredicate::Succeeds => q.ends(Operator::LtEq, &p.from),
            PeriodPredicate::ImmediatelyPrecedes => p.ends(Operator::Eq, &q.from),
            PeriodPredicate::ImmediatelySucceeds => q.ends(Operator::Eq, &p.from),
        };
        Ok(PlannerResult::Planned(
            [p.is_in_order, q.is_in_order].into_iter().flatten().fold(test, Expr::and),
        ))
    }
}

/// Compares one predicate's times, of which any may be a string.
struct Comparer<'a> {
    schema: &'a DFSchema,
    /// What two strings are compared as.
    text_as: DataType,
}

impl<'a> Comparer<'a> {
    fn new(operands: [&Expr; 2], predicate: PeriodPredicate, schema: &'a DFSchema) -> Result<Self> {
        let times = operands.into_iter().flat_map(|operand| match operand {
            Expr::InList(period) => {
                [&*period.expr].into_iter().chain(period.list.first()).collect()
            }
            time => vec![time],
        });
        let types = times.map(|time| time.get_type(schema)).collect::<Result<Vec<_>>>()?;
        let text_as = match (
            types.iter().find(|it| it.is_numeric()),
            types.iter().find(|it| it.is_temporal()),
        ) {
            (Some(number), Some(time)) => {
                return plan_err!(
                    "{} compares {number} with {time}: make all its times integers, or all dates or timestamps",
                    predicate.name()
                );
            }
            (Some(_), None) => DataType::Int64,
            _ => DataType::Timestamp(TimeUnit::Microsecond, None),
        };
        Ok(Self { schema, text_as })
    }

    fn is_text(&self, time: &Expr) -> bool {
        time.get_type(self.schema).is_ok_and(|it| it.is_string())
    }

    fn parsed(&self, text: &Expr) -> Expr {
        if self.text_as.is_numeric() {
            return cast(text.clone(), self.text_as.clone());
        }
        // A date may be spelt in more ways than a timestamp, such as '2024-9-1'.
        let time = try_cast(text.clone(), self.text_as.clone());
        let date = cast(cast(text.clone(), DataType::Date32), self.text_as.clone());
        Expr::Case(Case::new(
            None,
            vec![(Box::new(time.clone().is_not_null()), Box::new(time))],
            Some(Box::new(date)),
        ))
    }

    fn compare(&self, left: &Expr, op: Operator, right: &Expr) -> Expr {
        let needs_cast = self.text_as.is_numeric() || self.is_text(left) && self.is_text(right);
        let typed = |time: &Expr| {
            if needs_cast && self.is_text(time) { self.parsed(time) } else { time.clone() }
        };
        binary_expr(typed(left), op, typed(right))
    }

    /// Whether `end` is NULL, or `open_from` or later. By default that is its type's first open end.
    fn is_open(&self, end: &Expr, open_from: Option<Tick>) -> Result<Expr> {
        let time = if self.is_text(end) {
            try_cast(end.clone(), self.text_as.clone())
        } else {
            end.clone()
        };
        let Some(time_type) = TimeType::new(&time.get_type(self.schema)?)? else {
            return Ok(end.clone().is_null());
        };
        let first_open =
            time_type.array(vec![open_from.unwrap_or(time_type.open_from())].into())?;
        Ok(end
            .clone()
            .is_null()
            .or(time.gt_eq(lit(ScalarValue::try_from_array(&first_open, 0)?)).is_true()))
    }
}

/// A period's start and exclusive end. With a NULL start, as after an outer join, there is no period.
struct PeriodOperand<'a> {
    axis: &'a Comparer<'a>,
    from: Expr,
    to: Expr,
    is_open: Expr,
    /// For a period that no table has checked: true, or NULL if it is reversed.
    is_in_order: Option<Expr>,
}

impl<'a> PeriodOperand<'a> {
    fn unpacked(operand: &Expr, axis: &'a Comparer) -> Result<Self> {
        let Expr::InList(period) = operand else {
            return plan_err!("{operand} is no period: write PERIOD (a, b)");
        };
        let (from, to) = (period.expr.as_ref().clone(), period.list[0].clone());
        if let [_, open_from, is_inclusive, names_days] = period.list.as_slice() {
            let open_from = open_from.as_literal().and_then(|it| it.try_as_str()??.parse().ok());
            let is_open = axis.is_open(&to, open_from)?;
            let to = match *is_inclusive == lit(true) {
                true => when(
                    !is_open.clone(),
                    to.clone() + one_tick(&to.get_type(axis.schema)?, *names_days == lit(true)),
                )
                .end()?,
                false => to,
            };
            return Ok(Self { axis, from, to, is_open, is_in_order: None });
        }
        if from.as_literal().is_some_and(ScalarValue::is_null) {
            return plan_err!("only the end of a PERIOD may be NULL: give it an early start");
        }
        let is_in_order = axis.compare(&from, Operator::LtEq, &to);
        let simplifier = ExprSimplifier::new(SimplifyContext::default());
        let constant =
            || simplifier.simplify(simplifier.coerce(is_in_order.clone(), axis.schema).ok()?).ok();
        if is_in_order.column_refs().is_empty() && constant() == Some(lit(false)) {
            return plan_err!("a PERIOD ends before it starts: swap its times");
        }
        let is_in_order =
            Some(to.clone().is_null().or(is_in_order).or(lit(ScalarValue::Boolean(None))));
        Ok(Self { axis, is_open: axis.is_open(&to, None)?, from, to, is_in_order })
    }

    fn ends_after(&self, time: &Expr) -> Expr {
        self.to.clone().is_null().or(self.axis.compare(&self.to, Operator::Gt, time))
    }

    /// Whether it is not empty.
    fn has_time(&self) -> Expr {
        let is_endless = self.to.clone().is_null().and(self.from.clone().is_not_null());
        is_endless.or(self.axis.compare(&self.to, Operator::Gt, &self.from))
    }

    /// False if its end is NULL for being open.
    fn is_closed(&self) -> Expr {
        self.to.clone().is_not_null().or(self.from.clone().is_null())
    }

    /// Compares its end with `time`, which is false if that end is open.
    fn ends(&self, op: Operator, time: &Expr) -> Expr {
        self.is_closed().or(time.clone().is_null()).and(self.axis.compare(&self.to, op, time))
    }
}

/// What lies between an inclusive end of this type and the exclusive one.
fn one_tick(end: &DataType, names_days: bool) -> Expr {
    let (days, nanos) = match end {
        DataType::Timestamp(TimeUnit::Second, _) if !names_days => (0, 1_000_000_000),
        DataType::Timestamp(TimeUnit::Millisecond, _) if !names_days => (0, 1_000_000),
        DataType::Timestamp(TimeUnit::Microsecond, _) if !names_days => (0, 1_000),
        DataType::Timestamp(TimeUnit::Nanosecond, _) if !names_days => (0, 1),
        _ if end.is_temporal() => (1, 0),
        _ => return lit(1),
    };
    lit(ScalarValue::new_interval_mdn(0, days, nanos))
}
