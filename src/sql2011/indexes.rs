//! `CREATE INDEX .. USING range_aggregate`, and `DROP INDEX`.

use datafusion::common::{Result, plan_err};
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    self, CreateIndex, Ident, IndexType, ObjectName, ObjectType,
};
use datafusion_bitemporal_udtf::Operator;
use datafusion_bitemporal_udtf::nodes::TableFunction;

use super::names::our_table;

/// Carries out `statement` if it is one of these. Returns whether it was.
pub(super) async fn run(ctx: &SessionContext, statement: &Statement) -> Result<bool> {
    let Statement::Statement(statement) = statement else { return Ok(false) };
    match statement.as_ref() {
        ast::Statement::CreateIndex(index) if is_ours(index) => create(ctx, index).await?,
        ast::Statement::Drop {
            object_type: ObjectType::Index, names, table, if_exists, ..
        } => {
            let ([name], Some(table)) = (names.as_slice(), table) else {
                return plan_err!(
                    "DROP INDEX takes one index and its table, as in DROP INDEX name ON t"
                );
            };
            let (table, name) = (table_named(ctx, table).await?, last_part(ctx, name));
            if !if_exists || table.has_range_index(&name).await? {
                table.drop_range_index(&name).await?;
            }
        }
        _ => return Ok(false),
    }
    Ok(true)
}

fn is_ours(index: &CreateIndex) -> bool {
    matches!(&index.using, Some(IndexType::Custom(kind)) if kind.value.eq_ignore_ascii_case(Operator::RangeAggregate.name()))
}

fn normalized(ctx: &SessionContext, name: &Ident) -> String {
    IdentNormalizer::new(ctx.enable_ident_normalization()).normalize(name.clone())
}

fn last_part(ctx: &SessionContext, name: &ObjectName) -> String {
    name.0
        .last()
        .and_then(|part| part.as_ident())
        .map(|name| normalized(ctx, name))
        .unwrap_or_default()
}

async fn table_named(ctx: &SessionContext, name: &ObjectName) -> Result<crate::BitemporalTable> {
    match our_table(name, &ctx.state()).await? {
        Some(table) => Ok(table),
        None => plan_err!(
            "there is no bitemporal table {name}: check the name, or load its rows as one"
        ),
    }
}

async fn create(ctx: &SessionContext, index: &CreateIndex) -> Result<()> {
    let is_plain = !index.unique && index.predicate.is_none() && index.with.is_empty();
    let key = index.columns.iter().map(|key| &key.column.expr).collect::<Vec<_>>();
    let (Some(name), [ast::Expr::Identifier(key)], [value], true) =
        (&index.name, key.as_slice(), index.include.as_slice(), is_plain)
    else {
        return plan_err!(
            "this index takes a name, one key column and one value column, as in \
             CREATE INDEX name ON t USING range_aggregate (key) INCLUDE (value)"
        );
    };
    let (table, name) = (table_named(ctx, &index.table_name).await?, last_part(ctx, name));
    if index.if_not_exists && table.has_range_index(&name).await? {
        return Ok(());
    }
    table.create_range_index(ctx, &name, &normalized(ctx, key), &normalized(ctx, value)).await
}
