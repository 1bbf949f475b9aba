//! Optimistic concurrency control: of two processes that write at once, the later one tries again.

use std::error::Error;
use std::fmt::{self, Display, Formatter};

use datafusion::common::{DataFusionError, Result};

/// How often a write is tried. Each attempt that is lost is another writer's commit, so only a slow
/// write beside a busy one runs out.
const ATTEMPTS: usize = 100;

/// Another writer committed to a table first, and nothing of this write was recorded.
///
/// SQL statements try again by themselves. A [`Transaction`](crate::Transaction), or one that `BEGIN`
/// opened, is for its caller to begin again.
#[derive(Debug)]
pub struct WriteConflict {
    /// The table's folder, if it is stored.
    pub(super) location: Option<String>,
}

impl WriteConflict {
    pub(crate) fn in_memory() -> DataFusionError {
        DataFusionError::External(Box::new(Self { location: None }))
    }

    /// Whether `error` is a conflict.
    ///
    /// ```
    /// # use datafusion::arrow::{array::record_batch, datatypes as arrow_schema};
    /// # use datafusion::prelude::*;
    /// # use datafusion_bitemporal::*;
    /// # #[tokio::main]
    /// # async fn main() -> datafusion::error::Result<()> {
    /// # let ctx = SessionContext::new();
    /// # let row = record_batch!(("id", Int64, [1]))?;
    /// # let table = BitemporalTable::builder(row.schema()).system_versioning(true).build([])?;
    /// let time = loop {
    ///     let mut transaction = table.begin().await?;
    ///     transaction.insert(&row)?;
    ///     match transaction.commit().await {
    ///         Err(error) if WriteConflict::caused(&error) => continue,
    ///         outcome => break outcome?,
    ///     }
    /// };
    /// assert!(time.is_some());
    /// # Ok(())
    /// # }
    /// ```
    pub fn caused(error: &DataFusionError) -> bool {
        matches!(error.find_root(), DataFusionError::External(cause) if cause.is::<Self>())
    }
}

impl Display for WriteConflict {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let table = self.location.as_ref().map_or("the table".to_owned(), |it| format!("'{it}'"));
        write!(
            f,
            "write conflict: another writer committed to {table} first, and this write changed nothing: try it again. If it was part of a transaction, begin that again"
        )
    }
}

impl Error for WriteConflict {}

pub(crate) async fn retry_conflicts<T, F: Future<Output = Result<T>>>(
    attempt: impl Fn() -> F,
) -> Result<T> {
    for _ in 1..ATTEMPTS {
        match attempt().await {
            Err(error) if WriteConflict::caused(&error) => {}
            outcome => return outcome,
        }
    }
    attempt().await
}
