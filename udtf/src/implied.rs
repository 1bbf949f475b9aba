//! What a predicate implies about one time column.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use datafusion_bitemporal_index::{Bounds, Tick};
use datafusion_bitemporal_table::TimeType;

/// A comparison with a constant that is not NULL, turned so that the constant is on the right.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Comparison<'a> {
    /// What is compared.
    pub subject: &'a Expr,
    /// One of `=`, `<`, `<=`, `>` and `>=`.
    pub op: Operator,
    /// The constant.
    pub value: &'a ScalarValue,
}

impl<'a> Comparison<'a> {
    /// `expr`, if it is such a comparison.
    pub fn of(expr: &'a Expr) -> Option<Self> {
        use Operator::{Eq, Gt, GtEq, Lt, LtEq};
        let Expr::BinaryExpr(BinaryExpr { left, op: op @ (Eq | Lt | LtEq | Gt | GtEq), right }) =
            expr
        else {
            return None;
        };
        let comparison = match (left.as_literal(), right.as_literal()) {
            (None, Some(value)) => Self { subject: left, op: *op, value },
            (Some(value), None) => Self { subject: right, op: op.swap()?, value },
            _ => return None,
        };
        Some(comparison).filter(|comparison| !comparison.value.is_null())
    }
}

/// The values of a column with which a predicate may be true.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ImpliedBounds {
    /// Those that are not NULL.
    pub ticks: Bounds,
    /// Whether NULL is one.
    pub null: bool,
    /// Whether the predicate is true with every one of them, whatever other columns hold.
    pub is_exact: bool,
}

impl ImpliedBounds {
    const NOTHING: Self = Self { ticks: Bounds::ALL, null: true, is_exact: false };

    /// What `predicate` implies about the column `name`, whose type is `time`.
    pub fn by(predicate: &Expr, name: &str, time: &TimeType) -> Self {
        PredicateReader { name, time }.read(predicate).unwrap_or(Self::NOTHING)
    }

    fn exactly(ticks: Bounds, null: bool) -> Self {
        Self { ticks: if ticks.is_empty() { Bounds::EMPTY } else { ticks }, null, is_exact: true }
    }

    fn and(self, other: Self) -> Self {
        let both = Self::exactly(self.ticks.intersect(other.ticks), self.null && other.null);
        Self { is_exact: self.is_exact && other.is_exact, ..both }
    }

    fn or(self, other: Self) -> Self {
        let has_no_gap = self.ticks.is_empty()
            || other.ticks.is_empty()
            || !self.ticks.intersect(other.ticks).is_empty();
        Self {
            ticks: self.ticks.hull(other.ticks),
            null: self.null || other.null,
            is_exact: self.is_exact && other.is_exact && has_no_gap,
        }
    }
}

struct PredicateReader<'a> {
    name: &'a str,
    time: &'a TimeType,
}

impl PredicateReader<'_> {
    fn read(&self, predicate: &Expr) -> Option<ImpliedBounds> {
        let part = |expr: &Expr| ImpliedBounds::by(expr, self.name, self.time);
        match predicate {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
                Some(part(left).and(part(right)))
            }
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
                Some(part(left).or(part(right)))
            }
            Expr::IsNull(subject) if self.is_column(subject) => {
                Some(ImpliedBounds::exactly(Bounds::EMPTY, true))
            }
            Expr::IsNotNull(subject) if self.is_column(subject) => {
                Some(ImpliedBounds::exactly(Bounds::ALL, false))
            }
            Expr::InList(list) if !list.negated && self.is_column(&list.expr) => {
                let ticks = list.list.iter().map(|item| self.tick(item.as_literal()?));
                Some(ImpliedBounds {
                    ticks: ticks.collect::<Option<_>>()?,
                    null: false,
                    is_exact: false,
                })
            }
            _ => self.compare(Comparison::of(predicate)?),
        }
    }

    fn compare(&self, Comparison { subject, op, value }: Comparison) -> Option<ImpliedBounds> {
        let null_as =
            if self.is_column(subject) { None } else { Some(self.tick(self.coalesced(subject)?)?) };
        let tick = self.tick(value)?;
        let ticks = match op {
            Operator::Lt => tick.checked_sub(1).map_or(Bounds::EMPTY, Bounds::at_most),
            Operator::LtEq => Bounds::at_most(tick),
            Operator::Gt => tick.checked_add(1).map_or(Bounds::EMPTY, Bounds::at_least),
            Operator::GtEq => Bounds::at_least(tick),
            _ => Bounds::exactly(tick),
        };
        Some(ImpliedBounds::exactly(ticks, null_as.is_some_and(|tick| ticks.contains(tick))))
    }

    fn is_column(&self, expr: &Expr) -> bool {
        matches!(expr, Expr::Column(column) if column.name == self.name)
    }

    /// The constant of `coalesce(column, constant)`, which DataFusion has turned into a `CASE`.
    fn coalesced<'e>(&self, expr: &'e Expr) -> Option<&'e ScalarValue> {
        let Expr::Case(case) = expr else { return None };
        let (None, [(when, then)]) = (&case.expr, case.when_then_expr.as_slice()) else {
            return None;
        };
        let tests_column =
            matches!(when.as_ref(), Expr::IsNotNull(subject) if self.is_column(subject));
        case.else_expr.as_ref()?.as_literal().filter(|_| tests_column && self.is_column(then))
    }

    fn tick(&self, value: &ScalarValue) -> Option<Tick> {
        // A `Date64` may hold a time of day, which its tick leaves out.
        let data_type = value.data_type();
        let is_faithful = data_type == *self.time.data_type() && data_type != DataType::Date64;
        self.time.ticks(&value.to_array().ok().filter(|_| is_faithful)?).ok()?.iter().next()?
    }
}
