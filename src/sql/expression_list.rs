//! Reads the arguments that hold expressions, bare or in a string.

use datafusion::common::{DFSchema, Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::sql::sqlparser::ast::{self, Ident, Value};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::Token;

use super::Grammar;
use super::call::string_in;
use super::inputs::mark_tables;

pub(super) struct Item {
    pub expr: ast::Expr,
    pub alias: Option<Ident>,
}

impl Item {
    fn unnamed(expr: ast::Expr) -> Self {
        Self { expr, alias: None }
    }
}

/// The items of the argument `name`, of which there is one at least.
pub(super) fn items(
    name: &str,
    argument: &ast::Expr,
    context: &dyn RelationPlannerContext,
) -> Result<Vec<Item>> {
    Ok(match (string_in(argument), argument) {
        (Some(text), _) => parse(name, text, context)?,
        (_, ast::Expr::Value(value)) if value.value == Value::Null => {
            return plan_err!("{name} is NULL: give it a value, or leave it out");
        }
        (_, ast::Expr::Tuple(parts)) if !parts.is_empty() => {
            parts.iter().cloned().map(Item::unnamed).collect()
        }
        _ => vec![Item::unnamed(argument.clone())],
    })
}

pub(super) fn one_predicate(
    name: &str,
    argument: &ast::Expr,
    columns: &DFSchema,
    context: &mut dyn RelationPlannerContext,
) -> Result<Expr> {
    match expression_list(name, argument, columns, context)?.as_slice() {
        [predicate] => Ok(predicate.clone().unalias()),
        _ => plan_err!("{name} must be one predicate: join its parts with AND"),
    }
}

/// The expressions over `columns` that the argument `name` gives. There is at least one.
pub(super) fn expression_list(
    name: &str,
    argument: &ast::Expr,
    columns: &DFSchema,
    context: &mut dyn RelationPlannerContext,
) -> Result<Vec<Expr>> {
    let items = items(name, argument, context)?;
    let mut plan = |Item { expr, alias }| {
        if matches!(expr, ast::Expr::Wildcard(_) | ast::Expr::QualifiedWildcard(..)) {
            return plan_err!("{name} cannot hold {expr}: list the expressions one by one");
        }
        let expr = context.sql_to_expr(expr, columns);
        let expr = expr.map_err(|error| plan_datafusion_err!("in {name}: {}", error.message()))?;
        Ok(match alias {
            Some(alias) => expr.alias(context.normalize_ident(alias)),
            None => datafusion::logical_expr::expr_rewriter::unnormalize_col(expr),
        })
    };
    items.into_iter().map(&mut plan).collect()
}

fn parse(name: &str, text: &str, context: &dyn RelationPlannerContext) -> Result<Vec<Item>> {
    let grammar = Grammar::of(context.context_provider().options())?;
    let malformed = |error: ParserError| {
        plan_datafusion_err!("{name} must hold SQL expressions, separated by commas: {error}")
    };
    let tokens = grammar.tokens(name, text, malformed)?;
    let mut parser = grammar.parser(tokens);
    let mut items = parser.parse_comma_separated(parse_item).map_err(malformed)?;
    if parser.peek_token() != Token::EOF {
        return parser
            .expected("a comma, an operator or AS", parser.peek_token())
            .map_err(malformed);
    }
    items.iter_mut().for_each(|item| mark_tables(&mut item.expr));
    Ok(items)
}

/// Unlike in a select list, a name needs `AS`, or else `fee > 1k` would be read as `fee > 1`.
fn parse_item(parser: &mut Parser) -> Result<Item, ParserError> {
    let expr = parser.parse_wildcard_expr()?;
    let alias = parser.parse_keyword(Keyword::AS).then(|| parser.parse_identifier()).transpose()?;
    Ok(Item { expr, alias })
}
