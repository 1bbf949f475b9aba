//! The native half of the Python package. It moves values and waits for work, and leaves every
//! meaning to the library. `_native.pyi` has its types.

mod batches;
mod call;
mod errors;
mod load;
mod parameters;
mod query;
mod relation;
mod rows;
mod runtime;
mod scalars;
mod session;
mod steps;
mod stock;
mod stores;
mod stream;
mod versions;
mod warnings;

use pyo3::prelude::*;

// The command line's allocator, so that a query is as fast here as there.
#[cfg(not(feature = "count-allocations"))]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[cfg(feature = "count-allocations")]
#[global_allocator]
static ALLOCATOR: cap::Cap<mimalloc::MiMalloc> = cap::Cap::new(mimalloc::MiMalloc, usize::MAX);

#[pymodule]
mod _native {
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::{
        batches::Batches, relation::Relation, runtime::finish_saving, session::Session,
        steps::Steps, stock::window_function_capsule, versions::ColumnRoles,
        warnings::take_warnings,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    #[pymodule_export]
    const DATAFUSION_VERSION: &str = datafusion::DATAFUSION_VERSION;

    /// The bytes that this library has allocated and not freed.
    #[cfg(feature = "count-allocations")]
    #[pyfunction]
    fn allocated_bytes() -> usize {
        crate::ALLOCATOR.allocated()
    }

    #[pymodule_init]
    fn init(_: &Bound<'_, PyModule>) -> PyResult<()> {
        crate::warnings::collect_from_now();
        Ok(())
    }
}
