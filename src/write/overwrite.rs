//! Finds what differs between a table's current rows and an extract.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::row::{RowConverter, SortField};
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion_bitemporal_index::OPEN;
use datafusion_bitemporal_table::Snapshot;
use futures::TryStreamExt;

use crate::live::{conform, user_columns};
use crate::memory::reserve;

/// About what the map needs for a row, beside the row's own bytes.
const ENTRY_BYTES: usize = 96;

/// The current rows that no row of the extract has matched yet. NULLs match each other, and a row
/// that is there twice needs two matches.
pub(super) struct CurrentRows {
    columns: Vec<usize>,
    converter: RowConverter,
    ids: HashMap<Box<[u8]>, Vec<u64>>,
    _memory: MemoryReservation,
}

impl CurrentRows {
    pub async fn new(table: &Snapshot, runtime: &RuntimeEnv) -> Result<Self> {
        let (columns, system) = (user_columns(table.layout()), &table.layout().periods.system);
        let types = columns.iter().map(|&column| table.schema().field(column).data_type().clone());
        let converter = RowConverter::new(types.map(SortField::new).collect())?;
        let memory = MemoryConsumer::new("BitemporalWriteExec").register(&runtime.memory_pool);
        let mut ids: HashMap<_, Vec<_>> = HashMap::new();
        let mut pieces = table.read_rows(0..u64::MAX);
        while let Some(rows) = pieces.try_next().await? {
            let is_current = match system {
                Some(system) => {
                    system.read(&rows.batch, |_| Ok(()))?.iter().map(|it| it.to == OPEN).collect()
                }
                None => vec![true; rows.len()],
            };
            let mask = BooleanArray::from(is_current);
            let current = filter_record_batch(&rows.batch.project(&columns)?, &mask)?;
            let values = converter.convert_columns(current.columns())?;
            reserve(&memory, values.size() + values.num_rows() * ENTRY_BYTES)?;
            for (value, row) in values.iter().zip(mask.values().set_indices()) {
                ids.entry(value.data().into()).or_default().push(rows.id(row));
            }
        }
        Ok(Self { columns, converter, ids, _memory: memory })
    }

    /// The rows of `extract` that match none.
    pub fn keep_new(
        &mut self,
        table: &Arc<Snapshot>,
        extract: &RecordBatch,
    ) -> Result<RecordBatch> {
        let extract = conform(table, extract)?.project(&self.columns)?;
        let values = self.converter.convert_columns(extract.columns())?;
        let is_new =
            values.iter().map(|row| self.ids.get_mut(row.data()).and_then(Vec::pop).is_none());
        Ok(filter_record_batch(&extract, &BooleanArray::from(is_new.collect::<Vec<_>>()))?)
    }

    pub fn into_ids(self) -> impl Iterator<Item = u64> {
        self.ids.into_values().flatten()
    }
}
