//! Chooses how to refresh a view, and commits the result.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::Field;
use datafusion::common::{Result, exec_err, internal_datafusion_err, plan_err};
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion_bitemporal_table::{Snapshot, lock};
use datafusion_bitemporal_udtf::Settings;
use futures::StreamExt;

use super::flow_builder::FlowBuilder;
use super::pinned::PinnedQuery;
use super::positions::{check_has_changes, positions_of};
use super::propagation::Propagation;
use super::root::ViewChanges;
use crate::live::{LiveTable, Transaction, ViewState, user_columns};
use crate::storage::{ViewProgress, retry_conflicts};
use crate::write::{execute_optimized, overwrite};

/// How a view is brought up to date.
pub(crate) enum RefreshMethod {
    /// From its tables' changes, for which it reads so many of their rows.
    Incremental {
        rows_read: usize,
    },
    Recompute {
        reason: String,
    },
}

/// One try at a refresh, while no other write to the view can begin.
struct Attempt {
    transaction: Transaction,
    query: PinnedQuery,
    earlier: ViewProgress,
    method: RefreshMethod,
    /// What to write, unless it is to be recomputed.
    changes: ViewChanges,
}

/// Makes the view's current rows those of `query`, and counts the rows that it inserts and closes.
pub(crate) async fn refresh(
    view: &Arc<LiveTable>,
    query: &LogicalPlan,
    state: &SessionState,
) -> Result<(RefreshMethod, u64)> {
    retry_conflicts(|| async { Attempt::new(view, query, state).await?.commit(state).await }).await
}

/// How [`refresh`] would go about it now.
pub(crate) async fn preview(
    view: &Arc<LiveTable>,
    query: &LogicalPlan,
    state: &SessionState,
) -> Result<RefreshMethod> {
    Ok(Attempt::new(view, query, state).await?.method)
}

/// All the rows of `query`, under the names of the view's columns.
pub(super) async fn run_whole(
    query: &PinnedQuery,
    state: &SessionState,
) -> Result<SendableRecordBatchStream> {
    let (rows, schema) = (execute_optimized(&query.plan, state).await?, Arc::clone(&query.schema));
    let named = rows.map(move |batch| {
        let (_, columns, _) = batch?.into_parts();
        let exact = CastOptions { safe: false, ..CastOptions::default() };
        // A physical plan's types can differ in detail from those that were planned.
        let columns = columns
            .iter()
            .zip(schema.fields())
            .map(|(it, field)| cast_with_options(it, field.data_type(), &exact));
        Ok(RecordBatch::try_new(Arc::clone(&schema), columns.collect::<Result<_, _>>()?)?)
    });
    Ok(Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&query.schema), named)))
}

impl Attempt {
    async fn new(
        table: &Arc<LiveTable>,
        query: &LogicalPlan,
        state: &SessionState,
    ) -> Result<Self> {
        let view = table.view().ok_or_else(|| internal_datafusion_err!("a table was refreshed"))?;
        let transaction = Transaction::begin(Arc::clone(table)).await?;
        let (own_rows, earlier) =
            (Arc::clone(transaction.writes.base()), table.view_progress().await?);
        let known = lock(&view.known_tables).clone();
        let query = PinnedQuery::new(query, &known, state).await?;
        if query.tables.iter().any(|it| it.is(table)) {
            return plan_err!(
                "the view's query now reads the view itself: give the view a name that none of its tables has"
            );
        }
        check_columns(&query, &own_rows)?;
        lock(&view.known_tables).clone_from(&query.known_tables);
        if query.fingerprint != earlier.plan {
            view.drop_indexes();
        }

        // Whatever stops the short way, the query itself is sure to give the right rows or the right error.
        let (method, changes) = match incremental(view, &own_rows, &query, &earlier, state).await {
            Ok((changes, rows_read)) => (RefreshMethod::Incremental { rows_read }, changes),
            Err(error) => (
                RefreshMethod::Recompute { reason: error.message().into_owned() },
                ViewChanges::default(),
            ),
        };
        Ok(Self { transaction, query, earlier, method, changes })
    }

    async fn commit(self, state: &SessionState) -> Result<(RefreshMethod, u64)> {
        let Self {
            mut transaction,
            query,
            earlier,
            method,
            changes: ViewChanges { inserted, closed },
        } = self;
        let writes = &mut transaction.writes;
        let mut count =
            (closed.len() + inserted.iter().map(RecordBatch::num_rows).sum::<usize>()) as u64;
        inserted.into_iter().try_for_each(|batch| writes.insert(&batch).map(drop))?;
        writes.close(closed)?;
        let is_incremental = matches!(method, RefreshMethod::Incremental { .. });
        if !is_incremental {
            count = overwrite(run_whole(&query, state).await?, writes, state.runtime_env()).await?;
        }

        let tables = positions_of(&query, is_incremental.then_some(&earlier.tables), state).await?;
        let last_erasure = writes.base().commit_state().last_erasure;
        let progress = ViewProgress { tables, plan: query.fingerprint, last_erasure };
        let setting = Settings::of(state.config_options()).commit_time;
        let time = writes.time_as_set(&setting)?;
        if count > 0 || progress != earlier {
            transaction.finish_with(time, Some(progress)).await?;
        }
        setting.use_up();
        Ok((method, count))
    }
}

/// Fails unless `query` still gives the columns of `view`.
fn check_columns(query: &PinnedQuery, view: &Snapshot) -> Result<()> {
    let own = view.schema().project(&user_columns(view.layout()))?;
    let fits = |(a, b): (&Arc<Field>, &Arc<Field>)| {
        let (own, given) = (a.data_type(), b.data_type());
        a.name() == b.name() && (own.equals_datatype(given) || own.is_string() && given.is_string())
    };
    let given = query.schema.fields();
    if own.fields().len() == given.len() && own.fields().iter().zip(given).all(fits) {
        return Ok(());
    }
    let [own, given] = [own.fields(), given].map(|all| {
        Vec::from_iter(all.iter().map(|it| format!("\"{}\" {}", it.name(), it.data_type())))
            .join(", ")
    });
    plan_err!(
        "the view has the columns ({own}), but its query now gives ({given}): make it again with CREATE OR REPLACE \
         MATERIALIZED VIEW. A stored view needs a new LOCATION for that"
    )
}

/// The changes to the view and how many rows they took, or else why they cannot be had that way.
async fn incremental(
    view: &ViewState,
    own_rows: &Snapshot,
    query: &PinnedQuery,
    earlier: &ViewProgress,
    state: &SessionState,
) -> Result<(ViewChanges, usize)> {
    if !Settings::of(state.config_options()).incremental_refresh {
        return exec_err!("bitemporal.incremental_refresh is false");
    } else if let Some(name) = &query.unstable_function {
        return exec_err!("{name} can change while the tables do not");
    }
    let root = FlowBuilder { tables: &query.tables, state }.build(&query.plan)?;
    if query.fingerprint != earlier.plan || query.tables.len() != earlier.tables.len() {
        return exec_err!(
            "the query's plan has changed, as it does with a table's columns, a view in it, the time zone or the program's build"
        );
    } else if own_rows.commit_state().last_erasure != earlier.last_erasure {
        return exec_err!("ERASE has removed rows from the view");
    }
    for (table, then) in query.tables.iter().zip(&earlier.tables) {
        check_has_changes(table, then).await?;
    }
    let propagation = Propagation::new(view, own_rows, &query.tables, &earlier.tables, state);
    Ok((propagation.view_changes(&root).await?, propagation.rows_read()))
}
