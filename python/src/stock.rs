//! Our tables and window functions, for the `SessionContext` of the `datafusion` package.
//!
//! That is another build of DataFusion, with none of our rules. So each scan is planned and run in
//! the table's own session, and the other sees only its batches.

use std::sync::Arc;

use arrow::array::Array;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{
    Result, ScalarValue, TableReference, exec_datafusion_err, plan_datafusion_err, plan_err,
};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion_ffi::proto::logical_extension_codec::FFI_LogicalExtensionCodec;
use datafusion_ffi::table_provider::{FFI_TableProvider, ForeignTableProvider};
use datafusion_ffi::udtf::FFI_TableFunction;
use futures::{FutureExt, StreamExt, TryStreamExt};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;
use std::panic::AssertUnwindSafe;
use tokio::runtime::Runtime;

use crate::call::{Argument, Call};
use crate::errors::from_panic;
use crate::parameters::Parameters;
use crate::query::Query;
use crate::runtime::{block_on, is_forked, runtime, spawn};

/// What every object that we give a stock context needs.
#[derive(Clone, Debug)]
struct Exporter {
    runtime: &'static Runtime,
    /// The stock context's own, so that its filters can name its functions.
    codec: FFI_LogicalExtensionCodec,
}

impl Exporter {
    #[expect(unsafe_code, reason = "a capsule holds only a pointer")]
    fn new(codec: &Bound<PyCapsule>) -> PyResult<Self> {
        let pointer = codec.pointer_checked(Some(c"datafusion_logical_extension_codec"))?;
        // SAFETY: a capsule of this name holds this type, whose layout is the same throughout a major
        // version, which the caller has checked. `codec` keeps it alive while it is cloned.
        let codec = unsafe { pointer.cast::<FFI_LogicalExtensionCodec>().as_ref() }.clone();
        Ok(Self { runtime: runtime()?, codec })
    }

    fn table(&self, query: Query) -> FFI_TableProvider {
        let (table, handle) =
            (ExportedTable { runtime: self.runtime, query }, self.runtime.handle());
        FFI_TableProvider::new_with_ffi_codec(
            Arc::new(table),
            true,
            Some(handle.clone()),
            self.codec.clone(),
        )
    }
}

pub fn table_capsule<'py>(
    codec: &Bound<'py, PyCapsule>,
    query: Query,
) -> PyResult<Bound<'py, PyCapsule>> {
    PyCapsule::new_with_value(
        codec.py(),
        Exporter::new(codec)?.table(query),
        c"datafusion_table_provider",
    )
}

/// The window function `name`, for the context whose codec is given.
#[pyfunction]
pub fn window_function_capsule<'py>(
    name: String,
    codec: &Bound<'py, PyCapsule>,
) -> PyResult<Bound<'py, PyCapsule>> {
    let exporter = Exporter::new(codec)?;
    let (handle, stock_codec) = (exporter.runtime.handle().clone(), exporter.codec.clone());
    let function = Arc::new(ExportedFunction { name, exporter });
    let function = FFI_TableFunction::new_with_ffi_codec(function, Some(handle), stock_codec);
    PyCapsule::new_with_value(codec.py(), function, c"datafusion_table_function")
}

fn refuse_fork() -> Result<()> {
    match is_forked() {
        true => Err(exec_datafusion_err!(
            "a bitemporal table cannot be read in a forked process: use 'spawn'"
        )),
        false => Ok(()),
    }
}

#[derive(Debug)]
struct ExportedTable {
    runtime: &'static Runtime,
    query: Query,
}

#[async_trait]
impl TableProvider for ExportedTable {
    fn schema(&self) -> SchemaRef {
        self.query.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        // A function is the other library's code, and may be Python's.
        let support =
            |filter: &&Expr| match filter.exists(|it| Ok(matches!(it, Expr::ScalarFunction(_))))? {
                true => Ok(TableProviderFilterPushDown::Unsupported),
                false => Ok(TableProviderFilterPushDown::Exact),
            };
        filters.iter().map(support).collect()
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        refuse_fork()?;
        let (query, filters) = (self.query.clone(), filters.to_vec());
        let columns =
            projection.cloned().unwrap_or_else(|| (0..self.schema().fields().len()).collect());
        let schema = Arc::new(self.schema().project(&columns)?);
        let planned = spawn(self.runtime, async move {
            let narrowed = query.then(|plan| {
                let plan = filters
                    .into_iter()
                    .try_fold(plan, |plan, it| plan.filter(unnormalize_col(it)))?;
                let plan = plan.select(columns)?;
                if limit.is_some() { plan.limit(0, limit) } else { Ok(plan) }
            })?;
            Ok((narrowed.runnable().await?.plan.boundedness().is_unbounded(), narrowed))
        });
        let (is_endless, query) = planned.await?;
        let rows = Arc::new(ExportedRows { schema: Arc::clone(&schema), query });
        Ok(Arc::new(StreamingTableExec::try_new(schema, vec![rows], None, [], is_endless, None)?))
    }
}

/// Planned again for each run, since a physical plan keeps what its last run built.
#[derive(Debug)]
struct ExportedRows {
    schema: SchemaRef,
    query: Query,
}

impl PartitionStream for ExportedRows {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let query = self.query.clone();
        let batches =
            futures::stream::once(async move { query.runnable().await?.start() }).try_flatten();
        // A panic that crossed to the other library would abort the process.
        let batches = AssertUnwindSafe(batches).catch_unwind().map(|it| it.map_err(from_panic)?);
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), batches))
    }
}

/// A window function whose arguments come in a struct, since a stock context drops their names.
#[derive(Debug)]
struct ExportedFunction {
    name: String,
    exporter: Exporter,
}

impl TableFunctionImpl for ExportedFunction {
    fn call_with_args(&self, args: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        refuse_fork()?;
        let usage = || {
            plan_datafusion_err!(
                "{0} takes a table's name in quotes and a struct of constants, as in {0}('prices', {{sys_slide: '1 day'}})",
                self.name
            )
        };
        let values: Option<Vec<_>> = args.exprs().iter().map(Expr::as_literal).collect();
        let (table, arguments) = match values.ok_or_else(usage)?[..] {
            [table] => (table, Vec::new()),
            [table, ScalarValue::Struct(given)] if given.null_count() == 0 => {
                let named = given.fields().iter().zip(given.columns()).map(|(field, values)| {
                    Ok((
                        field.name().clone(),
                        Argument::Value(ScalarValue::try_from_array(values, 0)?),
                    ))
                });
                (table, named.collect::<Result<_>>()?)
            }
            _ => return Err(usage()),
        };
        let input = find_table(table.try_as_str().flatten().ok_or_else(usage)?, args.session())?;
        let call = Call {
            function: self.name.clone(),
            inputs: vec![input],
            arguments,
            parameters: Parameters::default(),
        };
        let query = block_on(spawn(self.exporter.runtime, call.plan()))?;
        // Wrapped here, it keeps its filter pushdown, which the wrapper of a function's result lacks.
        Ok(Arc::new(ForeignTableProvider(self.exporter.table(query))))
    }
}

fn find_table(name: &str, session: &dyn Session) -> Result<Query> {
    let defaults = &session.config_options().catalog;
    let full = TableReference::parse_str(name)
        .resolve(&defaults.default_catalog, &defaults.default_schema);
    let schema =
        session.catalog_list().catalog(&full.catalog).and_then(|it| it.schema(&full.schema));
    // Planning cannot wait, and a table of ours is at hand.
    let table = schema.and_then(|it| it.table(&full.table).now_or_never()).transpose()?.flatten();
    match table.as_ref().and_then(|it| it.downcast_ref::<ExportedTable>()) {
        Some(ours) => Ok(ours.query.clone()),
        None => plan_err!(
            "'{name}' is not a table of datafusion_bitemporal in this context: load it with db.register, \
             and then pass db.table(..) to ctx.register_table"
        ),
    }
}
