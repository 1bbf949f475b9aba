//! The entries of the commit log, and the table that they add up to.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion_bitemporal_index::Tick;
use datafusion_bitemporal_table::{CommitState, Snapshot};
use serde::{Deserialize, Serialize};

use super::column_history::ColumnHistory;
use super::folder::Folder;
use super::types::written_type;
use super::{Definition, TableIdentity, ViewProgress};

/// The newest format that this code reads.
const FORMAT: u64 = 4;
/// The first format in which a table's columns can change.
pub(super) const ALTERED_FORMAT: u64 = 3;
/// The first format that can hold a materialized view.
pub(super) const VIEW_FORMAT: u64 = 4;
/// Opening reads about this many small commits at most.
const COMMITS_BETWEEN_COMPACTIONS: u64 = 32;

/// An entry's first line. Every format will keep `format` there.
#[derive(Serialize, Deserialize)]
struct Header {
    format: u64,
    #[serde(default)]
    crc32: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct LogEntry {
    /// The format's version, which is stored in the header.
    #[serde(skip)]
    pub format: u64,
    pub sequence: u64,
    /// Tells a writer whether the entry at its number is its own.
    pub id: String,
    /// If given, `rows` and `ends` are all the table's files, and not just a commit's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub table: Option<TableHeader>,
    pub rows: Vec<StoredRowFile>,
    pub ends: Vec<DataFile>,
    #[serde(rename = "progress", with = "StoredCommitState")]
    pub commit_state: CommitState,
    /// Every entry of a materialized view has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub view: Option<ViewProgress>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "CommitState")]
pub(super) struct StoredCommitState {
    next_row_id: u64,
    last_commit: Option<Tick>,
    deleted_rows: u64,
    deleted_through: Option<Tick>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    first_erasure: Option<Tick>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    last_erasure: Option<Tick>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct TableHeader {
    /// A file of no rows, which keeps the table's schema.
    pub schema: DataFile,
    pub definition: Definition,
    #[serde(default, skip_serializing_if = "ColumnHistory::is_empty")]
    pub columns: ColumnHistory,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct DataFile {
    pub path: String,
    pub rows: usize,
    pub bytes: usize,
    pub crc32: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct StoredRowFile {
    pub first_row_id: u64,
    #[serde(flatten)]
    pub file: DataFile,
}

/// The oldest format that can hold `table`, so that older releases open what they can.
pub(super) fn format_for(table: &Snapshot) -> u64 {
    let mut types = table.schema().fields().iter().map(|field| field.data_type());
    if table.layout().periods.system.is_none() || table.commit_state().last_erasure.is_some() {
        3
    } else if types.any(|own| written_type(own) != *own) {
        2
    } else {
        1
    }
}

impl LogEntry {
    pub fn encode(&self) -> Result<Bytes> {
        let failed = |error| DataFusionError::External(Box::new(error));
        let body = serde_json::to_string(self).map_err(failed)? + "\n";
        let header = Header { format: self.format, crc32: crc32fast::hash(body.as_bytes()) };
        Ok(format!("{}\n{body}", serde_json::to_string(&header).map_err(failed)?).into())
    }

    /// Reads the file `name` of `folder`.
    pub fn decode(bytes: &[u8], folder: &Folder, name: &str) -> Result<Self> {
        let (header, body) = bytes.split_at(memchr::memchr(b'\n', bytes).map_or(0, |end| end + 1));
        let header: Header = serde_json::from_slice(header)
            .map_err(|_| folder.damaged(name, "does not begin as a log entry does"))?;
        if header.format > FORMAT {
            return exec_err!(
                "the table at '{}' is in format {}, and this release reads formats up to {FORMAT}: upgrade datafusion-bitemporal",
                folder.location,
                header.format
            );
        }
        if header.format == 0 || header.crc32 != crc32fast::hash(body) {
            return Err(folder.damaged(name, "does not match its checksum"));
        }
        let entry = serde_json::from_slice(body)
            .map_err(|error| folder.damaged(name, format_args!("cannot be read: {error}")))?;
        Ok(Self { format: header.format, ..entry })
    }
}

/// A table's files after some entry.
#[derive(Clone, Debug)]
pub(crate) struct Manifest {
    pub(super) format: u64,
    pub(super) sequence: u64,
    pub(super) id: String,
    pub(super) table: Arc<TableHeader>,
    /// The files of rows, in order of row ID.
    pub(super) rows: Vec<StoredRowFile>,
    pub(super) ends: Vec<DataFile>,
    pub(super) commit_state: CommitState,
    pub view: Option<ViewProgress>,
}

impl Manifest {
    /// The table after `entry`, which follows `before`. `None` if that is needed and missing.
    pub(super) fn after(before: Option<Self>, entry: LogEntry) -> Option<Self> {
        let LogEntry { format, sequence, id, table, rows, ends, commit_state, view } = entry;
        if let Some(table) = table.map(Arc::new) {
            return Some(Self { format, sequence, id, table, rows, ends, commit_state, view });
        }
        let mut next = Self { format, sequence, id, commit_state, view, ..before? };
        next.rows.extend(rows);
        next.ends.extend(ends);
        Some(next)
    }

    pub fn sequence(&self) -> u64 {
        self.sequence
    }

    pub fn identity(&self) -> TableIdentity {
        let (id, schema) = (self.id.clone(), self.table.schema.path.clone());
        TableIdentity::Stored { sequence: self.sequence, id, schema }
    }

    /// Whether no `ALTER TABLE` lies between it and `other`.
    pub fn has_columns_of(&self, other: &Self) -> bool {
        self.table.schema == other.table.schema
    }

    pub fn definition(&self) -> &Definition {
        &self.table.definition
    }

    /// Whether it is time to compact. After a compaction that failed or lost to another writer, the
    /// next waits as long again.
    pub fn is_due_for_compaction(&self) -> bool {
        self.sequence.is_multiple_of(COMMITS_BETWEEN_COMPACTIONS)
    }

    pub(super) fn paths(&self) -> impl Iterator<Item = &str> {
        let files = self.rows.iter().map(|rows| &rows.file).chain(&self.ends);
        files.chain([&self.table.schema]).map(|file| file.path.as_str())
    }
}
