//! A connection's `SessionContext`.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, TableReference};
use datafusion::execution::FunctionRegistry;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_bitemporal::internal::temporal_sql_with;
use datafusion_bitemporal_cluster::Coordinator;
use pyo3::prelude::*;

use crate::errors::{guarded, to_python};
use crate::load::{self, LoadOptions};
use crate::parameters::{ParameterTypes, Parameters};
use crate::query::Query;
use crate::relation::Relation;
use crate::runtime::{Caller, ThreadShared, is_forked};
use crate::stores::LazyStores;

#[pyclass(frozen, module = "datafusion_bitemporal._native")]
pub struct Session(ThreadShared<SessionContext>);

#[pymethods]
impl Session {
    #[new]
    fn new(
        py: Python,
        memory_limit: Option<usize>,
        workers: Option<Vec<String>>,
        token: Option<String>,
        storage_options: HashMap<String, String>,
    ) -> PyResult<Self> {
        let ctx = Caller { py, tick: None }.run(async move {
            let stores = Arc::new(LazyStores::new(storage_options)?);
            let mut runtime = RuntimeEnvBuilder::new().with_object_store_registry(stores);
            if let Some(bytes) = memory_limit {
                runtime = runtime.with_memory_limit(bytes, 1.0);
            }
            let config = SessionConfig::new().with_information_schema(true);
            let mut ctx =
                SessionContext::new_with_config_rt(config, runtime.build_arc()?).enable_url_table();
            ctx.register_expr_planner(Arc::new(ParameterTypes))?;
            match workers.map(Coordinator::new) {
                Some(cluster) => {
                    token.into_iter().fold(cluster, Coordinator::token).register(&ctx)?
                }
                None => datafusion_bitemporal::register(&ctx)?,
            }
            // Each batch costs microseconds to hand to Python, and `steps()` finds the steps itself.
            ctx.state_ref()
                .write()
                .config_mut()
                .options_mut()
                .set("bitemporal.pack_steps", "true")?;
            Ok(ctx)
        })?;
        Ok(Self(ThreadShared::new(ctx)))
    }

    /// Plans a query, or runs any other statement.
    fn sql(&self, sql: String, parameters: Parameters, tick: &Bound<PyAny>) -> PyResult<Relation> {
        let ctx = self.0.clone();
        let query = Caller::new(tick).run(async move {
            let frame = match parameters.setting(&sql)? {
                Some(setting) => ctx.execute_logical_plan(setting).await?,
                None => {
                    let bind = |plan| parameters.bind(plan);
                    parameters.typing(temporal_sql_with(&ctx, &sql, &bind)).await?
                }
            };
            let query = Query { ctx, plan: frame.into_unoptimized_plan() };
            if !writes(&query.plan)? {
                return Ok(query);
            }
            let counted = query.collect().await?;
            Query::of_table(query.ctx, "result".into(), Arc::new(counted.into_table()?))
        });
        query.map(Relation::new)
    }

    fn table(
        &self,
        name: String,
        schema: Option<String>,
        tick: &Bound<PyAny>,
    ) -> PyResult<Relation> {
        let ctx = self.0.clone();
        let name = match schema {
            Some(schema) => TableReference::partial(schema, name),
            None => TableReference::bare(name),
        };
        let query = Caller::new(tick).run(async move {
            let table = ctx.table_provider(name.clone()).await?;
            Query::of_table(ctx, name, table)
        });
        query.map(Relation::new)
    }

    fn register_path(
        &self,
        name: String,
        location: String,
        options: LoadOptions,
        tick: &Bound<PyAny>,
    ) -> PyResult<Relation> {
        let (caller, ctx, table_name) = (Caller::new(tick), self.0.clone(), name.clone());
        let table = caller
            .run(async move { load::from_path(&ctx, &table_name, &location, options).await })?;
        self.replace(caller, name, table)
    }

    /// With no name, the table is in no catalog.
    fn register_stream(
        &self,
        name: Option<String>,
        source: &Bound<PyAny>,
        null_columns: Vec<String>,
        options: LoadOptions,
        tick: &Bound<PyAny>,
    ) -> PyResult<Relation> {
        let caller = Caller::new(tick);
        let table = guarded(|| load::from_stream(caller, &self.0, source, &null_columns, options))?;
        match name {
            Some(name) => self.replace(caller, name, table),
            None => Query::of_table(self.0.clone(), "frame".into(), table)
                .map(Relation::new)
                .map_err(to_python),
        }
    }

    /// The bytes that tables and queries hold of the memory pool.
    fn reserved_bytes(&self) -> usize {
        if is_forked() { 0 } else { self.0.runtime_env().memory_pool.reserved() }
    }
}

impl Session {
    /// Gives `table` its name. It comes last, so that a load that fails leaves the old table.
    fn replace(
        &self,
        caller: Caller,
        name: String,
        table: Arc<dyn TableProvider>,
    ) -> PyResult<Relation> {
        let (ctx, name) = (self.0.clone(), TableReference::bare(name));
        let query = caller.run(async move {
            // A catalog has no way to swap, so another thread may take the name in between.
            while let Err(error) = ctx.register_table(name.clone(), Arc::clone(&table)) {
                if !error.to_string().contains("already exists") {
                    return Err(error);
                }
                ctx.deregister_table(name.clone())?;
            }
            Query::of_table(ctx, name, table)
        });
        query.map(Relation::new)
    }
}

/// Whether running `plan` changes anything.
fn writes(plan: &LogicalPlan) -> Result<bool> {
    let is_write =
        |node: &LogicalPlan| Ok(matches!(node, LogicalPlan::Dml(_) | LogicalPlan::Copy(_)));
    Ok(!matches!(plan, LogicalPlan::Explain(_)) && plan.exists(is_write)?)
}
