//! A multiset of rows, for finding which rows two results share.

use std::hash::BuildHasher;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, Schema};
use arrow::row::{RowConverter, Rows as EncodedRows, SortField};
use datafusion::common::hash_utils::RandomState;
use datafusion::common::{Result, exec_err};

const NONE: u32 = u32::MAX;

/// Collects the rows of a [`RowBag`]. They are numbered in the order in which they come.
#[derive(Debug)]
pub struct RowBagBuilder {
    converter: RowConverter,
    rows: EncodedRows,
}

/// Rows in a chained hash table. Two are equal if their bits are, and NULL equals NULL.
#[derive(Debug)]
pub struct RowBag {
    held: RowBagBuilder,
    heads: Vec<u32>,
    links: Vec<Link>,
}

#[derive(Clone, Copy, Debug)]
struct Link {
    hash: u32,
    next: u32,
}

/// Arrow cannot encode rows with no columns, so those get a constant one.
fn columns_of(batch: &RecordBatch) -> Vec<ArrayRef> {
    match batch.columns() {
        [] => vec![Arc::new(BooleanArray::new_null(batch.num_rows()))],
        columns => columns.to_vec(),
    }
}

fn hashes_of(rows: &EncodedRows) -> Vec<u32> {
    let state = RandomState::with_seed(0);
    rows.iter().map(|row| (state.hash_one(row.data()) >> 16) as u32).collect()
}

impl RowBagBuilder {
    /// Fails if the columns of `schema` cannot be compared.
    pub fn new(schema: &Schema) -> Result<Self> {
        let types = schema.fields().iter().map(|field| field.data_type().clone());
        let types = types.chain(schema.fields().is_empty().then_some(DataType::Boolean));
        let converter = RowConverter::new(types.map(SortField::new).collect())?;
        Ok(Self { rows: converter.empty_rows(0, 0), converter })
    }

    /// Adds the rows of `batch`.
    pub fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        if self.rows.num_rows() + batch.num_rows() >= NONE as usize {
            return exec_err!("over {NONE} rows cannot be compared at once: narrow the query");
        }
        Ok(self.converter.append(&mut self.rows, &columns_of(batch))?)
    }

    /// The memory that the finished bag will hold.
    pub fn bytes(&self) -> usize {
        self.rows.size() + self.rows.num_rows() * (size_of::<Link>() + 2 * size_of::<u32>())
    }

    /// Hashes the rows.
    pub fn finish(self) -> RowBag {
        let mut heads = vec![NONE; self.rows.num_rows().next_power_of_two()];
        let mask = heads.len() - 1;
        let link = |(hash, row): (u32, u32)| Link {
            hash,
            next: std::mem::replace(&mut heads[hash as usize & mask], row),
        };
        let links = hashes_of(&self.rows).into_iter().zip(0..).map(link).collect();
        RowBag { held: self, heads, links }
    }
}

impl RowBag {
    /// A bag of the rows of `batches`.
    pub fn of(schema: &Schema, batches: &[RecordBatch]) -> Result<Self> {
        let mut builder = RowBagBuilder::new(schema)?;
        batches.iter().try_for_each(|batch| builder.add(batch))?;
        Ok(builder.finish())
    }

    fn bucket(&self, hash: u32) -> usize {
        hash as usize & (self.heads.len() - 1)
    }

    /// The first row in the chain of `hash` that equals `wanted`, and the one before it there.
    fn find(&self, hash: u32, wanted: &[u8]) -> Option<(u32, Option<u32>)> {
        let (mut row, mut before) = (self.heads[self.bucket(hash)], None);
        while row != NONE {
            let link = self.links[row as usize];
            if link.hash == hash && self.held.rows.row(row as usize).data() == wanted {
                return Some((row, before));
            }
            (row, before) = (link.next, Some(row));
        }
        None
    }

    /// Which rows of `batch` equal one in the bag.
    pub fn contains(&self, batch: &RecordBatch) -> Result<BooleanArray> {
        let rows = self.held.converter.convert_columns(&columns_of(batch))?;
        let hashes = hashes_of(&rows);
        let is_in = |at: usize| self.find(hashes[at], rows.row(at).data()).is_some();
        Ok(BooleanBuffer::collect_bool(hashes.len(), is_in).into())
    }

    /// Takes out an equal row for each row of `batch`, and tells which of those found none.
    pub fn take_out(&mut self, batch: &RecordBatch) -> Result<BooleanArray> {
        let rows = self.held.converter.convert_columns(&columns_of(batch))?;
        let hashes = hashes_of(&rows);
        let is_unmatched = |at: usize| {
            let Some((row, before)) = self.find(hashes[at], rows.row(at).data()) else {
                return true;
            };
            let (next, bucket) = (self.links[row as usize].next, self.bucket(hashes[at]));
            match before {
                Some(before) => self.links[before as usize].next = next,
                None => self.heads[bucket] = next,
            }
            // No chain leads to itself, so this marks a row that is out.
            self.links[row as usize].next = row;
            false
        };
        Ok(BooleanBuffer::collect_bool(hashes.len(), is_unmatched).into())
    }

    /// Which of its rows have not been taken out.
    pub fn remaining(&self) -> BooleanArray {
        BooleanBuffer::collect_bool(self.links.len(), |row| self.links[row].next as usize != row)
            .into()
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::Int64Array;

    use super::*;

    #[test]
    fn a_row_that_is_there_twice_needs_two_matches() -> Result<()> {
        let batch = |values: Vec<Option<i64>>| {
            RecordBatch::try_from_iter([("v", Arc::new(Int64Array::from(values)) as ArrayRef)])
        };
        let held = batch(vec![Some(1), None, Some(1), Some(2)])?;
        let mut bag = RowBag::of(&held.schema(), &[held])?;
        let probes = batch(vec![Some(1), Some(3), None, None])?;
        assert_eq!(bag.contains(&probes)?, vec![true, false, true, true].into());
        assert_eq!(bag.take_out(&probes)?, vec![false, true, false, true].into());
        assert_eq!(bag.remaining(), vec![true, false, false, true].into());
        Ok(())
    }
}
