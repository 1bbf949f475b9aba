//! Sets up a session as `datafusion-cli` does, with the extension added.

use std::num::NonZeroUsize;
use std::sync::Arc;

use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::execution::memory_pool::{
    FairSpillPool, GreedyMemoryPool, MemoryPool, TrackConsumersPool,
};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_cli::catalog::DynamicObjectStoreCatalog;
use datafusion_cli::functions::{
    ListFilesCacheFunc, MetadataCacheFunc, ParquetMetadataFunc, StatisticsCacheFunc,
};
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_cli::object_storage::{StdinCarriesCommands, is_stdin_location};
use datafusion_cli::pool_type::PoolType;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};

use crate::args::Args;
use crate::shell::Shell;

const TABLE_ROWS: usize = 40;

pub async fn open(args: &Args) -> Result<Shell> {
    let stores = Arc::new(
        InstrumentedObjectStoreRegistry::new().with_profile_mode(args.object_store_profiling),
    );
    let mut runtime = RuntimeEnvBuilder::new().with_object_store_registry(Arc::clone(&stores) as _);
    if let Some(limit) = args.memory_limit {
        runtime = runtime.with_memory_pool(match args.mem_pool_type {
            PoolType::Greedy => tracked(GreedyMemoryPool::new(limit), args),
            PoolType::Fair => tracked(FairSpillPool::new(limit), args),
        });
    }
    if let Some(limit) = args.disk_limit {
        runtime = runtime.with_disk_manager_builder(
            DiskManagerBuilder::default().with_max_temp_directory_size(limit as u64),
        );
    }

    let ctx =
        SessionContext::new_with_config_rt(config(args)?, runtime.build_arc()?).enable_url_table();
    ctx.refresh_catalogs().await?;
    let catalogs = Arc::clone(ctx.state().catalog_list());
    ctx.register_catalog_list(Arc::new(DynamicObjectStoreCatalog::new(
        catalogs,
        ctx.state_weak_ref(),
    )));
    let caches = || Arc::clone(&ctx.runtime_env().cache_manager);
    ctx.register_udtf("parquet_metadata", Arc::new(ParquetMetadataFunc {}));
    ctx.register_udtf("metadata_cache", Arc::new(MetadataCacheFunc::new(caches())));
    ctx.register_udtf("statistics_cache", Arc::new(StatisticsCacheFunc::new(caches())));
    ctx.register_udtf("list_files_cache", Arc::new(ListFilesCacheFunc::new(caches())));
    datafusion_bitemporal::register(&ctx)?;

    // A limit would cut CSV or JSON short without a word, as only tables show that rows are missing.
    let is_table = matches!(args.format, PrintFormat::Automatic | PrintFormat::Table);
    let print = PrintOptions {
        format: args.format,
        quiet: args.quiet,
        maxrows: args.maxrows.unwrap_or(if is_table {
            MaxRows::Limited(TABLE_ROWS)
        } else {
            MaxRows::Unlimited
        }),
        color: args.color,
        instrumented_registry: stores,
    };
    Ok(Shell { ctx, print })
}

fn tracked(pool: impl MemoryPool + 'static, args: &Args) -> Arc<dyn MemoryPool> {
    match NonZeroUsize::new(args.top_memory_consumers) {
        Some(top) => Arc::new(TrackConsumersPool::new(pool, top)),
        None => Arc::new(pool),
    }
}

fn config(args: &Args) -> Result<SessionConfig> {
    let mut options = ConfigOptions::from_env()?;
    for (key, value) in [("datafusion.explain.format", "tree"), ("datafusion.format.null", "NULL")]
    {
        if std::env::var_os(key.to_uppercase().replace('.', "_")).is_none() {
            options.set(key, value)?;
        }
    }
    let mut config = SessionConfig::from(options).with_information_schema(true);
    if let Some(rows) = args.batch_size {
        config = config.with_batch_size(rows.get());
    }
    if args.is_interactive()
        || args.file.iter().any(|file| is_stdin_location(&file.to_string_lossy()))
    {
        config = config.with_extension(Arc::new(StdinCarriesCommands));
    }
    Ok(config)
}
