//! How far a materialized view has read each of its tables.

use datafusion_bitemporal_index::{Axis, Tick};
use datafusion_bitemporal_table::Snapshot;
use serde::{Deserialize, Serialize};

/// What a view's rows are the result of. It is committed with them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ViewProgress {
    /// A hash of the query's plan, with the plain views in it and the settings that bear on it.
    pub plan: String,
    /// The view's own last `ERASE`, which may have removed current rows.
    pub last_erasure: Option<Tick>,
    /// One for each table, in the order in which the plan first names them.
    pub tables: Vec<TableReadPosition>,
}

/// A table as a refresh read it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct TableReadPosition {
    /// `None` if nothing tells whether it is still the same table.
    pub identity: Option<TableIdentity>,
    pub next_row_id: u64,
    pub last_commit: Option<Tick>,
    pub deleted_rows: u64,
    pub last_erasure: Option<Tick>,
    /// Whether a current row's system end could be a time, rather than NULL.
    pub has_sentinels: bool,
}

/// Tells a table from any other that has had its name, and from itself with other columns.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum TableIdentity {
    /// The last entry of its log, and the file of its columns.
    Stored { sequence: u64, id: String, schema: String },
    /// A random ID, which means nothing to another process.
    InMemory(String),
}

impl TableReadPosition {
    pub fn of(table: &Snapshot, identity: TableIdentity) -> Self {
        let state = table.commit_state();
        Self {
            identity: Some(identity),
            next_row_id: state.next_row_id,
            last_commit: state.last_commit,
            deleted_rows: state.deleted_rows,
            last_erasure: state.last_erasure,
            has_sentinels: table.has_sentinels(Axis::System),
        }
    }
}
