//! Turns files and batches into a table.
//!
//! ```text
//!   listing ─► text or columnar ─► envelope ─► casts ─► validity ─► derive ─► partitions and indexes
//!                                  └─ batches from Rust start here
//! ```

mod casts;
mod columnar;
mod derive;
mod end_sample;
mod envelope;
mod far_ends;
mod file_contents;
mod file_schemas;
mod files;
mod footer_stats;
mod layout;
mod listing;
mod loader;
mod names;
mod open_ends;
mod options;
mod partitioner;
mod path_times;
mod row_group_reader;
mod row_groups;
mod source_file;
mod system_columns;
mod table_files;
mod text;
mod validity;

use crate::memory::{blocking, reserve};

pub use far_ends::warn_of_far_ends;
pub(crate) use files::load_files;
pub(crate) use layout::partition_rows;
pub(crate) use loader::Loader;
pub(crate) use names::{find_column, split_names};
pub use options::OpenEndValue;
pub use options::Versions;
pub(crate) use options::{PeriodOption, TableOptions, UniqueOption};
pub(crate) use partitioner::Loaded;
pub(crate) use row_group_reader::ParquetTable;
pub use row_groups::{
    LoadsWhole, ParquetFiles, ParquetMetadata, RowGroups, list_files, parquet_metadata,
};
pub(crate) use system_columns::{are_added_names, has_added_system_period};
pub(crate) use table_files::{check_prefixes, describes_table, is_about_loading};
