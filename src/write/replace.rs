//! Clears the way for the rows of an `INSERT OR REPLACE`.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch, UInt64Array};
use arrow::compute::{filter_record_batch, take_record_batch};
use arrow::row::{RowConverter, SortField};
use datafusion::common::{Result, plan_err};
use datafusion_bitemporal_index::Period;
use datafusion_bitemporal_table::{Rows, Snapshot, Unique};

use super::portion::Splitter;
use crate::live::{WriteSet, user_columns};

const STATEMENT: &str = "INSERT OR REPLACE";

pub(super) fn check_has_key(table: &Snapshot) -> Result<()> {
    match table.layout().unique.is_empty() {
        true => plan_err!(
            "{STATEMENT} finds rows by a PRIMARY KEY or UNIQUE, and this table has none: use MERGE"
        ),
        false => Ok(()),
    }
}

/// Closes the current rows that the inserts of `writes` clash with, and inserts what is left of them.
pub(super) async fn make_room(writes: &mut WriteSet) -> Result<()> {
    let table = Arc::clone(writes.base());
    let ids = table.ids_sharing_a_key(writes.inserts()).await?;
    let mut parts = table.with_rows(&ids).await?.current_rows(&ids)?;
    // For each part, the place of the old row that it is of.
    let (mut origins, mut is_cut): (Vec<_>, _) = ((0..ids.len()).collect(), vec![false; ids.len()]);
    for unique in &table.layout().unique {
        let taken = TakenPeriods::new(unique, &table, writes.inserts())?;
        let (mut sources, mut starts, mut ends) = (Vec::new(), Vec::new(), Vec::new());
        for (row, (key, own)) in taken.read(&parts)?.into_iter().enumerate() {
            let left = key.map_or_else(|| vec![own], |key| taken.outside(&key, own));
            is_cut[origins[row]] |= left != [own];
            for part in left {
                sources.push(row as u64);
                starts.push((part.from != own.from).then_some(part.from));
                ends.push((part.to != own.to).then_some(part.to));
            }
        }
        origins = sources.iter().map(|&row| origins[row as usize]).collect();
        parts = take_record_batch(&parts, &UInt64Array::from(sources))?;
        if let Some(period) = &unique.period {
            parts = Splitter::new(period, &table, STATEMENT)?.with_times(
                &parts,
                &starts.into(),
                &ends.into(),
            )?;
        }
    }
    writes.close(ids.iter().zip(&is_cut).filter(|(_, is_cut)| **is_cut).map(|(&id, _)| id))?;
    let is_leftover =
        BooleanArray::from(origins.iter().map(|&old| is_cut[old]).collect::<Vec<_>>());
    writes
        .insert(&filter_record_batch(&parts, &is_leftover)?.project(&user_columns(table.layout()))?)
        .map(drop)
}

type Key = Box<[u8]>;

/// For each key of one constraint, the periods that new rows take, in order.
struct TakenPeriods<'a> {
    unique: &'a Unique,
    converter: RowConverter,
    by_key: HashMap<Key, Vec<Period>>,
}

impl<'a> TakenPeriods<'a> {
    fn new(unique: &'a Unique, table: &Snapshot, new: &[Rows]) -> Result<Self> {
        let field =
            |&column: &usize| SortField::new(table.schema().field(column).data_type().clone());
        let converter = RowConverter::new(unique.columns.iter().map(field).collect())?;
        let mut taken = Self { unique, converter, by_key: HashMap::new() };
        for rows in new {
            for (key, period) in taken.read(&rows.batch)? {
                if let Some(key) = key {
                    taken.by_key.entry(key).or_default().push(period);
                }
            }
        }
        taken.by_key.values_mut().for_each(|periods| periods.sort_by_key(|period| period.from));
        Ok(taken)
    }

    /// Each row's key and period. A row with a NULL in its key or an empty period clashes with none,
    /// and has no key here.
    fn read(&self, rows: &RecordBatch) -> Result<Vec<(Option<Key>, Period)>> {
        let columns = rows.project(&self.unique.columns)?;
        let keys = self.converter.convert_columns(columns.columns())?;
        let nulls: Vec<_> = columns.columns().iter().filter_map(|it| it.logical_nulls()).collect();
        let periods = match &self.unique.period {
            Some(period) => period.read(rows, |_| Ok(()))?,
            None => vec![Period::ALWAYS; rows.num_rows()],
        };
        let one = |(row, period): (usize, Period)| {
            let counts = !period.is_empty() && nulls.iter().all(|it| it.is_valid(row));
            (counts.then(|| keys.row(row).data().into()), period)
        };
        Ok(periods.into_iter().enumerate().map(one).collect())
    }

    /// The parts of `own` that no new row with `key` takes.
    fn outside(&self, key: &Key, own: Period) -> Vec<Period> {
        let taken = self.by_key.get(key).map_or(&[][..], Vec::as_slice);
        let (mut parts, mut from) = (Vec::new(), own.from);
        let later = &taken[taken.partition_point(|it| it.to <= own.from)..];
        for cut in later.iter().take_while(|it| it.from < own.to) {
            parts.push(Period { from, to: cut.from });
            from = from.max(cut.to);
        }
        parts.push(Period { from, to: own.to });
        parts.retain(|part| part.from < part.to);
        parts
    }
}
