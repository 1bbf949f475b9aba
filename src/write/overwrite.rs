//! Finds what differs between a table's current rows and an extract.

use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion_bitemporal_index::OPEN;
use datafusion_bitemporal_table::{RowBag, RowBagBuilder, Snapshot, chosen};
use futures::TryStreamExt;

use crate::live::{conform, user_columns};
use crate::memory::reserve;

/// The current rows that no row of the extract has matched yet. NULLs match each other, and a row
/// that is there twice needs two matches.
pub(super) struct CurrentRows {
    columns: Vec<usize>,
    bag: RowBag,
    /// The ID of each row in the bag.
    ids: Vec<u64>,
    _memory: MemoryReservation,
}

impl CurrentRows {
    pub async fn new(table: &Snapshot, runtime: &RuntimeEnv) -> Result<Self> {
        let (columns, system) = (user_columns(table.layout()), &table.layout().periods.system);
        let mut bag = RowBagBuilder::new(&table.schema().project(&columns)?)?;
        let memory = MemoryConsumer::new("BitemporalWriteExec").register(&runtime.memory_pool);
        let mut ids = Vec::new();
        let mut pieces = table.read_rows(0..u64::MAX);
        while let Some(rows) = pieces.try_next().await? {
            let is_current = match system {
                Some(system) => {
                    system.read(&rows.batch, |_| Ok(()))?.iter().map(|it| it.to == OPEN).collect()
                }
                None => vec![true; rows.len()],
            };
            let mask = BooleanArray::from(is_current);
            bag.add(&filter_record_batch(&rows.batch.project(&columns)?, &mask)?)?;
            ids.extend(mask.values().set_indices().map(|row| rows.id(row)));
            reserve(
                &memory,
                (bag.bytes() + size_of_val(ids.as_slice())).saturating_sub(memory.size()),
            )?;
        }
        Ok(Self { columns, bag: bag.finish(), ids, _memory: memory })
    }

    /// The rows of `extract` that match none.
    pub fn keep_new(
        &mut self,
        table: &Arc<Snapshot>,
        extract: &RecordBatch,
    ) -> Result<RecordBatch> {
        let extract = conform(table, extract)?.project(&self.columns)?;
        Ok(filter_record_batch(&extract, &self.bag.take_out(&extract)?)?)
    }

    pub fn into_ids(self) -> Vec<u64> {
        chosen(&self.ids, &self.bag.remaining())
    }
}
