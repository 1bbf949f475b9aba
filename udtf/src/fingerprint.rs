//! Tells calls apart by name, since DataFusion takes two scans with one name and schema for the
//! same, whatever they read.

use std::fmt::Debug;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion_bitemporal_table::SnapshotSource;

/// A name that only calls with equal `arguments` share. Their `Debug` text counts, as an
/// expression's `Display` drops brackets and casts, and its `Hash` a timestamp's unit.
pub fn scan_name(label: &str, arguments: &impl Debug) -> TableReference {
    let mut hasher = DefaultHasher::new();
    format!("{arguments:?}").hash(&mut hasher);
    TableReference::bare(format!("{label}#{:016x}", hasher.finish()))
}

/// Stands for a table among the arguments. Its name may since have been given to another.
pub fn address(table: &Arc<dyn SnapshotSource>) -> *const () {
    Arc::as_ptr(table).cast()
}
