//! The memory and threads that loads and commits use.

use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryReservation;
pub(crate) use datafusion_bitemporal_table::blocking;

pub(crate) fn reserve(memory: &MemoryReservation, bytes: usize) -> Result<()> {
    memory.try_grow(bytes).map_err(|error| {
        DataFusionError::ResourcesExhausted(format!(
            "the table does not fit in the memory limit: raise the limit, load fewer rows or columns, or, for Parquet files \
             and stored tables, set 'bitemporal.load' to 'on_demand'. {}",
            error.message()
        ))
    })
}
