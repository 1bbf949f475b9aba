//! The parts of a table function's call.

use datafusion::common::{
    DFSchema, DataFusionError, Result, TableReference, plan_datafusion_err, plan_err,
};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::sql::sqlparser::ast::{
    self, FunctionArg, FunctionArgExpr, ObjectName, TableAlias, TableFactor, TableFunctionArgs,
};

use super::callee::Callee;
use super::limits::SqlLimits;

pub(super) struct CallSyntax<'a> {
    pub name: String,
    pub args: &'a [FunctionArg],
    pub alias: &'a Option<TableAlias>,
    has_clause: bool,
}

impl<'a> CallSyntax<'a> {
    pub fn of(relation: &'a TableFactor, context: &dyn RelationPlannerContext) -> Option<Self> {
        let (name, args, alias, has_clause) = match relation {
            TableFactor::Table {
                name,
                args: Some(args),
                alias,
                with_ordinality,
                sample,
                version,
                ..
            } => {
                (name, &args.args, alias, *with_ordinality || sample.is_some() || version.is_some())
            }
            TableFactor::Function { name, args, alias, .. } => (name, args, alias, false),
            _ => return None,
        };
        Some(Self {
            name: context.normalize_ident(name.0.first()?.as_ident()?.clone()),
            args,
            alias,
            has_clause,
        })
    }

    /// What holds of every function of ours.
    pub fn check(&self, context: &dyn RelationPlannerContext) -> Result<()> {
        if self.has_clause {
            return plan_err!("{} takes no clause after its arguments but an alias", self.name);
        }
        let limits = SqlLimits::of(context.context_provider().options());
        let what = format!("an argument of {}", self.name);
        self.args.iter().try_for_each(|arg| limits.check_tree(&what, arg))
    }

    /// The arguments after the inputs. Each has a name that `callee` knows, and no two have the same.
    pub fn named_arguments(
        &self,
        callee: Callee,
        usage: impl Fn() -> DataFusionError,
    ) -> Result<Vec<NamedArgument<'a>>> {
        let mut given: Vec<NamedArgument> = Vec::new();
        for arg in self.args.get(callee.inputs()..).ok_or_else(&usage)? {
            let argument = named(arg).ok_or_else(&usage)?;
            let name = &argument.name;
            if !callee.argument_names().contains(&name.as_str()) {
                let known = callee.listed_names().join(", ");
                return plan_err!(
                    "{} has no argument {name}: its arguments are {known}",
                    self.name
                );
            }
            if given.iter().any(|earlier| earlier.name == *name) {
                return plan_err!("{name} is given twice: keep one");
            }
            given.push(argument);
        }
        Ok(given)
    }
}

pub(super) struct NamedArgument<'a> {
    /// In lower case.
    pub name: String,
    pub value: &'a ast::Expr,
}

pub(crate) fn unnamed(arg: &FunctionArg) -> Option<&ast::Expr> {
    if let FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) = arg { Some(value) } else { None }
}

fn named(arg: &FunctionArg) -> Option<NamedArgument<'_>> {
    match arg {
        FunctionArg::Named { name, arg: FunctionArgExpr::Expr(value), .. }
        | FunctionArg::ExprNamed {
            name: ast::Expr::Identifier(name),
            arg: FunctionArgExpr::Expr(value),
            ..
        } => Some(NamedArgument { name: name.value.to_lowercase(), value }),
        _ => None,
    }
}

pub(super) fn constant(
    name: &str,
    value: &ast::Expr,
    context: &mut dyn RelationPlannerContext,
) -> Result<Expr> {
    context.sql_to_expr(value.clone(), &DFSchema::empty()).map_err(|error| {
        plan_datafusion_err!(
            "{name} must be a constant, with any text in single quotes: {}",
            error.message()
        )
    })
}

/// A table's name: bare, qualified, quoted or in a string.
pub(super) fn table_name(
    argument: &ast::Expr,
    context: &dyn RelationPlannerContext,
) -> Result<Option<TableReference>> {
    let parts = match argument {
        ast::Expr::Identifier(name) => vec![name.clone()],
        ast::Expr::CompoundIdentifier(parts) => parts.clone(),
        other => {
            let keeps_case =
                !context.context_provider().options().sql_parser.enable_ident_normalization;
            return Ok(
                string_in(other).map(|text| TableReference::parse_str_normalized(text, keeps_case))
            );
        }
    };
    context.object_name_to_table_reference(parts.into()).map(Some)
}

/// What `FROM name` would be, or `FROM name(args)`.
pub(crate) fn relation(name: ObjectName, args: Option<Vec<FunctionArg>>) -> TableFactor {
    TableFactor::Table {
        name,
        alias: None,
        args: args.map(|args| TableFunctionArgs { args, settings: None }),
        with_hints: Vec::new(),
        version: None,
        with_ordinality: false,
        partitions: Vec::new(),
        json_path: None,
        sample: None,
        index_hints: Vec::new(),
    }
}

pub(super) fn quoted(name: &TableReference) -> ObjectName {
    name.to_vec()
        .into_iter()
        .map(|part| ast::Ident::with_quote('"', part))
        .collect::<Vec<_>>()
        .into()
}

/// The text of a string literal.
pub(crate) fn string_in(expr: &ast::Expr) -> Option<&str> {
    let ast::Expr::Value(value) = expr else { return None };
    match &value.value {
        ast::Value::SingleQuotedString(text) | ast::Value::EscapedStringLiteral(text) => Some(text),
        ast::Value::DollarQuotedString(text) => Some(&text.value),
        _ => None,
    }
}
