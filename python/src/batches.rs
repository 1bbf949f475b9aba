//! Rows that have been computed.

use arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchIterator, RecordBatchReader};
use arrow::datatypes::SchemaRef;
use arrow::ffi_stream::FFI_ArrowArrayStream;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::Result;
use datafusion::datasource::MemTable;
use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyTuple};

use crate::errors::{from_arrow, guarded};
use crate::rows::python_values;

#[derive(Clone)]
pub struct Collected {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
}

impl Collected {
    pub fn into_table(self) -> Result<MemTable> {
        let schema = self.batches.first().map_or(self.schema, RecordBatch::schema);
        MemTable::try_new(schema, vec![self.batches])
    }
}

#[pyclass(frozen, module = "datafusion_bitemporal._native")]
pub struct Batches(pub Collected);

#[pymethods]
impl Batches {
    fn columns(&self) -> Vec<String> {
        self.0.schema.fields().iter().map(|field| field.name().clone()).collect()
    }

    fn __len__(&self) -> usize {
        self.0.batches.iter().map(RecordBatch::num_rows).sum()
    }

    /// Each row as a tuple of Python's values.
    fn rows<'py>(&self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyTuple>>> {
        /// How many rows are made between two looks for Ctrl-C.
        const BLOCK_ROWS: usize = 8192;
        let mut rows = Vec::new();
        for batch in &self.0.batches {
            for first in (0..batch.num_rows()).step_by(BLOCK_ROWS) {
                py.check_signals()?;
                let block = batch.slice(first, BLOCK_ROWS.min(batch.num_rows() - first));
                let values = block.columns().iter().map(|it| guarded(|| python_values(py, it)));
                let columns = values.collect::<PyResult<Vec<_>>>()?;
                for row in 0..block.num_rows() {
                    rows.push(PyTuple::new(py, columns.iter().map(|column| &column[row]))?);
                }
            }
        }
        Ok(rows)
    }

    /// The values of the first `rows` rows as the command line prints them, with `None` for NULL.
    fn cells(&self, rows: usize) -> PyResult<Vec<Vec<Option<String>>>> {
        let options = FormatOptions::default().with_null("NULL");
        let cell = |column: &ArrayRef, row: usize| {
            let value = column.slice(row, 1);
            let text = ArrayFormatter::try_new(&value, &options).map_err(from_arrow)?;
            Ok((value.logical_null_count() == 0).then(|| text.value(0).to_string()))
        };
        let all = self.0.batches.iter().flat_map(|batch| {
            (0..batch.num_rows())
                .map(|row| batch.columns().iter().map(|it| cell(it, row)).collect())
        });
        guarded(|| all.take(rows).collect())
    }

    #[pyo3(signature = (requested_schema=None))]
    fn __arrow_c_stream__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        // The protocol lets a producer keep to its own schema.
        drop(requested_schema);
        let Collected { schema, batches } = self.0.clone();
        stream_capsule(py, RecordBatchIterator::new(batches.into_iter().map(Ok), schema))
    }
}

pub fn stream_capsule(
    py: Python<'_>,
    reader: impl RecordBatchReader + Send + 'static,
) -> PyResult<Bound<'_, PyCapsule>> {
    PyCapsule::new_with_value(
        py,
        FFI_ArrowArrayStream::new(Box::new(reader)),
        c"arrow_array_stream",
    )
}
