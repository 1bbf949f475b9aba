//! A versioned table in a folder of an object store. docs/storage.md specifies the format.

mod compaction;
mod conflict;
mod definition;
mod entry;
mod files;
mod folder;
mod log;
mod reading;
mod writing;

pub(crate) use compaction::Scope;
pub use conflict::WriteConflict;
pub(crate) use conflict::retry_conflicts;
pub(crate) use definition::Definition;
pub(crate) use entry::Manifest;
pub(crate) use log::Log;
