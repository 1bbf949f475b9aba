//! Checks a write, and carries it out.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result, plan_err};
use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{DmlStatement, Expr, LogicalPlan, LogicalPlanBuilder, WriteOp};
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_physical::Details;
use datafusion_bitemporal_table::{Layout, Snapshot};
use datafusion_bitemporal_udtf::nodes::node_of;
use datafusion_bitemporal_udtf::{Constants, Settings};

use super::action::Action;
use super::merge_lookup::with_key_lookup;
use super::portion::Portion;
use super::query::{execute, needs_one_pass};
use super::replace::check_has_key;
use super::with_nullable_values;
use crate::BitemporalTable;
use crate::live::{LiveTable, SqlTransaction, Transaction, WriteSet, user_columns};
use crate::storage::retry_conflicts;
use crate::table::{ColumnOrigin, Form, TravelNode, check_columns, origin_of};

#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "a statement has just one")]
enum Work {
    /// One commit, from the rows of a query.
    Commit(Action, Box<LogicalPlan>),
    DeleteHistory(Tick),
}

#[derive(Debug)]
pub(super) struct Write {
    table: Arc<LiveTable>,
    /// The columns that it was planned for.
    layout: Arc<Layout>,
    work: Work,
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
        let commit = |action, query| Work::Commit(action, Box::new(query));
        let work = match (&statement.op, clause.map(|clause| (clause, clause.form))) {
            (WriteOp::Insert(kind), _) => {
                let action = match kind {
                    InsertOp::Append => Action::Insert,
                    InsertOp::Overwrite => Action::Overwrite,
                    InsertOp::Replace => check_has_key(&snapshot).map(|()| Action::Replace)?,
                };
                commit(action, without_added_columns(query, &snapshot)?)
            }
            (WriteOp::Delete, Some((clause, Form::Before))) => {
                Work::DeleteHistory(clause.instant(clause.columns(&snapshot)?, constants)?)
            }
            (WriteOp::Delete, Some((_, Form::History))) => Work::DeleteHistory(Tick::MAX),
            (WriteOp::Delete, form) => {
                let row_id = Expr::Column(row_id_of(&query, &snapshot)?);
                let action = match form {
                    Some((_, Form::Erase)) => Action::Erase,
                    _ => Action::Delete(portion()?),
                };
                commit(action, LogicalPlanBuilder::from(query).project([row_id])?.build()?)
            }
            (WriteOp::Update, _) => {
                let portion = portion()?;
                check_assignments(&query, &snapshot, portion.as_ref())?;
                commit(Action::Update(portion), query)
            }
            (WriteOp::MergeInto(_), _) => commit(Action::Merge(portion()?), query),
            (other, _) => {
                return plan_err!(
                    "a bitemporal table does not take {other}: use INSERT, UPDATE, DELETE or MERGE"
                );
            }
        };
        if matches!(&work, Work::Commit(action, _) if !matches!(action, Action::Erase)) {
            live.check_is_no_view()?;
        }
        let mut details = Details::default();
        details.add("operation", &statement.op);
        details.add("table", &statement.table_name);
        details.add_list("clause", clause);
        let mut state = state.clone();
        // The same statement then gives its rows the same IDs.
        state.config_mut().options_mut().execution.target_partitions = 1;
        if matches!(&work, Work::Commit(_, query) if needs_one_pass(query)) {
            state.config_mut().options_mut().optimizer.max_passes = 1;
        }
        Ok(Self { table: live, layout: snapshot.layouts().swap_remove(0), work, state, details })
    }

    /// Commits, and counts the rows that were inserted, updated or deleted.
    pub async fn run(&self) -> Result<u64> {
        let options = self.state.config_options();
        let (action, query) = match &self.work {
            Work::Commit(action, query) => (action, query),
            Work::DeleteHistory(time) => {
                SqlTransaction::refuse(options, "DELETE HISTORY")?;
                return self.table.delete_history(*time).await;
            }
        };
        if let Some(transaction) = SqlTransaction::of(options) {
            if matches!(action, Action::Erase) {
                SqlTransaction::refuse(options, "ERASE")?;
            }
            let mut statement = transaction.statement(&self.table).await?;
            let count = self.stage(action, query, &mut statement.writes).await?;
            return statement.finish(&Settings::of(options).commit_time).await.map(|()| count);
        }
        let count = retry_conflicts(|| self.attempt(action, query)).await?;
        if matches!(action, Action::Erase) {
            self.table.finish_erasure(count > 0).await?;
        }
        Ok(count)
    }

    async fn attempt(&self, action: &Action, query: &LogicalPlan) -> Result<u64> {
        let mut transaction = Transaction::begin(Arc::clone(&self.table)).await?;
        let staged = self.stage(action, query, &mut transaction.writes).await;
        transaction.check_is_not_overtaken()?;
        let count = staged?;
        let setting = Settings::of(self.state.config_options()).commit_time;
        // A write that fails for another reason keeps the time, so that its correction gets it.
        let time = transaction.writes.time_as_set(&setting)?;
        transaction.finish(time).await?;
        if time.is_some() {
            setting.use_up();
        }
        Ok(count)
    }

    async fn stage(
        &self,
        action: &Action,
        query: &LogicalPlan,
        writes: &mut WriteSet,
    ) -> Result<u64> {
        check_columns(Arc::clone(writes.base()), &self.layout)?;
        let runtime = self.state.runtime_env();
        let memory = MemoryConsumer::new("BitemporalWriteExec").register(&runtime.memory_pool);
        let query = match action {
            Action::Merge(_) => with_key_lookup(query, writes.base(), &self.state, &memory).await?,
            _ => query.clone(),
        };
        action.stage(execute(query, &self.state).await?, writes, runtime).await
    }
}

/// The table that an `UPDATE`, a `DELETE` or a `MERGE` changes, if it has a clause.
fn written_rows(statement: &DmlStatement) -> Option<&TravelNode> {
    let mut leaf = statement.input.as_ref();
    while let Some(input) = leaf.inputs().first() {
        leaf = input;
    }
    node_of(leaf).filter(|_| !matches!(statement.op, WriteOp::Insert(_)))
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
        if portion.is_some_and(|portion| portion.columns().contains(&place)) {
            return plan_err!(
                "\"{name}\" is set by FOR PORTION OF: leave it out of SET, or update whole rows"
            );
        }
    }
    Ok(())
}
