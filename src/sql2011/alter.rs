//! `ALTER TABLE .. ADD`, `DROP` and `RENAME COLUMN`.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{DFSchema, Result, ScalarValue, internal_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, ExprSchemable, LogicalPlan, LogicalPlanBuilder};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::helpers::stmt_create_table::CreateTableBuilder;
use datafusion::sql::sqlparser::ast::{
    AlterTable, AlterTableOperation, ColumnDef, ColumnOption, Ident,
};

use super::column_types::respell_type;
use super::names::{our_table, reference};
use crate::live::{ColumnChange, ColumnDefault};

/// Carries out `alter`, whose text is `sql`.
pub(super) async fn run(ctx: &SessionContext, alter: &AlterTable, sql: &str) -> Result<()> {
    let state = ctx.state();
    let name = reference(&alter.name, &state)?;
    let Some(table) = our_table(&alter.name, &state).await? else {
        if alter.if_exists && !ctx.table_exist(name)? {
            return Ok(());
        }
        return plan_err!(
            "there is no bitemporal table {}, and ALTER TABLE takes no other: check the name",
            alter.name
        );
    };
    let normalizer = IdentNormalizer::new(ctx.enable_ident_normalization());
    let (column, mut changes) = (|name: &Ident| normalizer.normalize(name.clone()), Vec::new());
    for operation in &alter.operations {
        match operation {
            AlterTableOperation::AddColumn {
                if_not_exists,
                column_def,
                column_position: None,
                ..
            } => {
                changes.push(addition(column_def.clone(), *if_not_exists, &state).await?);
            }
            AlterTableOperation::DropColumn { column_names, if_exists, .. } => changes.extend(
                column_names
                    .iter()
                    .map(|name| ColumnChange::Drop { name: column(name), if_exists: *if_exists }),
            ),
            AlterTableOperation::RenameColumn { old_column_name, new_column_name } => {
                changes.push(ColumnChange::Rename {
                    from: column(old_column_name),
                    to: column(new_column_name),
                });
            }
            other => {
                return plan_err!(
                    "ALTER TABLE does not take {other}: use ADD, DROP or RENAME COLUMN, with no FIRST or AFTER, or make a new table"
                );
            }
        }
    }
    table.writable()?.alter(&changes).await?;

    // A stored table that was opened needs no more than its location to be opened again.
    let is_declared = |text: &&str| !text.starts_with("CREATE EXTERNAL TABLE");
    if let Some(made_by) = table.get_table_definition().filter(is_declared) {
        let definition = format!("{};\n{}", made_by.trim_end_matches(';'), sql.trim());
        ctx.deregister_table(name.clone())?;
        ctx.register_table(name, Arc::new(table.with_definition(Some(definition))))?;
    }
    Ok(())
}

async fn addition(
    mut column: ColumnDef,
    if_not_exists: bool,
    state: &SessionState,
) -> Result<ColumnChange> {
    let mut written = None;
    for option in &column.options {
        match &option.option {
            ColumnOption::Default(value) => written = Some(value.clone()),
            ColumnOption::Null | ColumnOption::NotNull | ColumnOption::Comment(_) => {}
            _ => {
                return plan_err!(
                    "a column that is added takes only NOT NULL and DEFAULT: leave out {option}"
                );
            }
        }
    }
    respell_type(&mut column);
    // DataFusion plans a column's type and default only as part of a table.
    let alone = CreateTableBuilder::new(Ident::new("added").into()).columns(vec![column]).build();
    let LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(planned)) =
        state.statement_to_plan(Statement::Statement(Box::new(alone.into()))).await?
    else {
        return internal_err!("CREATE TABLE was planned as something else");
    };
    let field = planned.input.schema().field(0).as_ref().clone();
    let Some(((name, value), written)) = planned.column_defaults.first().zip(written) else {
        let fill = ScalarValue::try_new_null(field.data_type())?;
        return Ok(ColumnChange::Add { field, default: None, fill, if_not_exists });
    };
    if value.is_volatile() {
        return plan_err!(
            "the old rows all get one value of \"{name}\", so its default cannot be volatile: add it with none, and UPDATE it"
        );
    }
    let fill = value.clone().cast_to(field.data_type(), &DFSchema::empty())?;
    let fill =
        DataFrame::new(state.clone(), LogicalPlanBuilder::empty(true).project([fill])?.build()?)
            .collect()
            .await?;
    let Some(fill) = fill.first() else { return internal_err!("a default has no value") };
    let default = Some(Box::new(ColumnDefault::new(name, &written, value.clone(), state)?));
    Ok(ColumnChange::Add {
        field,
        default,
        fill: ScalarValue::try_from_array(fill.column(0), 0)?,
        if_not_exists,
    })
}
