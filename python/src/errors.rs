//! Gives each of DataFusion's errors its Python type.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use arrow::error::ArrowError;
use datafusion::common::{DataFusionError, Result, internal_datafusion_err};
use datafusion_bitemporal::WriteConflict;
use pyo3::{PyErr, PyResult, import_exception};

import_exception!(datafusion_bitemporal._errors, DataError);
import_exception!(datafusion_bitemporal._errors, InternalError);
import_exception!(datafusion_bitemporal._errors, MemoryLimitError);
import_exception!(datafusion_bitemporal._errors, QueryError);
import_exception!(datafusion_bitemporal._errors, StorageError);
import_exception!(datafusion_bitemporal._errors, UsageError);
import_exception!(datafusion_bitemporal._errors, WriteConflictError);

pub fn to_python(error: DataFusionError) -> PyErr {
    use DataFusionError::*;
    let message = match &error {
        Plan(text) | Execution(text) | Configuration(text) | ResourcesExhausted(text) => {
            text.clone()
        }
        IoError(cause) => cause.to_string(),
        other => other.strip_backtrace(),
    };
    match error.find_root() {
        _ if WriteConflict::caused(&error) => WriteConflictError::new_err(message),
        SQL(..) | Plan(_) | SchemaError(..) | NotImplemented(_) | Configuration(_) => {
            QueryError::new_err(message)
        }
        Execution(text) if is_about_a_name(text) => QueryError::new_err(message),
        ResourcesExhausted(_) => MemoryLimitError::new_err(message),
        IoError(_) | ObjectStore(_) => StorageError::new_err(message),
        Internal(_) | ExecutionJoin(_) => InternalError::new_err(message),
        _ => DataError::new_err(message),
    }
}

/// DataFusion finds a name that is taken, or missing, only as it executes `CREATE` or `DROP`.
fn is_about_a_name(message: &str) -> bool {
    ["' already exists", "' doesn't exist", "' does not exist"]
        .iter()
        .any(|it| message.contains(it))
}

pub fn from_arrow(error: ArrowError) -> PyErr {
    to_python(error.into())
}

pub fn from_panic(payload: Box<dyn Any + Send>) -> DataFusionError {
    let owned = payload.downcast_ref::<String>().map(String::as_str);
    let text = owned.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no message");
    internal_datafusion_err!("a panic: {text}")
}

/// Runs `work`, and gives an error in place of a panic.
pub fn unless_panic<T>(work: impl FnOnce() -> T) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).map_err(from_panic)
}

/// Runs `work` for Python, which would get a panic as an exception that `except Exception` misses.
pub fn guarded<T>(work: impl FnOnce() -> PyResult<T>) -> PyResult<T> {
    unless_panic(work).map_err(to_python)?
}
