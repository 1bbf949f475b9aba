//! What the readers of each format give to the loader.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use futures::stream::BoxStream;

/// What a table's files hold.
pub(super) struct FileContents {
    pub schema: SchemaRef,
    /// The batches in order, each with its file's number.
    pub batches: BoxStream<'static, Result<(usize, RecordBatch)>>,
}
