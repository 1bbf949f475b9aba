//! Turns files and batches into a table.
//!
//! ```text
//!   listing ─► text or columnar ─► casts ─► validity ─► derive ─► partitions and indexes
//!                                  └─ batches from Rust start here
//! ```

mod casts;
mod columnar;
mod derive;
mod factory;
mod far_ends;
mod layout;
mod listing;
mod loader;
mod names;
mod options;
mod partitioner;
mod text;
mod validity;

use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryReservation;

pub(crate) use factory::BitemporalFactory;
pub(crate) use loader::Loader;
pub use options::Versions;
pub(crate) use options::{PeriodOption, TableOptions};

fn reserve(memory: &MemoryReservation, bytes: usize) -> Result<()> {
    memory.try_grow(bytes).map_err(|error| {
        DataFusionError::ResourcesExhausted(format!(
            "the table does not fit in the memory limit: raise the limit, or load fewer rows or columns. {}",
            error.message()
        ))
    })
}

/// Starts `work` on a thread where it may take its time.
fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> impl Future<Output = Result<T>> {
    let task = datafusion::common::runtime::SpawnedTask::spawn_blocking(work);
    async {
        task.join_unwind().await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
    }
}
