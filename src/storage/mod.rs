//! A versioned table in a folder of an object store. docs/storage.md specifies the format.

mod column_history;
mod compaction;
mod conflict;
mod definition;
mod entry;
mod files;
mod folder;
mod log;
mod parquet;
mod reading;
mod removal;
mod row_file_reader;
mod row_files;
mod transfer;
mod types;
mod view_progress;
mod writing;

pub(crate) use compaction::CompactionScope;
pub use conflict::WriteConflict;
pub(crate) use conflict::retry_conflicts;
pub(crate) use definition::Definition;
pub(crate) use entry::Manifest;
pub(crate) use folder::Folder;
pub(crate) use log::Log;
pub(crate) use parquet::{cached_footer, check_writable};
pub(crate) use row_file_reader::StoredTable;
pub(crate) use row_files::StoredMetadata;
pub use row_files::{Commit, RowFile};
pub(crate) use types::{
    convert, map_types, with_parquet_units, with_readable_dictionaries, written_type,
};
pub(crate) use view_progress::{TableIdentity, TableReadPosition, ViewProgress};
