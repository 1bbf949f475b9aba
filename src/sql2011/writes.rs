//! Restates a write to one of our tables so that DataFusion can plan it.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DmlStatement, LogicalPlan, WriteOp};
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    self, AssignmentTarget, Delete, FromTable, Ident, Insert, Merge, MergeAction, MergeInsertExpr,
    MergeInsertKind, ObjectName, SetExpr, TableFactor, TableObject, TableWithJoins, Update,
};
use datafusion_bitemporal_table::Snapshot;
use datafusion_bitemporal_udtf::nodes::node_of;

use super::cursor::outline;
use super::default_values::{DefaultValues, is_default};
use super::insert_star::drop_added_columns;
use super::names::{normalizes, our_table, table_named};
use super::travel_planner::marked;
use crate::BitemporalTable;
use crate::live::user_columns;
use crate::sql::relation;
use crate::table::TravelNode;
use crate::write::expand_merge;

/// What the plan needs to mean the statement again.
#[derive(Default)]
pub(super) struct StatementAdjustments {
    was_delete: bool,
    /// The rows that the `FOR PORTION OF` of a `MERGE` chooses.
    portion: Option<LogicalPlan>,
}

fn innermost(statement: &mut Statement) -> Option<&mut ast::Statement> {
    match statement {
        Statement::Explain(explain) => innermost(&mut explain.statement),
        Statement::Statement(inner) => match inner.as_mut() {
            ast::Statement::Prepare { statement, .. } => Some(statement),
            other => Some(other),
        },
        _ => None,
    }
}

fn has_clause(table: &TableWithJoins) -> bool {
    matches!(&table.relation, TableFactor::Table { args, .. } if marked(args).is_some())
}

async fn is_ours(table: &TableWithJoins, state: &SessionState) -> Result<bool> {
    let TableFactor::Table { name, alias, sample, .. } = &table.relation else { return Ok(false) };
    let is_ours = has_clause(table) || our_table(name, state).await?.is_some();
    let renames = alias.as_ref().is_some_and(|alias| !alias.columns.is_empty());
    if is_ours && (!table.joins.is_empty() || sample.is_some() || renames) {
        return plan_err!(
            "a write takes one table, with no join, sample or column aliases: choose its rows in WHERE"
        );
    }
    Ok(is_ours)
}

pub(super) async fn adjust(
    statement: &mut Statement,
    state: &mut SessionState,
) -> Result<StatementAdjustments> {
    let mut adjusted = StatementAdjustments::default();
    let Some(statement) = innermost(statement) else { return Ok(adjusted) };
    match statement {
        ast::Statement::Insert(insert) => {
            let TableObject::TableName(name) = &insert.table else { return Ok(adjusted) };
            let Some(target) = table_named(name, state).await? else { return Ok(adjusted) };
            let ours = target.downcast_ref::<BitemporalTable>();
            if let Some(table) = ours {
                adjust_insert(insert, table, state)?;
            }
            let wanted = match insert.columns.len() {
                0 => target.schema().fields().len(),
                listed => listed,
            };
            if let Some(source) = &mut insert.source {
                drop_added_columns(source, wanted, state).await?;
            }
        }
        ast::Statement::Update(update) if is_ours(&update.table, state).await? => {
            name_targets(update, IdentNormalizer::new(normalizes(state)))?;
            if let TableFactor::Table { name, .. } = &update.table.relation
                && let Some(table) = &our_table(name, state).await?
            {
                DefaultValues { table, state }.in_assignments(&mut update.assignments)?;
            }
        }
        ast::Statement::Merge(merge) => adjusted.portion = adjust_merge(merge, state).await?,
        ast::Statement::Query(query)
            if matches!(
                *query.body,
                SetExpr::Insert(_) | SetExpr::Update(_) | SetExpr::Delete(_) | SetExpr::Merge(_)
            ) =>
        {
            return plan_err!(
                "DataFusion takes no WITH before a write: move it into the write's query or subquery"
            );
        }
        ast::Statement::Delete(delete) => {
            let (FromTable::WithFromKeyword(from) | FromTable::WithoutKeyword(from)) = &delete.from;
            let [table] = from.as_slice() else { return Ok(adjusted) };
            // DataFusion plans a `DELETE` with no regard for its table's clauses or alias.
            let has_alias = matches!(table.relation, TableFactor::Table { alias: Some(_), .. });
            if is_ours(table, state).await? && (has_clause(table) || has_alias) {
                *statement = ast::Statement::Update(as_update(delete, table)?);
                adjusted.was_delete = true;
            }
        }
        _ => {}
    }
    Ok(adjusted)
}

fn column_list(table: &Snapshot, columns: Vec<usize>) -> Vec<ObjectName> {
    columns
        .into_iter()
        .map(|at| Ident::with_quote('"', table.schema().field(at).name()).into())
        .collect()
}

/// Lists the columns if they are not listed, and spells out each `DEFAULT`.
fn adjust_insert(insert: &mut Insert, table: &BitemporalTable, state: &SessionState) -> Result<()> {
    table.writable()?;
    if insert.on.is_some() {
        return plan_err!(
            "ON CONFLICT and ON DUPLICATE KEY are not supported: use INSERT OR REPLACE, or MERGE"
        );
    }
    let snapshot = table.source().snapshot();
    let (mut given, width) = (user_columns(snapshot.layout()), snapshot.layout().row_id_column());
    if insert.source.is_none() && insert.columns.is_empty() && insert.assignments.is_empty() {
        given.truncate(1);
        insert.source = Some(outline("VALUES (DEFAULT)")?);
    }
    let values = insert.source.as_mut().and_then(|query| match query.body.as_mut() {
        SetExpr::Values(values) => Some(values),
        _ => None,
    });
    if insert.columns.is_empty() {
        // Other engines give a declared system period `DEFAULT`.
        let has_all = |row: &[ast::Expr]| {
            row.len() == width && (0..width).all(|at| given.contains(&at) || is_default(&row[at]))
        };
        let lists_all = values.as_ref().is_some_and(|it| it.rows.iter().all(|row| has_all(row)));
        insert.columns =
            column_list(&snapshot, if lists_all { (0..width).collect() } else { given });
    }
    values
        .map_or(Ok(()), |values| DefaultValues { table, state }.in_values(&insert.columns, values))
}

/// Lists the columns of each `INSERT` that has no list. DataFusion takes no clause on the target, so
/// this takes that out, and returns its rows.
async fn adjust_merge(merge: &mut Merge, state: &SessionState) -> Result<Option<LogicalPlan>> {
    let TableFactor::Table { name, args, .. } = &mut merge.table else { return Ok(None) };
    let Some(table) = &our_table(name, state).await? else { return Ok(None) };
    let (defaults, table, mut portion) =
        (DefaultValues { table, state }, table.source().snapshot(), None);
    if marked(args).is_some() {
        let mut rows = relation(name.clone(), None);
        if let TableFactor::Table { args: own, .. } = &mut rows {
            *own = args.take();
        }
        let all = state.statement_to_plan(select_all_from(rows)?).await?;
        portion = all.inputs().first().map(|&rows| rows.clone());
    }
    let clause =
        portion.as_ref().and_then(node_of::<TravelNode>).and_then(|it| it.table.clauses().first());
    let in_portion =
        clause.map(|it| it.columns(&table).map(|period| period.columns)).transpose()?;
    for clause in &mut merge.clauses {
        match &mut clause.action {
            MergeAction::Insert(MergeInsertExpr {
                columns,
                kind: MergeInsertKind::Values(values),
                ..
            }) => {
                if columns.is_empty() {
                    let mut given = user_columns(table.layout());
                    if let Some(period) = in_portion
                        .filter(|_| values.rows.iter().all(|row| row.len() + 2 == given.len()))
                    {
                        given.retain(|column| !period.contains(column));
                    }
                    *columns = column_list(&table, given);
                }
                defaults.in_values(columns, values)?;
            }
            MergeAction::Update(update) => defaults.in_assignments(&mut update.assignments)?,
            _ => {}
        }
    }
    Ok(portion)
}

fn select_all_from(table: TableFactor) -> Result<Statement> {
    let mut query = outline("SELECT * FROM t")?;
    if let SetExpr::Select(select) = query.body.as_mut() {
        select.from[0].relation = table;
    }
    Ok(Statement::Statement(Box::new(ast::Statement::Query(query))))
}

/// DataFusion takes the names in `SET` as they are typed, with no regard for a qualifier, and
/// takes the last of any that repeats.
fn name_targets(update: &mut Update, normalizer: IdentNormalizer) -> Result<()> {
    let table = match &update.table.relation {
        TableFactor::Table { alias: Some(alias), .. } => Some(&alias.name),
        TableFactor::Table { name, .. } => name.0.last().and_then(|part| part.as_ident()),
        _ => None,
    };
    let (table, mut seen) = (table.map(|name| normalizer.normalize(name.clone())), Vec::new());
    for assignment in &mut update.assignments {
        let AssignmentTarget::ColumnName(target) = &mut assignment.target else { continue };
        let Some(name) = target.0.last().and_then(|part| part.as_ident()) else { continue };
        let name = normalizer.normalize(name.clone());
        let qualifier = target.0.iter().nth_back(1).and_then(|part| part.as_ident());
        if qualifier.is_some_and(|it| Some(normalizer.normalize(it.clone())) != table) {
            return plan_err!("SET cannot name {target}: name a whole column of the table");
        }
        if seen.contains(&name) {
            return plan_err!("SET names \"{name}\" twice: keep one");
        }
        *target = Ident::with_quote('"', &name).into();
        seen.push(name);
    }
    Ok(())
}

/// An update of nothing, which reads the rows that `delete` is to remove.
fn as_update(delete: &Delete, table: &TableWithJoins) -> Result<Update> {
    let is_plain = delete.tables.is_empty() && delete.using.is_none();
    if !is_plain || delete.limit.is_some() {
        return plan_err!(
            "an ERASE, or a DELETE with an alias or a portion, takes one table and no LIMIT: choose its rows with a subquery in WHERE"
        );
    }
    Ok(Update {
        update_token: delete.delete_token.clone(),
        optimizer_hints: delete.optimizer_hints.clone(),
        table: table.clone(),
        assignments: Vec::new(),
        from: None,
        selection: delete.selection.clone(),
        returning: delete.returning.clone(),
        output: delete.output.clone(),
        or: None,
        order_by: delete.order_by.clone(),
        limit: None,
    })
}

impl StatementAdjustments {
    pub fn restore(self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if !self.was_delete && self.portion.is_none() {
            return Ok(plan);
        }
        let restore = |node| {
            let LogicalPlan::Dml(write) = node else { return Ok(Transformed::no(node)) };
            Ok(Transformed::yes(LogicalPlan::Dml(match self.was_delete {
                true => DmlStatement { op: WriteOp::Delete, ..write },
                false => expand_merge(write, self.portion.clone())?,
            })))
        };
        plan.transform_down(restore).data()
    }
}
