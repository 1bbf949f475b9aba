//! Plans a call of a window function, with its named arguments.

use datafusion::common::{DFSchema, Result, TableReference, plan_datafusion_err, plan_err};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{LogicalPlan, lit};
use datafusion::sql::sqlparser::ast::{
    self, FunctionArg, FunctionArgExpr, ObjectName, TableFactor,
};
use datafusion_bitemporal_udtf::{Arguments, Function, Parameter, WindowTable};

use super::expression_list::{expression_list, string_in};

#[derive(Debug)]
pub(crate) struct WindowPlanner;

impl RelationPlanner for WindowPlanner {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let (name, args, alias) = match &relation {
            TableFactor::Table { name, args: Some(args), alias, .. } => (name, &args.args, alias),
            TableFactor::Function { name, args, alias, .. } => (name, args, alias),
            _ => return Ok(RelationPlanning::Original(Box::new(relation))),
        };
        let name = name
            .0
            .first()
            .and_then(|part| part.as_ident())
            .map(|name| context.normalize_ident(name.clone()));
        let Some(function) =
            Function::ALL.into_iter().find(|function| name.as_deref() == Some(function.name()))
        else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        if matches!(
            relation,
            TableFactor::Table { with_ordinality: true, .. }
                | TableFactor::Table { sample: Some(_), .. }
                | TableFactor::Table { version: Some(_), .. }
        ) {
            return plan_err!(
                "{} takes no clause after its arguments but an alias",
                function.name()
            );
        }
        let plan = plan_call(function, args, context)?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias.clone()))))
    }
}

fn plan_call(
    function: Function,
    args: &[FunctionArg],
    context: &mut dyn RelationPlannerContext,
) -> Result<LogicalPlan> {
    let usage = || {
        plan_datafusion_err!(
            "{0} takes a table's name and then named arguments, as in {0}(accounts, sys_start => 100, sys_slide => 1)",
            function.name()
        )
    };
    let Some((FunctionArg::Unnamed(FunctionArgExpr::Expr(table)), named)) = args.split_first()
    else {
        return Err(usage());
    };
    let table = table_name(table, context)?.ok_or_else(usage)?;
    let source = context
        .context_provider()
        .get_table_function_source(function.name(), vec![lit(table.to_quoted_string())])?;
    let provider = source_as_provider(&source)?;
    let bare_call = provider.downcast_ref::<WindowTable>();
    let bare_call = bare_call.ok_or_else(|| {
        plan_datafusion_err!("another function has been registered as {}", function.name())
    })?;
    let columns = DFSchema::try_from_qualified_schema(table, &bare_call.table_schema())?;

    let mut arguments = Arguments::default();
    for arg in named {
        let (name, value) = match arg {
            FunctionArg::Named { name, arg: FunctionArgExpr::Expr(value), .. }
            | FunctionArg::ExprNamed {
                name: ast::Expr::Identifier(name),
                arg: FunctionArgExpr::Expr(value),
                ..
            } => (name.value.to_lowercase(), value),
            _ => return Err(usage()),
        };
        match arguments.parameter(&name)? {
            Parameter::Constant(slot) => {
                let constant =
                    context.sql_to_expr(value.clone(), &DFSchema::empty()).map_err(|error| {
                        plan_datafusion_err!(
                            "{name} must be a constant, with any text in single quotes: {}",
                            error.message()
                        )
                    });
                *slot = Some(constant?);
            }
            Parameter::Predicate(slot) => {
                match expression_list(&name, value, &columns, context)?.as_slice() {
                    [predicate] => *slot = Some(predicate.clone().unalias()),
                    _ => return plan_err!("{name} must be one predicate: join its parts with AND"),
                }
            }
            Parameter::List(slot) => *slot = expression_list(&name, value, &columns, context)?,
        }
    }
    bare_call
        .with_call(function, arguments, context.context_provider().options())?
        .into_plan()?
        .build()
}

fn table_name(
    argument: &ast::Expr,
    context: &mut dyn RelationPlannerContext,
) -> Result<Option<TableReference>> {
    let name = match argument {
        ast::Expr::Identifier(name) => {
            context.object_name_to_table_reference(ObjectName::from(vec![name.clone()]))?
        }
        ast::Expr::CompoundIdentifier(parts) => {
            context.object_name_to_table_reference(parts.clone().into())?
        }
        other => {
            let keeps_case =
                !context.context_provider().options().sql_parser.enable_ident_normalization;
            let Some(text) = string_in(other) else { return Ok(None) };
            TableReference::parse_str_normalized(text, keeps_case)
        }
    };
    if let TableReference::Bare { table } = &name {
        // Only the planner knows of `WITH` queries, and one of those hides a table of its name.
        let relation = TableFactor::Table {
            name: ObjectName::from(vec![ast::Ident::with_quote('"', table.as_ref())]),
            alias: None,
            args: None,
            with_hints: Vec::new(),
            version: None,
            with_ordinality: false,
            partitions: Vec::new(),
            json_path: None,
            sample: None,
            index_hints: Vec::new(),
        };
        if context.plan(relation).is_ok_and(|plan| !matches!(plan, LogicalPlan::TableScan(_))) {
            return plan_err!(
                "'{name}' is a query, not a bitemporal table: name the table itself, and use filter to narrow it"
            );
        }
    }
    Ok(Some(name))
}
