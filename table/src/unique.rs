//! Keeps keys unique among a table's current rows.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::row::{RowConverter, SortField};
use datafusion::common::Result;
use datafusion_bitemporal_index::Period;

use crate::key_hashes::hashes;
use crate::{RowKey, Snapshot, Unique};

/// Two current rows that break a constraint.
#[derive(Debug)]
pub struct UniqueViolation {
    /// The constraint.
    pub unique: Unique,
    /// The rows, with the table's whole schema.
    pub rows: RecordBatch,
}

impl Snapshot {
    /// Two current rows that break a constraint, of which one has an ID of `first_new` or more.
    pub fn unique_violation(&self, first_new: u64) -> Result<Option<UniqueViolation>> {
        for (number, unique) in self.layout().unique.iter().enumerate() {
            let keys = self.sharing_a_hash(number, first_new)?;
            if let Some(pair) = self.first_clash(unique, &keys)? {
                let columns = (0..self.schema().fields().len()).map(self.gather(&pair));
                let rows = RecordBatch::try_new(
                    Arc::clone(self.schema()),
                    columns.collect::<Result<_>>()?,
                )?;
                return Ok(Some(UniqueViolation { unique: unique.clone(), rows }));
            }
        }
        Ok(None)
    }

    /// The current rows whose key's hash is that of a new row, and of one more row at least.
    fn sharing_a_hash(&self, constraint: usize, first_new: u64) -> Result<Vec<RowKey>> {
        let mut wanted = Vec::new();
        for rows in self.partitions().iter().map(|partition| partition.stored()) {
            let first = rows.before(first_new);
            if first < rows.len() {
                let new = rows.slice(first..rows.len());
                wanted.extend(hashes(&self.layout().unique[constraint], &new.batch)?);
            }
        }
        let found = self.current_with_hashes(constraint, wanted);
        let shared = found.chunk_by(|a, b| a.0 == b.0).filter(|rows| rows.len() > 1);
        Ok(shared.flatten().map(|&(_, key)| key).collect())
    }

    /// The current rows of a resident table whose key has one of the `wanted` hashes, in order of that.
    pub(crate) fn current_with_hashes(
        &self,
        constraint: usize,
        mut wanted: Vec<u32>,
    ) -> Vec<(u32, RowKey)> {
        wanted.sort_unstable();
        wanted.dedup();
        let mut found = Vec::new();
        for (number, partition) in self.partitions().iter().enumerate() {
            let known = partition.key_hashes(constraint);
            let wanted = known.filter.candidates(&wanted);
            for (&hash, near) in wanted.iter().zip(known.guesses(&wanted)) {
                let rows = known.rows(hash, near);
                let current = rows.filter(|&row| !partition.index.is_closed(row));
                found.extend(current.map(|row| (hash, RowKey::new(number, row))));
            }
        }
        found.sort_unstable();
        found
    }

    fn first_clash(&self, unique: &Unique, keys: &[RowKey]) -> Result<Option<[RowKey; 2]>> {
        if keys.is_empty() {
            return Ok(None);
        }
        let fetch = self.gather(keys);
        let columns: Vec<ArrayRef> =
            unique.columns.iter().map(|&c| fetch(c)).collect::<Result<_>>()?;
        let periods = match &unique.period {
            Some(period) => period.read_valid(&fetch)?,
            None => vec![Period::ALWAYS; keys.len()],
        };
        let fields = columns.iter().map(|column| SortField::new(column.data_type().clone()));
        let values = RowConverter::new(fields.collect())?.convert_columns(&columns)?;
        // As in SQL, a key with a NULL in it equals no other.
        let nulls: Vec<_> = columns.iter().filter_map(|column| column.logical_nulls()).collect();
        let counts = |&at: &usize| !periods[at].is_empty() && nulls.iter().all(|n| n.is_valid(at));
        let mut order: Vec<_> = (0..keys.len()).filter(counts).collect();
        order.sort_unstable_by_key(|&at| (values.row(at), periods[at].from));
        let clashes = |pair: &&[usize]| {
            values.row(pair[0]) == values.row(pair[1])
                && periods[pair[1]].from < periods[pair[0]].to
        };
        let pair = order.windows(2).find(clashes).map(|pair| [keys[pair[0]], keys[pair[1]]]);
        Ok(pair.map(|[a, b]| [a.min(b), a.max(b)]))
    }
}
