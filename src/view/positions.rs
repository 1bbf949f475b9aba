//! Notes how far a view has read each table, and tells whether it can go on from there.

use datafusion::common::{Result, exec_err};
use datafusion::execution::SessionState;
use datafusion_bitemporal_index::OPEN;
use datafusion_bitemporal_table::Snapshot;
use futures::TryStreamExt;

use super::flow_builder::FlowBuilder;
use super::pinned::{PinnedContents, PinnedQuery, PinnedTable};
use crate::storage::{TableIdentity, TableReadPosition};

/// The positions of the tables of `query`. An incremental refresh gives those that it has gone on from.
pub(super) async fn positions_of(
    query: &PinnedQuery,
    earlier: Option<&[TableReadPosition]>,
    state: &SessionState,
) -> Result<Vec<TableReadPosition>> {
    let mut positions = Vec::new();
    for (place, PinnedTable { position, contents, .. }) in query.tables.iter().enumerate() {
        let mut position = position.clone();
        // A table on demand says that it may have sentinels, since only a read can tell.
        if let Some(earlier) = earlier {
            position.has_sentinels &= earlier[place].has_sentinels;
        } else if let PinnedContents::Ours { snapshot, live: Some(_), .. } = contents
            && let Some(end) = snapshot.layout().system_end().filter(|_| snapshot.is_on_demand())
            && (FlowBuilder { tables: &query.tables, state })
                .build(&query.plan)
                .is_ok_and(|it| it.reads(place, end))
        {
            position.has_sentinels = has_sentinels(snapshot).await?;
        }
        positions.push(position);
    }
    Ok(positions)
}

/// Whether a current row of `table` has a system end that is not NULL.
async fn has_sentinels(table: &Snapshot) -> Result<bool> {
    let system = table.layout().system_period()?;
    let mut pieces = table.read_columns(0..u64::MAX, system.columns.to_vec());
    while let Some(rows) = pieces.try_next().await? {
        let open = system.read(&rows.batch, |_| Ok(()))?.iter().filter(|it| it.to == OPEN).count();
        if open > rows.batch.column(system.columns[1]).logical_null_count() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Fails unless `table` can tell all that has happened to it since it was as in `then`.
pub(super) async fn check_has_changes(table: &PinnedTable, then: &TableReadPosition) -> Result<()> {
    use TableIdentity::Stored;
    let PinnedTable { name, position: now, contents, .. } = table;
    let (state, live) = match contents {
        PinnedContents::Ours { snapshot, .. } if snapshot.remote().is_some() => {
            return exec_err!("'{name}' is on a cluster, from which changes are not read");
        }
        PinnedContents::Ours { snapshot, live, .. } => (snapshot.commit_state(), live.as_ref()),
        PinnedContents::InMemory { .. } => (Default::default(), None),
        PinnedContents::Foreign => {
            return exec_err!("nothing tells whether '{name}' has changed: load it as a table");
        }
    };
    let is_same = match (&now.identity, &then.identity, live) {
        (now, then, _) if now == then => true,
        (
            Some(Stored { schema, sequence, .. }),
            Some(then @ Stored { schema: old, sequence: earlier, .. }),
            Some(live),
        ) => schema == old && earlier <= sequence && live.has_been(then).await?,
        _ => false,
    };
    if !is_same && live.is_none() {
        exec_err!("'{name}' has no system versioning, and has been changed or loaded again")
    } else if !is_same {
        exec_err!("'{name}' has been replaced or altered")
    } else if now.last_erasure != then.last_erasure {
        exec_err!("ERASE has removed rows from '{name}'")
    } else if then.next_row_id > 0 && state.deleted_through > then.last_commit {
        exec_err!("DELETE HISTORY has removed changes of '{name}' that the view had not read")
    } else if now.last_commit.is_none() && now.deleted_rows != then.deleted_rows {
        exec_err!("'{name}' has no system versioning, and has lost rows")
    } else {
        Ok(())
    }
}
