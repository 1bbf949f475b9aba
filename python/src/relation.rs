//! What Python can do with a table or a query.

use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::batches::Batches;
use crate::call::{Argument, Call};
use crate::parameters::Parameters;
use crate::query::Query;
use crate::runtime::{Caller, ThreadShared, runtime};
use crate::steps::Steps;
use crate::versions::{ColumnRoles, versions};
use crate::{stock, stream};

#[pyclass(frozen, module = "datafusion_bitemporal._native")]
pub struct Relation(ThreadShared<Query>);

impl Relation {
    pub fn new(query: Query) -> Self {
        Self(ThreadShared::new(query))
    }

    fn query(&self) -> Query {
        self.0.clone()
    }
}

#[pymethods]
impl Relation {
    fn columns(&self) -> Vec<String> {
        self.0.schema().fields().iter().map(|field| field.name().clone()).collect()
    }

    fn collect(&self, tick: &Bound<PyAny>) -> PyResult<Batches> {
        let query = self.query();
        Caller::new(tick).run(async move { query.collect().await }).map(Batches)
    }

    fn head(&self, rows: usize, tick: &Bound<PyAny>) -> PyResult<Option<Batches>> {
        let query = self.query();
        Ok(Caller::new(tick).run(async move { query.head(rows).await })?.map(Batches))
    }

    fn steps(&self) -> PyResult<Steps> {
        Ok(Steps::start(runtime()?, self.query()))
    }

    /// The call of `function` on this and any second input.
    fn call(
        &self,
        function: String,
        other: Option<&Self>,
        arguments: Vec<(String, Argument)>,
        parameters: Parameters,
        tick: &Bound<PyAny>,
    ) -> PyResult<Self> {
        let inputs = [self].into_iter().chain(other).map(Self::query).collect();
        let call = Call { function, inputs, arguments, parameters };
        Caller::new(tick).run(call.plan()).map(Self::new)
    }

    fn group_columns(&self) -> Vec<String> {
        self.0.group_columns()
    }

    fn column_roles(&self, py: Python) -> PyResult<ColumnRoles> {
        let table = self.query();
        Caller { py, tick: None }.run(async move { ColumnRoles::of(&table) })
    }

    fn versions(
        &self,
        key: Parameters,
        value: String,
        limit: usize,
        tick: &Bound<PyAny>,
    ) -> PyResult<Batches> {
        Caller::new(tick).run(versions(self.query(), key, value, limit)).map(Batches)
    }

    fn arrow_stream<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        stream::query_capsule(py, self.query())
    }

    fn table_provider<'py>(
        &self,
        codec: &Bound<'py, PyCapsule>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        stock::table_capsule(codec, self.query())
    }
}
