//! Plans the call of a table function from its parts. It is built as a syntax tree, so no value or
//! name is ever read as SQL.

use std::sync::Arc;

use datafusion::catalog::{TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    self, FunctionArg, FunctionArgExpr, FunctionArgOperator, Ident, SetExpr, TableFactor, Value,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion_bitemporal::internal::check_size;
use datafusion_bitemporal_udtf::nodes::{CallNode, TableFunction, node_of};
use datafusion_bitemporal_udtf::{Constants, Operator, Spans};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::parameters::Parameters;
use crate::query::Query;
use crate::scalars::scalar;

/// The value of a named argument.
#[derive(Debug)]
pub enum Argument {
    /// Columns, by their exact names.
    Columns(Vec<String>),
    /// Text means what it means in SQL's quotes.
    Value(ScalarValue),
}

impl<'py> FromPyObject<'_, 'py> for Argument {
    type Error = PyErr;

    fn extract(given: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        match given.is_instance_of::<PyTuple>() {
            true => given.extract().map(Self::Columns),
            false => scalar(&given).map(Self::Value),
        }
    }
}

#[derive(Debug)]
pub struct Call {
    pub function: String,
    /// The first one's session plans the call.
    pub inputs: Vec<Query>,
    pub arguments: Vec<(String, Argument)>,
    /// For the placeholders in arguments that are expressions.
    pub parameters: Parameters,
}

/// A function that gives one table. It lets a statement read what no catalog holds.
#[derive(Debug)]
struct InputFunction(Arc<dyn TableProvider>);

impl TableFunctionImpl for InputFunction {
    fn call_with_args(&self, _: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        Ok(Arc::clone(&self.0))
    }
}

impl Call {
    pub async fn plan(self) -> Result<Query> {
        let Self { function, inputs, arguments, mut parameters } = self;
        let ctx = inputs[0].ctx.clone();
        let mut state = ctx.state();
        let mut args = Vec::new();
        for input in &inputs {
            args.push(FunctionArg::Unnamed(FunctionArgExpr::Expr(input_call(input, &mut state)?)));
        }
        for (name, argument) in arguments {
            let value = match argument {
                Argument::Columns(names) => ast::Expr::Tuple(
                    names
                        .into_iter()
                        .map(|it| ast::Expr::Identifier(Ident::with_quote('"', it)))
                        .collect(),
                ),
                Argument::Value(value) => match value.try_as_str().flatten() {
                    Some(text) if is_row_expression(&name, text, &inputs[0]) => {
                        check_size(text, state.config_options())?;
                        let dialect = &state.config_options().sql_parser.dialect;
                        state.sql_to_expr(text, dialect)?
                    }
                    Some(text) => ast::Expr::value(Value::SingleQuotedString(text.to_owned())),
                    None => constant(&name, value, &mut parameters),
                },
            };
            args.push(FunctionArg::Named {
                name: Ident::new(name),
                arg: FunctionArgExpr::Expr(value),
                operator: FunctionArgOperator::RightArrow,
            });
        }
        let plan = parameters.typing(state.statement_to_plan(select_from(function, args)?)).await?;
        let plan = parameters.bind(plan)?;
        if !parameters.0.is_empty() {
            check_values(&plan, Constants::of(&state))?;
        }
        Ok(Query { ctx, plan })
    }
}

/// Whether `text` is what SQL would write bare: an as-of join's time that is neither a column's name
/// nor a date.
fn is_row_expression(argument: &str, text: &str, left: &Query) -> bool {
    let is_time =
        text.trim_start().split(['-', '/']).next().is_some_and(|it| it.parse::<u32>().is_ok());
    matches!(argument, "sys_time" | "app_time")
        && !is_time
        && !left.plan.schema().has_column_with_unqualified_name(text)
}

/// A literal where SQL has one for the value, and otherwise a placeholder.
fn constant(argument: &str, value: ScalarValue, parameters: &mut Parameters) -> ast::Expr {
    ast::Expr::value(match value {
        ScalarValue::Boolean(Some(flag)) => Value::Boolean(flag),
        ScalarValue::Int64(Some(number)) => Value::Number(number.to_string(), false),
        other => {
            // No placeholder that SQL can spell has brackets.
            let name = format!("({argument})");
            let placeholder = Value::Placeholder(format!("${name}"));
            parameters.0.insert(name, other);
            placeholder
        }
    })
}

/// Checks the times and lengths of the outermost call now, which planning puts off while they are
/// placeholders.
fn check_values(plan: &LogicalPlan, constants: Constants) -> Result<()> {
    let check = |node: &LogicalPlan| {
        let has_values = node.expressions().is_empty();
        match (node_of::<CallNode<Spans>>(node), node_of::<CallNode<Operator>>(node)) {
            (Some(call), _) if has_values => Spans::check_values(call, constants)?,
            (_, Some(call)) if has_values => Operator::check_values(call, constants)?,
            (None, None) => return Ok(false),
            _ => {}
        }
        Ok(true)
    };
    plan.exists(check).map(drop)
}

/// Registers `input` in `state` alone, and gives the expression that reads it.
fn input_call(input: &Query, state: &mut SessionState) -> Result<ast::Expr> {
    // Error messages show this name.
    let mut name = input.name().to_lowercase();
    while state.table_functions().contains_key(&name) {
        name.push('_');
    }
    state.register_udtf(&name, Arc::new(InputFunction(input.provider())));
    let mut call = Parser::new(&GenericDialect).try_with_sql("f()")?.parse_expr()?;
    let ast::Expr::Function(function) = &mut call else { return internal_err!("f() is no call") };
    function.name = Ident::new(name).into();
    Ok(call)
}

fn select_from(function: String, arguments: Vec<FunctionArg>) -> Result<Statement> {
    let mut query =
        Parser::new(&GenericDialect).try_with_sql("SELECT * FROM f()")?.parse_query()?;
    if let SetExpr::Select(select) = query.body.as_mut()
        && let TableFactor::Table { name, args: Some(list), .. } = &mut select.from[0].relation
    {
        (*name, list.args) = (Ident::new(function).into(), arguments);
        return Ok(Statement::Statement(Box::new(ast::Statement::Query(query))));
    }
    internal_err!("a query of f() has no call")
}
