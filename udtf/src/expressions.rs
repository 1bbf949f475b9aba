//! Checks and compiles the expressions that our plans evaluate themselves.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{
    Column, DFSchema, DataFusionError, Result, plan_datafusion_err, plan_err,
};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, ExprSchemable, cast};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::{PhysicalExpr, expressions};
use datafusion_bitemporal_table::{Predicate, Projection};

use crate::arguments::parameters::{self, is_parameter};
use crate::far_times::{Comparisons, admit_far_literals, compare_safely};

/// What in `expr` needs more than one row's values, if anything does.
fn obstacle(expr: &Expr, allow_aggregates: bool) -> Option<&'static str> {
    let mut found = None;
    let _ = expr.apply(|node| {
        found = match node {
            Expr::AggregateFunction(call) if allow_aggregates => {
                let params = &call.params;
                let sorts = params.order_by.iter().map(|sort| &sort.expr);
                let mut inner = params.args.iter().chain(params.filter.as_deref()).chain(sorts);
                inner.find_map(|expr| obstacle(expr, false))
            }
            Expr::AggregateFunction(_) => Some("an aggregate function in that place"),
            Expr::WindowFunction(_) => Some("a function with OVER: apply it to the result instead"),
            _ if is_parameter(node) => None,
            Expr::Exists(_)
            | Expr::InSubquery(_)
            | Expr::ScalarSubquery(_)
            | Expr::SetComparison(_) => {
                Some("a subquery that gives rows or reads the outer row: join it to the input or the result instead")
            }
            Expr::OuterReferenceColumn(..) => {
                Some("a column of another table: join that to the result instead")
            }
            Expr::Unnest(_) => Some("unnest: apply it to the result instead"),
            Expr::GroupingSet(_) => Some("grouping sets: apply them to window_rows instead"),
            _ => None,
        };
        Ok(if found.is_some() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    found
}

/// Whether our plans can take over `expr` from the operator that holds it.
pub(crate) fn can_evaluate(expr: &Expr) -> bool {
    obstacle(expr, true).is_none() && !expr.is_volatile() && parameters::find([expr]).is_empty()
}

/// Refuses what the argument `name` cannot hold.
pub(crate) fn check(name: &str, expr: &Expr, allow_aggregates: bool) -> Result<()> {
    match obstacle(expr, allow_aggregates) {
        Some(obstacle) => plan_err!("{name} cannot hold {obstacle}"),
        None if expr.is_volatile() => {
            plan_err!(
                "{name} cannot hold a volatile function such as random(): apply it to the result instead"
            )
        }
        None => Ok(()),
    }
}

/// The expression with no table names on its columns, and with the casts that its types call for.
pub(crate) fn typed(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let bare = expr.transform(|node| match node {
        Expr::Column(column) => {
            Ok(Transformed::yes(Expr::Column(Column::new_unqualified(column.name))))
        }
        other => Ok(Transformed::no(other)),
    });
    let coerce = |expr| ExprSimplifier::new(SimplifyContext::default()).coerce(expr, schema);
    admit_far_literals(coerce(bare.data()?)?, schema, coerce)
}

/// The same for the argument `name`, with a type that can be worked out.
pub(crate) fn typed_argument(name: &str, expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let checked = typed(expr, schema).and_then(|expr| expr.get_type(schema).map(|_| expr));
    checked.map_err(|error| match error {
        DataFusionError::Plan(message) => plan_datafusion_err!("in {name}: {message}"),
        other => plan_datafusion_err!("in {name}: {}", other.strip_backtrace()),
    })
}

/// The type that `expr` has once it is simplified, which is the type that DataFusion's own plans
/// give. It may differ from that of `expr`: `round(d, 0)` loses its scale only when the cast around
/// the 0 has been folded.
pub(crate) fn simplified_type(expr: &Expr, schema: &DFSchema) -> Result<DataType> {
    let context = SimplifyContext::builder()
        .with_schema(Arc::new(schema.clone()))
        .with_query_execution_start_time(Some(std::time::SystemTime::now().into()));
    let simplifier = ExprSimplifier::new(context.build());
    let simplified = keeping_call(expr.clone(), |expr| simplifier.simplify(expr));
    // A constant that fails does so again if the query turns out to need it.
    simplified.as_ref().unwrap_or(expr).get_type(schema)
}

/// `expr`, cast so that its type is the [`simplified_type`].
pub(crate) fn with_simplified_type(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let data_type = simplified_type(&expr, schema)?;
    expr.cast_to(&data_type, schema)
}

/// An expression in the argument `name`, with the type that it has in an ordinary query.
pub(crate) fn typed_value(name: &str, expr: Expr, schema: &DFSchema) -> Result<Expr> {
    with_simplified_type(typed_argument(name, expr, schema)?, schema)
}

/// Applies `simplify` to `expr`, or to just its arguments if an aggregate call would cease to be one.
fn keeping_call(expr: Expr, simplify: impl Fn(Expr) -> Result<Expr>) -> Result<Expr> {
    let is_call = |expr: &Expr| matches!(expr, Expr::AggregateFunction(_));
    match simplify(expr.clone())? {
        simplified if is_call(&simplified) || !is_call(&expr) => Ok(simplified),
        _ => expr.map_children(|child| simplify(child).map(Transformed::yes)).data(),
    }
}

/// Expressions over some of a schema's columns.
pub(crate) struct ExprCompiler<'a> {
    session: &'a dyn Session,
    pub input: Projection,
    pub schema: Arc<DFSchema>,
}

impl<'a> ExprCompiler<'a> {
    pub fn new(session: &'a dyn Session, input: Projection) -> Result<Self> {
        let schema = Arc::new(DFSchema::try_from(Arc::clone(input.schema()))?);
        Ok(Self { session, input, schema })
    }

    /// A scope of just the columns of `source` that `exprs` read.
    pub fn of<'e>(
        session: &'a dyn Session,
        source: &Schema,
        exprs: impl IntoIterator<Item = &'e Expr>,
    ) -> Result<Self> {
        Self::new(
            session,
            Projection::new(source, columns_read(source, exprs)?.into_iter().collect())?,
        )
    }

    /// Folds constants, `now()` among them, and expands functions that exist only as rewrites.
    pub fn simplify(&self, expr: Expr) -> Result<Expr> {
        if matches!(expr, Expr::Column(_)) {
            return Ok(expr);
        }
        let context = SimplifyContext::builder()
            .with_schema(Arc::clone(&self.schema))
            .with_config_options(Arc::clone(self.session.config().options()))
            .with_query_execution_start_time(Some(query_time(self.session)));
        let simplifier = ExprSimplifier::new(context.build());
        let simplified = keeping_call(expr, |expr| simplifier.simplify(expr))?;
        compare_safely(simplified, &self.schema, Comparisons::All).data()
    }

    /// The result has the type of `expr`, whatever simplifying does, since our kernels read
    /// values by the types that were planned.
    pub fn compile(&self, expr: &Expr) -> Result<Arc<dyn PhysicalExpr>> {
        let compiled =
            self.session.create_physical_expr(self.simplify(expr.clone())?, &self.schema)?;
        expressions::cast(compiled, self.input.schema(), expr.get_type(&self.schema)?)
    }

    pub fn compile_all<'e>(
        &self,
        exprs: impl IntoIterator<Item = &'e Expr>,
    ) -> Result<Vec<Arc<dyn PhysicalExpr>>> {
        exprs.into_iter().map(|expr| self.compile(expr)).collect()
    }
}

pub(crate) fn query_time(session: &dyn Session) -> chrono::DateTime<chrono::Utc> {
    session
        .execution_props()
        .query_execution_start_time
        .unwrap_or_else(|| std::time::SystemTime::now().into())
}

/// Where in `source` the columns that `exprs` read are.
pub(crate) fn columns_read<'e>(
    source: &Schema,
    exprs: impl IntoIterator<Item = &'e Expr>,
) -> Result<BTreeSet<usize>> {
    exprs
        .into_iter()
        .flat_map(Expr::column_refs)
        .map(|column| Ok(source.index_of(&column.name)?))
        .collect()
}

/// Compiles the conjunction of `tests` over `source`, if there are any.
pub(crate) fn predicate(
    session: &dyn Session,
    source: &Schema,
    tests: impl IntoIterator<Item = Expr>,
) -> Result<Option<Predicate>> {
    let Some(test) = conjunction(tests) else { return Ok(None) };
    let scope = ExprCompiler::of(session, source, [&test])?;
    let expr = scope.compile(&typed(test, &scope.schema)?)?;
    Ok(Some(Predicate { input: scope.input, expr }))
}

/// The predicate in the argument `name`, typed and checked.
pub(crate) fn typed_filter(name: &str, filter: Expr, table: &DFSchema) -> Result<Expr> {
    check(name, &filter, false)?;
    let filter = typed_argument(name, filter, table)?;
    match filter.get_type(table)? {
        DataType::Boolean => Ok(filter),
        DataType::Null => plan_err!("{name} is NULL: give a predicate, or leave it out"),
        DataType::Dictionary(_, values) if *values == DataType::Boolean => {
            Ok(cast(filter, DataType::Boolean))
        }
        other => {
            plan_err!("{name} must be true or false, but {} is {other}", filter.human_display())
        }
    }
}
