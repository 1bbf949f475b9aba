//! Gives an ordinary join on overlapping periods the plan of `temporal_join`.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinSide, Result};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, IsNullExpr};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExpr, split_conjunction};
use datafusion::physical_expr_common::physical_expr::{fmt_sql, is_volatile};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::ordinary_join::OrdinaryJoin;
use super::{Join, JoinKind, OperatorExec, Side, Times};
use crate::{Details, Predicate, Projection};

type Expr = Arc<dyn PhysicalExpr>;

/// Replaces an inner join that has `a.low < b.high AND b.low < a.high` among its tests. The sweep
/// finds the pairs that pass those two, and the whole filter then runs on them, so no answer can
/// change. It must run before DataFusion distributes the join's inputs.
#[derive(Debug)]
pub struct IntervalJoins {
    /// Whether the session wants it.
    pub is_on: fn(&ConfigOptions) -> bool,
}

impl PhysicalOptimizerRule for IntervalJoins {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        options: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if !(self.is_on)(options) {
            return Ok(plan);
        }
        plan.transform_up(|node| Ok(sweep(&node)?.map_or(Transformed::no(node), Transformed::yes)))
            .data()
    }

    fn name(&self) -> &str {
        "bitemporal_interval_joins"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// `low < high` or `low <= high`, each over one input's own columns.
struct Inequality {
    low: Expr,
    low_side: JoinSide,
    high: Expr,
    or_equal: bool,
    data_type: DataType,
}

impl Inequality {
    /// It may be written either way round, or as `high IS NULL OR low < high`.
    fn of(test: &Expr, filter: &JoinFilter) -> Option<Self> {
        let (test, may_be_null) = match test.downcast_ref::<BinaryExpr>()? {
            either if *either.op() == Operator::Or => {
                let sides = [either.left(), either.right()];
                let at = sides.iter().position(|side| side.is::<IsNullExpr>())?;
                (sides[1 - at].downcast_ref::<BinaryExpr>()?, Some(sides[at].children()[0]))
            }
            test => (test, None),
        };
        let (low, high) = match test.op() {
            Operator::Lt | Operator::LtEq => (test.left(), test.right()),
            Operator::Gt | Operator::GtEq => (test.right(), test.left()),
            _ => return None,
        };
        let data_type = low.data_type(filter.schema()).ok()?;
        let is_time =
            matches!(data_type, DataType::Date32 | DataType::Date64 | DataType::Timestamp(..));
        let has_ticks = is_time || data_type.is_integer() && data_type != DataType::UInt64;
        let ((low_side, bound_low), (high_side, bound_high)) =
            (on_its_side(low, filter)?, on_its_side(high, filter)?);
        (has_ticks && low_side != high_side && may_be_null.is_none_or(|tested| tested.eq(high)))
            .then(|| Self {
                low: bound_low,
                low_side,
                high: bound_high,
                or_equal: matches!(test.op(), Operator::LtEq | Operator::GtEq),
                data_type,
            })
    }
}

/// `expr` over the one input whose columns it reads.
fn on_its_side(expr: &Expr, filter: &JoinFilter) -> Option<(JoinSide, Expr)> {
    let source = |column: &Column| &filter.column_indices()[column.index()];
    let sides: Vec<_> = collect_columns(expr).iter().map(|column| source(column).side).collect();
    let side = *sides.first().filter(|first| sides.iter().all(|side| side == *first))?;
    let rebind = |node: Expr| match node.downcast_ref::<Column>() {
        Some(column) => {
            Ok(Transformed::yes(Arc::new(Column::new(column.name(), source(column).index)) as Expr))
        }
        None => Ok(Transformed::no(node)),
    };
    Some((side, Arc::clone(expr).transform(rebind).data().ok()?))
}

/// Whether an input ends, and its batches can be joined, which those with small dictionaries may not.
fn can_be_held(input: &Arc<dyn ExecutionPlan>) -> bool {
    let is_small = |field: &&Field| matches!(field.data_type(), DataType::Dictionary(keys, _) if keys.primitive_width() < Some(size_of::<i32>()));
    !input.boundedness().is_unbounded() && !input.schema().flattened_fields().iter().any(is_small)
}

fn sweep(plan: &Arc<dyn ExecutionPlan>) -> Result<Option<Arc<dyn ExecutionPlan>>> {
    let Some(ordinary) = OrdinaryJoin::of(plan) else { return Ok(None) };
    let (filter, inputs) =
        (&ordinary.filter, plan.children().into_iter().cloned().collect::<Vec<_>>());
    let tests: Vec<_> = split_conjunction(filter.expression())
        .into_iter()
        .filter_map(|test| Inequality::of(test, filter))
        .collect();
    let with_low_on = |side| tests.iter().filter(move |test| test.low_side == side);
    let found = with_low_on(JoinSide::Left).find_map(|first| {
        Some([
            first,
            with_low_on(JoinSide::Right).find(|second| second.data_type == first.data_type)?,
        ])
    });
    let is_steady = !ordinary.keys.iter().flatten().chain([filter.expression()]).any(is_volatile);
    let Some(tests) = found.filter(|_| is_steady && inputs.iter().all(can_be_held)) else {
        return Ok(None);
    };

    let side = |own: usize| -> Result<Side> {
        let (low, high, schema) = (tests[own], tests[1 - own], inputs[own].schema());
        let times = Times::Compared {
            low: Arc::clone(&low.low),
            high: Arc::clone(&high.high),
            or_equal: high.or_equal,
        };
        let columns = Projection::new(&schema, (0..schema.fields().len()).collect())?;
        Ok(Side { times: vec![times], columns, keys: ordinary.keys[own].clone() })
    };
    let both = Schema::new(
        [inputs[0].schema().fields().to_vec(), inputs[1].schema().fields().to_vec()].concat(),
    );
    let left_width = inputs[0].schema().fields().len();
    let tested = filter
        .column_indices()
        .iter()
        .map(|it| it.index + if it.side == JoinSide::Left { 0 } else { left_width });
    let output = ordinary.projection.clone().unwrap_or_else(|| (0..both.fields().len()).collect());
    let join = Join {
        kind: JoinKind::Inner,
        times: Vec::new(),
        filter: Some(Predicate {
            input: Projection::new(&both, tested.collect())?,
            expr: Arc::clone(filter.expression()),
        }),
        output: Projection::new(&both, output)?.named_as(plan.schema()),
    };
    let mut details = Details::default();
    details.add("function", "interval join");
    details.add_list("keys", ordinary.keys[0].iter().map(|key| fmt_sql(key.as_ref())));
    details.add("filter", fmt_sql(filter.expression().as_ref()));
    let sides = vec![side(0)?, side(1)?];
    let exec = OperatorExec::new(Arc::new(join), inputs, sides, plan.schema(), details)?;
    Ok(Some(Arc::new(exec.instead_of(ordinary))))
}
