//! Sessions whose cache of partitions has a set size, whatever else a query needs.

use std::fmt::{self, Display, Formatter};
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::memory_pool::{GreedyMemoryPool, MemoryPool, MemoryReservation};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::prelude::{SessionConfig, SessionContext};
use fastrand::Rng;
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;

use crate::common::batches;
use crate::oracle::Table;

/// Limits the cache alone.
#[derive(Debug)]
struct CachePool(GreedyMemoryPool);

fn is_cache(reservation: &MemoryReservation) -> bool {
    reservation.consumer().name() == "BitemporalPartitionCache"
}

impl Display for CachePool {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl MemoryPool for CachePool {
    fn name(&self) -> &str {
        "cache"
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.0.grow(reservation, bytes * usize::from(is_cache(reservation)));
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.0.shrink(reservation, bytes * usize::from(is_cache(reservation)));
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        if is_cache(reservation) { self.0.try_grow(reservation, bytes) } else { Ok(()) }
    }

    fn reserved(&self) -> usize {
        self.0.reserved()
    }
}

/// A session with a store at `memory://files`.
pub fn with_cache(bytes: usize, config: SessionConfig) -> SessionContext {
    let pool = Arc::new(CachePool(GreedyMemoryPool::new(bytes)));
    let runtime = RuntimeEnvBuilder::new().with_memory_pool(pool).build_arc().unwrap();
    let ctx = SessionContext::new_with_config_rt(config, runtime);
    datafusion_bitemporal::register(&ctx).unwrap();
    ctx.register_object_store(&"memory://files".parse().unwrap(), Arc::new(InMemory::new()));
    ctx
}

/// A session with small random batches. Its cache holds about one partition of `rows` rows, or now and then all.
pub fn random_context(rows: usize, rng: &mut Rng) -> SessionContext {
    let config = SessionConfig::new().with_batch_size(rng.choice([3, 16, 8192]).unwrap());
    let bytes = if rng.u8(..4) == 0 { usize::MAX / 2 } else { 1000 + 100 * rows };
    with_cache(bytes, config.with_target_partitions(rng.usize(1..4)))
}

pub fn parquet(batch: &RecordBatch, group_rows: usize) -> Vec<u8> {
    let properties =
        WriterProperties::builder().set_max_row_group_row_count(Some(group_rows)).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties)).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

/// Writes `table` as a Parquet file with partitions of `rows` rows, and opens that on demand as `name`.
pub async fn add_on_demand(
    ctx: &SessionContext,
    name: &str,
    table: &Table,
    rows: usize,
    rng: &mut Rng,
) {
    let url = datafusion::execution::object_store::ObjectStoreUrl::parse("memory://files").unwrap();
    let (store, file) = (ctx.runtime_env().object_store(url).unwrap(), format!("{name}.parquet"));
    store
        .put(&file.as_str().into(), parquet(&table.batch(rng), rows.div_ceil(2)).into())
        .await
        .unwrap();
    let periods =
        table.period_arguments().replace(" =>", "'").replace("system_", "'bitemporal.system_");
    let periods = periods.replace("application_", "'bitemporal.application_");
    let saves =
        if rng.bool() { ", 'bitemporal.index_location' 'memory://files/index/'" } else { "" };
    let sql = format!(
        "CREATE EXTERNAL TABLE {name} STORED AS BITEMPORAL LOCATION 'memory://files/{file}' OPTIONS ({periods}, \
         'bitemporal.load' 'on_demand', 'bitemporal.key' 'g,v', 'bitemporal.partition_rows' '{rows}'{saves})"
    );
    batches(ctx, &sql).await;
}

/// A session in which `table` is `t`, on demand.
pub async fn on_demand(table: &Table, rng: &mut Rng) -> SessionContext {
    let rows = table.rows.len() / rng.usize(1..6) + 1;
    let ctx = random_context(rows, rng);
    add_on_demand(&ctx, "t", table, rows, rng).await;
    ctx
}
