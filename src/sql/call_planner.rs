//! Plans a call of one of our functions, with its inputs and named arguments.

use datafusion::common::{DFSchema, Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, ident};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, TableFactor};
use datafusion_bitemporal_udtf::nodes::CallNode;
use datafusion_bitemporal_udtf::{Arguments, Constants, Operator, Slot};

use super::call::{CallSyntax, NamedArgument, constant, string_in, unnamed};
use super::callee::Callee;
use super::expression_list::{expression_list, items, one_predicate};
use super::inputs::{as_call_input, input_plan, plan_lookup};
use crate::load::{find_column, split_names};

#[derive(Debug)]
pub(crate) struct CallPlanner;

impl RelationPlanner for CallPlanner {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let Some(call) = CallSyntax::of(&relation, context) else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let plan = match Callee::named(&call.name) {
            Some(callee) => Some(plan_call(callee, &call, context)?),
            None => plan_lookup(&call, context)?,
        };
        Ok(match plan {
            Some(plan) => {
                RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, call.alias.clone())))
            }
            None => RelationPlanning::Original(Box::new(relation)),
        })
    }
}

fn plan_call(
    callee: Callee,
    call: &CallSyntax,
    context: &mut dyn RelationPlannerContext,
) -> Result<LogicalPlan> {
    call.check(context)?;
    let usage = || plan_datafusion_err!("{}", callee.usage(&call.name));
    let given = call.named_arguments(callee, usage)?;
    let mut inputs = Vec::new();
    for input in &call.args[..callee.inputs()] {
        inputs.push(input_plan(unnamed(input).ok_or_else(usage)?, context)?.ok_or_else(usage)?);
    }
    let mut arguments = Arguments::default();
    for argument in &given {
        fill(&mut arguments, argument, callee, &inputs, context)?;
    }
    if callee.inputs() == 2 {
        arguments.inputs[1].as_of = arguments.inputs[0].as_of.clone();
    }

    let constants = Constants::at_present(context.context_provider().options());
    for (place, input) in inputs.iter_mut().enumerate() {
        let has_no_period = matches!(
            (callee, place),
            (Callee::Operator(Operator::RangeAggregate), 1)
                | (Callee::Operator(Operator::AsofJoin), 0)
        );
        if !has_no_period {
            *input = as_call_input(std::mem::take(input), &arguments, place, constants)?;
        }
    }
    let node = match callee {
        Callee::Window(function) => {
            function.call(arguments, inputs.remove(0), constants)?.into_plan()
        }
        Callee::Operator(operator) => {
            CallNode::new(operator, arguments, inputs, constants)?.into_plan()
        }
    };
    LogicalPlanBuilder::from(node).alias(call.name.as_str())?.build()
}

/// Plans the value of `argument` as its slot asks, and puts it there.
fn fill(
    arguments: &mut Arguments,
    NamedArgument { name, value }: &NamedArgument,
    callee: Callee,
    inputs: &[LogicalPlan],
    context: &mut dyn RelationPlannerContext,
) -> Result<()> {
    let columns = inputs[0].schema();
    // An as-of join has periods and aggregates on its right input alone.
    let is_asof = callee == Callee::Operator(Operator::AsofJoin);
    // With one input, keys are a list and not pairs.
    let slot = if *name == "keys" && inputs.len() == 1 { "columns" } else { name };
    let slot =
        arguments.slot(slot).ok_or_else(|| plan_datafusion_err!("there is no argument {name}"))?;
    match slot {
        Slot::Value(slot) => *slot = Some(constant(name, value, context)?),
        Slot::Word(slot) => slot.fill(name, &text(name, value, slot.example(), context)?)?,
        Slot::Flag(slot) => {
            let value = constant(name, value, context)?;
            *slot =
                Constants::at_present(context.context_provider().options()).truth(name, &value)?;
        }
        Slot::Period(input, slot) => {
            let input = &inputs[if is_asof { 1 } else { input }];
            *slot = Some(period(name, value, input, is_asof, context)?);
        }
        Slot::RowTime(slot) => *slot = Some(row_time(name, value, columns, context)?),
        Slot::Predicate(slot) => *slot = Some(one_predicate(name, value, columns, context)?),
        Slot::List(slot) => {
            *slot = expression_list(name, value, inputs[usize::from(is_asof)].schema(), context)?
        }
        Slot::Keys(slot) => *slot = keys(value, [columns, inputs[1].schema()], context)?,
    }
    Ok(())
}

fn text(
    name: &str,
    value: &ast::Expr,
    example: &str,
    context: &mut dyn RelationPlannerContext,
) -> Result<String> {
    let value = constant(name, value, context).map_err(|error| match value {
        ast::Expr::Identifier(word) => plan_datafusion_err!(
            "{name} must be a constant, with any text in single quotes: write '{}'",
            word.value
        ),
        _ => error,
    })?;
    Constants::at_present(context.context_provider().options()).text(name, &value, example)
}

/// An expression over `columns`. A string is a time, unless it is the name of one of them.
fn row_time(
    name: &str,
    value: &ast::Expr,
    columns: &DFSchema,
    context: &mut dyn RelationPlannerContext,
) -> Result<Expr> {
    if let Some(column) = string_in(value).filter(|it| columns.has_column_with_unqualified_name(it))
    {
        return Ok(ident(column));
    }
    context.sql_to_expr(value.clone(), columns).map_err(|error| {
        plan_datafusion_err!("{name} is an expression over the left input: {}", error.message())
    })
}

/// The places of a period's columns. A start alone, where that is taken, stands for both.
fn period(
    name: &str,
    value: &ast::Expr,
    input: &LogicalPlan,
    takes_start_alone: bool,
    context: &mut dyn RelationPlannerContext,
) -> Result<[usize; 2]> {
    let text = text(name, value, "valid_from,valid_to", context)?;
    let column = |column: &String| find_column(input.schema().inner(), name, column);
    match split_names(&text).as_slice() {
        [from, to] => Ok([column(from)?, column(to)?]),
        [from] if takes_start_alone => Ok([column(from)?; 2]),
        [_] => plan_err!(
            "{name} is '{text}', but must name two columns: a start and an end, or '{text},{text}' for an instant"
        ),
        _ => plan_err!(
            "{name} is '{text}', but must name two columns, as 'valid_from,valid_to' does"
        ),
    }
}

/// Reads `a = b AND c = d`, or the same with a comma. A name alone is a column of both inputs.
fn keys(
    value: &ast::Expr,
    scopes: [&DFSchema; 2],
    context: &mut dyn RelationPlannerContext,
) -> Result<Vec<[Expr; 2]>> {
    let (mut unread, mut keys) = (Vec::new(), Vec::new());
    for item in items("keys", value, context)? {
        if let Some(alias) = item.alias {
            return plan_err!("keys takes no names: leave out AS {alias}");
        }
        unread.push(item.expr);
    }
    while let Some(expr) = unread.pop() {
        let [left, right] = match expr {
            ast::Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => [*left, *right],
            ast::Expr::BinaryOp { left, op: BinaryOperator::And, right } => {
                unread.extend([*left, *right]);
                continue;
            }
            ast::Expr::Nested(inner) => {
                unread.push(*inner);
                continue;
            }
            name @ ast::Expr::Identifier(_) => [name.clone(), name],
            other => {
                return plan_err!(
                    "keys holds {other}, but must hold equalities such as 'a = b': put other tests in WHERE"
                );
            }
        };
        let mut on = |side: &str, key: ast::Expr, scope: &DFSchema| {
            context.sql_to_expr(key, scope).map_err(|error| {
                plan_datafusion_err!(
                    "in keys, the {side} of each = is over the {side} input: {}",
                    error.message()
                )
            })
        };
        keys.insert(0, [on("left", left, scopes[0])?, on("right", right, scopes[1])?]);
    }
    Ok(keys)
}
