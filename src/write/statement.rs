//! Checks a write, and carries it out.

use std::sync::Arc;

use arrow::array::{Array, RecordBatch};
use datafusion::common::cast::as_uint64_array;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result, ScalarValue, exec_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{DmlStatement, Expr, LogicalPlan, LogicalPlanBuilder, WriteOp};
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_physical::Details;
use datafusion_bitemporal_table::Snapshot;
use datafusion_bitemporal_udtf::nodes::node_of;
use datafusion_bitemporal_udtf::{Constants, Settings};
use futures::TryStreamExt;

use super::overwrite::CurrentRows;
use super::portion::Portion;
use super::query::execute;
use super::with_nullable_values;
use crate::BitemporalTable;
use crate::live::{LiveTable, WriteSet, user_columns};
use crate::storage::retry_conflicts;
use crate::table::{ColumnOrigin, Form, TravelNode, origin_of};

#[derive(Debug)]
enum Action {
    Insert,
    Overwrite,
    Update(Option<Portion>),
    Delete(Option<Portion>),
    DeleteHistory(Tick),
    Erase,
}

#[derive(Debug)]
pub(super) struct Write {
    table: BitemporalTable,
    live: Arc<LiveTable>,
    action: Action,
    /// Gives the rows to insert, the updated rows, or the IDs of the rows to delete.
    query: LogicalPlan,
    state: SessionState,
    pub details: Details,
}

impl Write {
    pub async fn new(
        table: &BitemporalTable,
        statement: &DmlStatement,
        state: &SessionState,
    ) -> Result<Self> {
        let (live, snapshot) = (Arc::clone(table.writable()?), table.source().snapshot());
        let mut query = with_nullable_values(statement.input.as_ref().clone())?;
        let mut travel = None;
        if let Some(node) = written_rows(statement) {
            // The rows that are read and the bounds at which they are split must agree.
            let values = travel.insert(node.evaluated(state).await?);
            let replace = |leaf: LogicalPlan| match node_of(&leaf) == Some(node) {
                true => Ok(Transformed::yes(values.clone().into_plan())),
                false => Ok(Transformed::no(leaf)),
            };
            query = query.transform_up(replace)?.data;
        }
        let (clause, constants) =
            (travel.as_ref().and_then(|it| it.table.clauses().first()), Constants::of(state));
        let portion =
            || clause.map(|clause| Portion::new(clause, &snapshot, constants)).transpose();
        let action = match (&statement.op, clause) {
            (WriteOp::Insert(InsertOp::Append), _) => Action::Insert,
            (WriteOp::Insert(InsertOp::Overwrite), _) => Action::Overwrite,
            (WriteOp::Delete, Some(clause)) if clause.form == Form::Before => {
                Action::DeleteHistory(clause.instant(clause.columns(&snapshot)?, constants)?)
            }
            (WriteOp::Delete, Some(clause)) if clause.form == Form::History => {
                Action::DeleteHistory(Tick::MAX)
            }
            (WriteOp::Delete, _) => {
                let row_id = Expr::Column(row_id_of(&query, &snapshot)?);
                query = LogicalPlanBuilder::from(query).project([row_id])?.build()?;
                match clause.is_some_and(|clause| clause.form == Form::Erase) {
                    true => Action::Erase,
                    false => Action::Delete(portion()?),
                }
            }
            (WriteOp::Update, _) => {
                let portion = portion()?;
                check_assignments(&query, &snapshot, portion.as_ref())?;
                Action::Update(portion)
            }
            (other, _) => {
                return plan_err!(
                    "a versioned table does not take {other}: use INSERT, INSERT OVERWRITE, UPDATE or DELETE"
                );
            }
        };
        if matches!(action, Action::Insert | Action::Overwrite) {
            query = without_added_columns(query, &snapshot)?;
        }
        let mut details = Details::default();
        details.add("operation", &statement.op);
        details.add("table", &statement.table_name);
        details.add_list("clause", clause);
        let mut state = state.clone();
        // The same statement then gives its rows the same IDs.
        state.config_mut().options_mut().execution.target_partitions = 1;
        Ok(Self { table: table.clone(), live, action, query, state, details })
    }

    /// Commits, and counts the rows that were inserted, updated or deleted.
    pub async fn run(&self) -> Result<u64> {
        match self.action {
            Action::DeleteHistory(time) => self.live.delete_history(time).await,
            Action::Erase => {
                let count = retry_conflicts(|| self.attempt()).await?;
                self.live.finish_erasure(count > 0).await.map(|()| count)
            }
            _ => retry_conflicts(|| self.attempt()).await,
        }
    }

    async fn attempt(&self) -> Result<u64> {
        let mut transaction = self.table.begin().await?;
        let staged = self.stage(&mut transaction.writes).await;
        transaction.check_is_not_overtaken()?;
        let count = staged?;
        let setting = Settings::of(self.state.config_options()).commit_time;
        // A write that fails for another reason keeps the time, so that its correction gets it.
        let time = transaction.writes.time(setting.get().map(ScalarValue::from).as_ref());
        let time = time.inspect_err(|_| setting.use_up())?;
        transaction.finish(time).await?;
        if time.is_some() {
            setting.use_up();
        }
        Ok(count)
    }

    async fn stage(&self, writes: &mut WriteSet) -> Result<u64> {
        let (table, mut count) = (Arc::clone(writes.base()), 0);
        let given = user_columns(table.layout());
        let mut unmatched = match self.action {
            Action::Overwrite => Some(CurrentRows::new(&table, self.state.runtime_env()).await?),
            _ => None,
        };
        let mut erased = Vec::new();
        let mut rows = execute(self.query.clone(), &self.state).await?;
        while let Some(mut batch) = rows.try_next().await? {
            match &self.action {
                Action::Erase => erased.extend(as_uint64_array(batch.column(0))?.values()),
                Action::Update(portion) | Action::Delete(portion) => {
                    let ids = as_uint64_array(batch.column(batch.num_columns() - 1))?;
                    if ids.null_count() > 0 {
                        return exec_err!(
                            "an outer join gives rows that the table does not have: choose rows with a subquery in WHERE"
                        );
                    }
                    let ids = ids.values().to_vec();
                    writes.close(ids.iter().copied())?;
                    let mut updated =
                        matches!(self.action, Action::Update(_)).then(|| batch.clone());
                    if let Some(portion) = portion {
                        let old = table.with_rows(&ids).await?.current_rows(&ids)?;
                        for leftover in portion.leftovers(&old)? {
                            writes.insert(&leftover.project(&given)?)?;
                        }
                        updated = updated.map(|rows| portion.clip(&rows)).transpose()?;
                    }
                    if let Some(updated) = updated {
                        writes.insert(&updated.project(&given)?)?;
                    }
                }
                _ => {
                    batch = inserted(batch, &table)?;
                    if let Some(unmatched) = &mut unmatched {
                        batch = unmatched.keep_new(&table, &batch)?;
                    }
                    writes.insert(&batch)?;
                }
            }
            count += batch.num_rows() as u64;
        }
        let gone: Vec<_> = unmatched.into_iter().flat_map(CurrentRows::into_ids).collect();
        count += gone.len() as u64;
        writes.close(gone)?;
        writes.erase(erased);
        Ok(count)
    }
}

/// The table that an `UPDATE` or `DELETE` reads, if it has a clause.
fn written_rows(statement: &DmlStatement) -> Option<&TravelNode> {
    let mut leaf = statement.input.as_ref();
    while let Some(input) = leaf.inputs().first() {
        leaf = input;
    }
    node_of(leaf).filter(|_| matches!(statement.op, WriteOp::Update | WriteOp::Delete))
}

/// The user's columns of an `INSERT`'s query, if all the others came with a `*` over a table of ours.
fn without_added_columns(query: LogicalPlan, table: &Snapshot) -> Result<LogicalPlan> {
    let LogicalPlan::Projection(projection) = &query else { return Ok(query) };
    let (given, columns) = (user_columns(table.layout()), query.schema().columns());
    let came_along = |(place, value): (usize, &Expr)| {
        let value = value.clone().unalias();
        let is_ours = |column| origin_of(&projection.input, column) == ColumnOrigin::Implicit;
        given.contains(&place) || value.try_as_col().is_some_and(is_ours)
    };
    if columns.len() != table.schema().fields().len()
        || !projection.expr.iter().enumerate().all(came_along)
    {
        return Ok(query);
    }
    LogicalPlanBuilder::from(query).project(given.iter().map(|&at| columns[at].clone()))?.build()
}

/// The `row_id` of a query that gives whole rows of `table`.
fn row_id_of(query: &LogicalPlan, table: &Snapshot) -> Result<Column> {
    let names = |fields: &arrow::datatypes::Fields| {
        fields.iter().map(|f| f.name().clone()).collect::<Vec<_>>()
    };
    match query.schema().columns().pop() {
        Some(last) if names(query.schema().fields()) == names(table.schema().fields()) => Ok(last),
        _ => plan_err!("an UPDATE or DELETE must read whole rows of its table"),
    }
}

/// Refuses a `SET` of a column that the commit or the portion decides.
fn check_assignments(
    query: &LogicalPlan,
    table: &Snapshot,
    portion: Option<&Portion>,
) -> Result<()> {
    row_id_of(query, table)?;
    let LogicalPlan::Projection(projection) = query else { return Ok(()) };
    let given = user_columns(table.layout());
    for (place, (value, field)) in projection.expr.iter().zip(table.schema().fields()).enumerate() {
        let name = field.name();
        if value
            .clone()
            .unalias_nested()
            .data
            .try_as_col()
            .is_some_and(|column| column.name == *name)
        {
            continue;
        }
        if !given.contains(&place) {
            return plan_err!("\"{name}\" is set by the commit: leave it out of SET");
        }
        if portion.is_some_and(|portion| portion.period.columns.contains(&place)) {
            return plan_err!(
                "\"{name}\" is set by FOR PORTION OF: leave it out of SET, or update whole rows"
            );
        }
    }
    Ok(())
}

/// The user's columns of an `INSERT`'s rows. SQL fills the others with NULL, and a `DataFrame` lacks them.
fn inserted(batch: RecordBatch, table: &Snapshot) -> Result<RecordBatch> {
    if batch.num_columns() != table.schema().fields().len() {
        return Ok(batch);
    }
    let given = user_columns(table.layout());
    let is_set = |column: &usize| batch.column(*column).logical_null_count() < batch.num_rows();
    match (0..batch.num_columns()).filter(|column| !given.contains(column)).find(is_set) {
        Some(column) => exec_err!(
            "\"{}\" is set by the commit: insert only your own columns, and use SET bitemporal.commit_time for a backfill",
            table.schema().field(column).name()
        ),
        None => Ok(batch.project(&given)?),
    }
}
