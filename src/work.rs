//! The memory and threads that loads and commits use.

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryReservation;

pub(crate) fn reserve(memory: &MemoryReservation, bytes: usize) -> Result<()> {
    memory.try_grow(bytes).map_err(|error| {
        DataFusionError::ResourcesExhausted(format!(
            "the table does not fit in the memory limit: raise the limit, or load fewer rows or columns. {}",
            error.message()
        ))
    })
}

/// Starts `work` on a thread where it may take its time.
pub(crate) fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> impl Future<Output = Result<T>> {
    let task = SpawnedTask::spawn_blocking(work);
    async {
        task.join_unwind().await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
    }
}
