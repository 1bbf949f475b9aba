//! What the fuzz targets share. Each passes if it gives an answer or an error.

use std::sync::{Arc, LazyLock};

use datafusion::error::{DataFusionError, Result};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_bitemporal::TemporalSql;
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;
use tokio::runtime::{Builder, Runtime};

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());

/// A context that can reach no file but those that it is given.
pub fn context() -> SessionContext {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(256 << 20, 1.0).build_arc().unwrap();
    let config = SessionConfig::new().with_target_partitions(1);
    let ctx = SessionContext::new_with_config_rt(config, runtime);
    ctx.deregister_object_store(ObjectStoreUrl::local_filesystem().as_ref()).unwrap();
    run(&ctx, "SET bitemporal.max_steps = 300").unwrap();
    ctx
}

/// Makes these the only files under `memory:///`.
pub fn put_files<'a>(ctx: &SessionContext, files: impl IntoIterator<Item = (&'a str, Vec<u8>)>) {
    let store = InMemory::new();
    for (path, bytes) in files {
        RUNTIME.block_on(store.put(&path.into(), bytes.into())).unwrap();
    }
    ctx.register_object_store(
        ObjectStoreUrl::parse("memory://").unwrap().as_ref(),
        Arc::new(store),
    );
}

pub fn run(ctx: &SessionContext, sql: &str) -> Result<()> {
    let outcome = RUNTIME.block_on(async { ctx.temporal_sql(sql).await?.collect().await });
    if let Err(error) = &outcome {
        assert!(!matches!(error.find_root(), DataFusionError::ExecutionJoin(_)), "{error}");
    }
    outcome.map(drop)
}
