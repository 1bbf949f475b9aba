//! Lets times such as 9999-12-31 into expressions, where DataFusion would overflow.
//!
//! DataFusion reads a `TIMESTAMP` literal in nanoseconds, and casts both sides of a comparison of
//! two time types to them. They end in 2262. These rewrites come after that coercion: a far literal
//! becomes microseconds, and a comparison is made in microseconds too, or with far times saturated
//! if one side really has nanoseconds.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue, plan_err};
use datafusion::functions::expr_fn::least;
use datafusion::logical_expr::{
    Case, Cast, Expr, ExprSchemable, Operator, cast, lit, try_cast, when,
};
use datafusion_bitemporal_table::TimeType;

const MICROS_PER_DAY: i64 = 86_400_000_000;
/// The first and last midnights that nanoseconds can hold in any zone, in microseconds.
const FIRST_NEAR: i64 = -106_751 * MICROS_PER_DAY;
const LAST_NEAR: i64 = 106_751 * MICROS_PER_DAY;
/// The start of 9999-12-31 in the earliest zone. An end from then on is open.
const FIRST_OPEN: i64 = 2_932_896 * MICROS_PER_DAY - 14 * 3_600_000_000;
/// What stands for far times in nanoseconds: an open end, any other late time, and an early one.
const OPEN: i64 = i64::MAX;
const LATE: i64 = i64::MAX - 1;
const EARLY: i64 = i64::MIN;

fn is_nanos(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Timestamp(TimeUnit::Nanosecond, _))
}

/// The type of microseconds in the zone of `nanos`.
fn micros_like(nanos: &DataType) -> DataType {
    let zone = if let DataType::Timestamp(_, zone) = nanos { zone.clone() } else { None };
    DataType::Timestamp(TimeUnit::Microsecond, zone)
}

/// Whether `expr` has a cast to nanoseconds in it. No rewrite here changes one that has none.
pub fn casts_to_nanos(expr: &Expr) -> Result<bool> {
    expr.exists(|it| Ok(matches!(it, Expr::Cast(cast) if is_nanos(cast.field.data_type()))))
}

/// The value of a literal under any casts.
fn constant(expr: &Expr) -> Option<ScalarValue> {
    match expr {
        Expr::Literal(value, _) => Some(value.clone()),
        Expr::Cast(Cast { expr, field }) => constant(expr)?.cast_to(field.data_type()).ok(),
        _ => None,
    }
}

fn ticks(value: &ScalarValue, data_type: &DataType) -> Option<i64> {
    value.cast_to(data_type).ok()?.cast_to(&DataType::Int64).ok()?.try_into().ok()
}

/// What an expression in nanoseconds can hold.
enum TimeBranch<'a> {
    /// NULL, or a constant in range that is whole microseconds.
    Near,
    /// A constant that is out of range, in microseconds.
    Far(i64),
    /// [`LATE`] or [`EARLY`], from an earlier rewrite.
    Saturated,
    /// A cast of these dates or coarser timestamps, which may be out of range.
    Coarse(&'a Expr),
    /// Real nanoseconds.
    Fine,
}

impl<'a> TimeBranch<'a> {
    fn of(expr: &'a Expr, nanos: &DataType, schema: &DFSchema) -> Self {
        if let Some(value) = constant(expr) {
            return match ticks(&value, nanos) {
                Some(LATE | EARLY) => Self::Saturated,
                Some(ticks) if ticks % 1000 != 0 => Self::Fine,
                _ => Self::Near,
            };
        }
        let Expr::Cast(Cast { expr: inner, .. }) = expr else { return Self::Fine };
        if let Some(micros) = constant(inner).and_then(|value| ticks(&value, &micros_like(nanos))) {
            return Self::Far(micros);
        }
        match inner.get_type(schema) {
            Ok(DataType::Timestamp(TimeUnit::Nanosecond, _)) => Self::Fine,
            Ok(DataType::Date32 | DataType::Date64 | DataType::Timestamp(..))
                if !inner.is_volatile() =>
            {
                Self::Coarse(inner)
            }
            _ => Self::Fine,
        }
    }
}

/// The expressions one of whose values `expr` gives: the branches of a `CASE` or of a function like
/// `coalesce`, or else itself.
fn branches(expr: &mut Expr) -> Vec<&mut Expr> {
    let chooses = |name: &str| ["coalesce", "nvl", "least", "greatest"].contains(&name);
    if matches!(expr, Expr::ScalarFunction(call) if !chooses(call.name())) {
        return vec![expr];
    }
    match expr {
        Expr::ScalarFunction(call) => call.args.iter_mut().flat_map(branches).collect(),
        Expr::Case(Case { when_then_expr, else_expr, .. }) => {
            let values = when_then_expr.iter_mut().map(|(_, value)| value).chain(else_expr);
            values.flat_map(|value| branches(value)).collect()
        }
        other => vec![other],
    }
}

/// Which kinds of [`TimeBranch`] are among some branches.
#[derive(Clone, Copy, Default)]
struct BranchKinds {
    far: bool,
    coarse: bool,
    fine: bool,
}

impl BranchKinds {
    fn of(branches: &[&mut Expr], nanos: &DataType, schema: &DFSchema) -> Self {
        let mut kinds = Self::default();
        for branch in branches {
            match TimeBranch::of(branch, nanos, schema) {
                TimeBranch::Near => {}
                TimeBranch::Far(_) => kinds.far = true,
                TimeBranch::Saturated => (kinds.far, kinds.fine) = (true, true),
                TimeBranch::Coarse(_) => kinds.coarse = true,
                TimeBranch::Fine => kinds.fine = true,
            }
        }
        kinds
    }
}

/// Recasts a branch that is not [`TimeBranch::Fine`].
fn to_micros(branch: &mut Expr, nanos: &DataType) {
    let value = match std::mem::take(branch) {
        Expr::Cast(Cast { expr, .. })
            if constant(&expr).is_none_or(|it| !it.data_type().is_numeric()) =>
        {
            *expr
        }
        other => other,
    };
    *branch = cast(value, micros_like(nanos));
}

fn nanos_literal(ticks: i64, nanos: &DataType) -> Result<Expr> {
    Ok(lit(ScalarValue::from(ticks).cast_to(nanos)?))
}

/// Makes each time that has a far literal and no real nanoseconds in it microseconds. That changes
/// its type, so the result has to be coerced again.
pub fn widen_literals(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    expr.transform_down(|mut node| {
        let Some(nanos) = cast_target(&mut [&mut node]) else { return Ok(Transformed::no(node)) };
        let all = branches(&mut node);
        let BranchKinds { far, fine, .. } = BranchKinds::of(&all, &nanos, schema);
        if far && !fine {
            all.into_iter().for_each(|branch| to_micros(branch, &nanos));
        }
        Ok(Transformed::new_transformed(node, far && !fine))
    })
}

/// Which comparisons to rewrite.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Comparisons {
    /// Those with a far literal, on which simplifying would fail.
    WithFarLiteral,
    /// All that can overflow. Simplifying comes first, as it removes many casts in a way that
    /// indexes can use.
    All,
}

/// The values that `expr` compares, if it is a comparison.
fn compared(expr: &mut Expr) -> Vec<&mut Expr> {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    match expr {
        Expr::BinaryExpr(it)
            if matches!(
                it.op,
                Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom
            ) =>
        {
            vec![&mut it.left, &mut it.right]
        }
        Expr::Between(it) => vec![&mut it.expr, &mut it.low, &mut it.high],
        Expr::InList(it) => [it.expr.as_mut()].into_iter().chain(&mut it.list).collect(),
        _ => Vec::new(),
    }
}

/// Rewrites the comparisons in `expr` so that they cannot overflow.
pub fn compare_safely(
    expr: Expr,
    schema: &DFSchema,
    which: Comparisons,
) -> Result<Transformed<Expr>> {
    expr.transform_up(|mut node| {
        let is_changed = match &mut node {
            Expr::ScalarFunction(call) if call.name() == "least" => {
                bound_least(&mut call.args, schema)?
            }
            // Simplifying makes these of a `coalesce`.
            Expr::IsNull(value) | Expr::IsNotNull(value) => drop_cast(value, schema),
            other => rewrite_comparison(compared(other), schema, which)?,
        };
        Ok(Transformed::new_transformed(node, is_changed))
    })
}

fn drop_cast(value: &mut Expr, schema: &DFSchema) -> bool {
    let Some(nanos) = cast_target(&mut [value]) else { return false };
    let TimeBranch::Coarse(times) = TimeBranch::of(value, &nanos, schema) else { return false };
    *value = times.clone();
    true
}

/// `least(end, now())` never gives a late time, so the end may be capped before its cast.
fn bound_least(args: &mut [Expr], schema: &DFSchema) -> Result<bool> {
    let Some(nanos) = cast_target(&mut args.iter_mut().collect::<Vec<_>>()) else {
        return Ok(false);
    };
    let has_bound = args.iter().any(|it| {
        matches!(TimeBranch::of(it, &nanos, schema), TimeBranch::Near | TimeBranch::Fine)
            && it.column_refs().is_empty()
            && it.nullable(schema).is_ok_and(|nullable| !nullable)
    });
    let mut is_changed = false;
    for arg in args {
        *arg = match TimeBranch::of(arg, &nanos, schema) {
            TimeBranch::Far(FIRST_OPEN..) => nanos_literal(OPEN, &nanos)?,
            TimeBranch::Coarse(times) if has_bound && !is_least(times) => {
                let cap = bound(LAST_NEAR, &times.get_type(schema)?)?;
                cast(least(vec![times.clone(), cap]), nanos.clone())
            }
            _ => continue,
        };
        is_changed = true;
    }
    Ok(is_changed)
}

fn is_least(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if call.name() == "least")
}

/// The type of nanoseconds to which a branch of `sides` is cast, if any is.
fn cast_target(sides: &mut [&mut Expr]) -> Option<DataType> {
    sides.iter_mut().flat_map(|side| branches(side)).find_map(|branch| match branch {
        Expr::Cast(cast) if is_nanos(cast.field.data_type()) => {
            Some(cast.field.data_type().clone())
        }
        _ => None,
    })
}

fn rewrite_comparison(
    mut sides: Vec<&mut Expr>,
    schema: &DFSchema,
    which: Comparisons,
) -> Result<bool> {
    let Some(nanos) = cast_target(&mut sides) else { return Ok(false) };
    let sides: Vec<_> = sides.into_iter().map(branches).collect();
    let kinds: Vec<_> = sides.iter().map(|side| BranchKinds::of(side, &nanos, schema)).collect();
    if !kinds.iter().any(|it| it.far || it.coarse && which == Comparisons::All) {
        return Ok(false);
    }
    if !kinds.iter().any(|it| it.fine) {
        sides.into_iter().flatten().for_each(|branch| to_micros(branch, &nanos));
        return Ok(true);
    }
    // The first side is compared with each of the others, and two saturated times are equal. So if
    // both can be far, only one is saturated, and the other fails on a far time that is not open.
    let reaches_far = |it: &BranchKinds| it.far || it.coarse;
    let is_one_sided = !(reaches_far(&kinds[0]) && kinds[1..].iter().any(reaches_far));
    let mut is_changed = false;
    for (place, side) in sides.into_iter().enumerate() {
        let may_saturate = is_one_sided || (place == 0) == kinds[0].far;
        for branch in side {
            *branch = match TimeBranch::of(branch, &nanos, schema) {
                TimeBranch::Far(FIRST_OPEN..) => nanos_literal(OPEN, &nanos)?,
                TimeBranch::Far(micros) if may_saturate => {
                    nanos_literal(if micros > 0 { LATE } else { EARLY }, &nanos)?
                }
                TimeBranch::Coarse(times) if may_saturate => saturated(times, &nanos, schema)?,
                TimeBranch::Coarse(times) if !matches!(times, Expr::Case(_)) => {
                    as_period_end(times.clone(), &nanos, schema)?
                }
                _ => continue,
            };
            is_changed = true;
        }
    }
    Ok(is_changed)
}

fn bound(micros: i64, data_type: &DataType) -> Result<Expr> {
    ScalarValue::TimestampMicrosecond(Some(micros), None).cast_to(data_type).map(lit)
}

/// `times` in nanoseconds, with a stand-in for those that are out of range.
fn saturated(times: &Expr, nanos: &DataType, schema: &DFSchema) -> Result<Expr> {
    let own = times.get_type(schema)?;
    let cases = [
        (times.clone().gt(bound(FIRST_OPEN - 1, &own)?), nanos_literal(OPEN, nanos)?),
        (times.clone().gt(bound(LAST_NEAR, &own)?), nanos_literal(LATE, nanos)?),
        (times.clone().lt(bound(FIRST_NEAR, &own)?), nanos_literal(EARLY, nanos)?),
    ];
    let cases = cases.into_iter().map(|(test, value)| (Box::new(test), Box::new(value)));
    // A second rewrite passes over a `TRY_CAST`.
    let near = Box::new(try_cast(times.clone(), nanos.clone()));
    Ok(Expr::Case(Case::new(None, cases.collect(), Some(near))))
}

/// `value`, cast for a column of type `column`.
pub fn as_time(value: Expr, column: &DataType, schema: &DFSchema) -> Result<Expr> {
    let is_far = |known: ScalarValue| {
        ticks(&known, &micros_like(column)).is_some() && ticks(&known, column).is_none()
    };
    if is_nanos(column) && constant(&value).is_some_and(is_far) {
        return plan_err!(
            "a column in nanoseconds holds only the years 1678 to 2261: give such a time, or make the column TIMESTAMP(6)"
        );
    }
    value.cast_to(column, schema)
}

/// `value`, cast for a period's end column of type `column`. In nanoseconds an open end becomes
/// the greatest value, and any other far time is still an error.
pub fn as_period_end(value: Expr, column: &DataType, schema: &DFSchema) -> Result<Expr> {
    if let Some(end) = from_nanos(&value, column, schema)? {
        return Ok(end);
    }
    let mut given = value.clone();
    while let Expr::Cast(Cast { expr, field }) = &given
        && is_nanos(field.data_type())
    {
        given = expr.as_ref().clone();
    }
    let (given_type, micros) = (given.get_type(schema)?, micros_like(column));
    let can_be_far = given_type.is_string() || given_type.is_temporal() && !is_nanos(&given_type);
    if !is_nanos(column) || !can_be_far || given.is_volatile() {
        return value.cast_to(column, schema);
    }
    let open = nanos_literal(OPEN, column)?;
    if let Some(known) = constant(&given) {
        let is_open = ticks(&known, &micros).is_some_and(|micros| micros >= FIRST_OPEN);
        return if is_open { Ok(open) } else { as_time(value, column, schema) };
    }
    let first_open = lit(ScalarValue::from(FIRST_OPEN).cast_to(&micros)?);
    let is_open = try_cast(given.clone(), micros).gt_eq(first_open);
    // A cast of a constant is folded, and fails, even in a branch that is never taken.
    let unless_open = Expr::Case(Case::new(
        None,
        vec![(Box::new(is_open.clone().is_not_true()), Box::new(given))],
        None,
    ));
    let near = Box::new(cast(unless_open, column.clone()));
    Ok(Expr::Case(Case::new(None, vec![(Box::new(is_open), Box::new(open))], Some(near))))
}

/// `value` for a coarser end column, if it is in nanoseconds, whose greatest value must stay open.
fn from_nanos(value: &Expr, column: &DataType, schema: &DFSchema) -> Result<Option<Expr>> {
    let given = match value {
        Expr::Cast(Cast { expr, field }) if field.data_type() == column => expr,
        other => other,
    };
    let own = given.get_type(schema)?;
    let is_real = is_nanos(&own) && !matches!(given, Expr::Cast(_)) && !given.is_volatile();
    let Some(time) =
        TimeType::new(column)?.filter(|_| is_real && column.is_temporal() && !is_nanos(column))
    else {
        return Ok(None);
    };
    let open = lit(ScalarValue::try_from_array(&time.greatest()?, 0)?);
    when(given.clone().eq(nanos_literal(OPEN, &own)?), open)
        .otherwise(cast(given.clone(), column.clone()))
        .map(Some)
}

/// Both rewrites that must come before simplifying, for an expression outside any plan.
pub(crate) fn admit_far_literals(
    expr: Expr,
    schema: &DFSchema,
    coerce: impl Fn(Expr) -> Result<Expr>,
) -> Result<Expr> {
    let widened = widen_literals(expr, schema)?;
    let expr = if widened.transformed { coerce(widened.data)? } else { widened.data };
    compare_safely(expr, schema, Comparisons::WithFarLiteral).data()
}
