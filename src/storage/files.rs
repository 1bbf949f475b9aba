//! The Parquet files of rows and of ends.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt64Array};
use arrow::datatypes::{Field, Schema, SchemaRef, UInt64Type};
use bytes::Bytes;
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion_bitemporal_table::{IndexFile, Layout, RowEnd, Rows};
use futures::{StreamExt, TryStreamExt};

use super::column_history::{ColumnHistory, InFile, from_text};
use super::entry::{DataFile, StoredRowFile};
use super::folder::Folder;
use super::parquet::{decode, decode_schema, encode, encode_schema, restore};
use crate::memory::blocking;

pub(super) const ROWS: &str = "rows";
pub(super) const ENDS: &str = "ends";
pub(super) const SCHEMA: &str = "_schema";
pub(super) const INDEX: &str = "_index";
pub(super) const STAGED: &str = "_staged";

/// Whether a file of so many `rows` is too large to be merged with those of later commits.
pub(super) fn is_full_size(rows: usize, partition_rows: usize) -> bool {
    rows >= partition_rows / 2
}

/// A name that no other writer has. It begins with the number of the entry that it is meant for.
pub(super) fn new_name(folder: &str, sequence: u64, extension: &str) -> String {
    format!("{folder}/{sequence:020}-{}.{extension}", new_id())
}

pub(super) fn new_id() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}

/// The number of the entry that a file was meant for, if the name is one of ours.
pub(super) fn meant_for(file_name: &str) -> Option<u64> {
    let (sequence, rest) = file_name.split_once('-')?;
    let is_ours = sequence.len() == 20 && uuid::Uuid::try_parse(rest.split_once('.')?.0).is_ok();
    sequence.parse().ok().filter(|_| is_ours)
}

/// The file of rows that a saved index with this name is of.
pub(super) fn indexed_file(index_name: &str) -> String {
    format!("{ROWS}/{}.parquet", index_name.split('.').next().unwrap_or_default())
}

/// A table's columns at the entry `as_of`, with a `history` that reaches the files to be read.
#[derive(Clone, Copy)]
pub(super) struct TableColumns<'a> {
    pub layout: &'a Layout,
    pub history: &'a ColumnHistory,
    pub as_of: u64,
}

impl DataFile {
    /// The last part of its path.
    fn name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }

    /// The number of the entry that it was written for.
    fn sequence(&self) -> u64 {
        meant_for(self.name()).unwrap_or(0)
    }

    /// Whether it may have been written after `other`.
    pub(super) fn may_follow(&self, other: &Self) -> bool {
        meant_for(self.name()).zip(meant_for(other.name())).is_none_or(|(own, other)| own > other)
    }
}

impl Folder {
    /// Where the index of a file of rows is saved, by the application period at this place.
    pub(super) fn index_of(&self, file: &DataFile, period: usize) -> IndexFile {
        let name = format!("{INDEX}/{}.{period}.bisw", file.name().trim_end_matches(".parquet"));
        self.index_file(&name, format!("{} {} {} {period}", file.path, file.bytes, file.crc32))
    }

    /// Stores `batch`, whose row IDs are in the column at `ids`.
    async fn write(
        &self,
        folder: &str,
        sequence: u64,
        batch: RecordBatch,
        ids: usize,
    ) -> Result<DataFile> {
        let rows = batch.num_rows();
        self.put_file(folder, sequence, rows, blocking(move || encode(&batch, Some(ids))).await?)
            .await
    }

    async fn put_file(
        &self,
        folder: &str,
        sequence: u64,
        rows: usize,
        bytes: Bytes,
    ) -> Result<DataFile> {
        let path = new_name(folder, sequence, "parquet");
        let file = DataFile { path, rows, bytes: bytes.len(), crc32: crc32fast::hash(&bytes) };
        self.put(&file.path, bytes).await?;
        Ok(file)
    }

    async fn get_file(&self, file: &DataFile) -> Result<Bytes> {
        let bytes = self.get_sized(&file.path, file.bytes).await?;
        let bytes = bytes.ok_or_else(|| self.damaged(&file.path, "is missing"))?;
        if bytes.len() != file.bytes || crc32fast::hash(&bytes) != file.crc32 {
            return Err(self.damaged(&file.path, "does not match its checksum"));
        }
        Ok(bytes)
    }

    fn unreadable(&self, file: &DataFile, error: DataFusionError) -> DataFusionError {
        self.damaged(&file.path, format_args!("cannot be read: {}", error.message()))
    }

    /// The rows of a file, in the types of `schema`: just `columns`, if those are given in order.
    async fn read(
        &self,
        file: &DataFile,
        schema: SchemaRef,
        columns: Option<Vec<usize>>,
    ) -> Result<RecordBatch> {
        let (bytes, rows) = (self.get_file(file).await?, file.rows);
        match blocking(move || restore(&decode(bytes, rows, columns.as_deref())?, schema)).await {
            Ok(batch) if batch.num_rows() == rows => Ok(batch),
            Ok(_) => Err(self.damaged(&file.path, "does not have the rows that the log counts")),
            Err(error) => Err(self.unreadable(file, error)),
        }
    }

    pub(super) async fn write_schema(&self, sequence: u64, schema: SchemaRef) -> Result<DataFile> {
        self.put_file(SCHEMA, sequence, 0, encode_schema(schema)?).await
    }

    /// The user's columns, from a file that has `row_id` too.
    pub(super) async fn read_schema(&self, file: &DataFile) -> Result<SchemaRef> {
        let whole = decode_schema(&self.get_file(file).await?)
            .map_err(|error| self.unreadable(file, error))?;
        let stored = whole.fields().split_last().map_or(&[][..], |(_, stored)| stored);
        Ok(Arc::new(Schema::new_with_metadata(stored.to_vec(), whole.metadata().clone())))
    }

    pub(super) async fn write_rows(
        &self,
        sequence: u64,
        layout: &Layout,
        rows: &Rows,
    ) -> Result<StoredRowFile> {
        let columns =
            rows.batch.columns().iter().cloned().chain([Arc::new(rows.ids()) as ArrayRef]);
        let batch = RecordBatch::try_new(layout.schema(), columns.collect())?;
        let file = self.write(ROWS, sequence, batch, layout.row_id_column()).await?;
        Ok(StoredRowFile { first_row_id: rows.id(0), file })
    }

    /// The values in a file of rows of the `wanted` columns, which are in order.
    pub(super) async fn read_columns(
        &self,
        table: TableColumns<'_>,
        file: &DataFile,
        wanted: &[usize],
    ) -> Result<Vec<ArrayRef>> {
        let TableColumns { layout, history, as_of } = table;
        let (schema, sources) =
            (layout.schema(), history.in_file(layout.row_id_column(), as_of, file.sequence()));
        let in_file = |&column: &usize| {
            if let Some(InFile::At(place)) = sources.get(column) {
                Some((column, *place))
            } else {
                None
            }
        };
        let (columns, places): (Vec<_>, Vec<_>) = wanted.iter().filter_map(in_file).unzip();
        let mut read = Vec::new().into_iter();
        if !columns.is_empty() {
            let batch = self.read(file, Arc::new(schema.project(&columns)?), Some(places)).await?;
            read = batch.into_parts().1.into_iter();
        }
        let values = |&column: &usize| match (sources.get(column), schema.field(column)) {
            (Some(InFile::Filled(fill)), field) => {
                from_text(*fill, field.data_type())?.to_array_of_size(file.rows)
            }
            (Some(InFile::Dropped), field) => exec_err!(
                "\"{}\" was dropped while it was being read: run the query again",
                field.name()
            ),
            _ => read
                .next()
                .ok_or_else(|| self.damaged(&file.path, "does not have the table's columns")),
        };
        wanted.iter().map(values).collect()
    }

    pub(super) async fn read_rows(&self, table: TableColumns<'_>, file: &DataFile) -> Result<Rows> {
        let layout = table.layout;
        let mut columns =
            self.read_columns(table, file, &Vec::from_iter(0..=layout.row_id_column())).await?;
        let ids = columns.pop().and_then(|ids| rising_ids(&ids));
        match (RecordBatch::try_new(Arc::clone(&layout.stored), columns), ids) {
            (Ok(batch), Some(ids)) => Ok(Rows::with_ids(batch, ids.values().clone())),
            _ => Err(self.damaged(&file.path, "does not have the table's columns")),
        }
    }

    /// Stores `ends`, which are in order of row ID.
    pub(super) async fn write_ends(
        &self,
        sequence: u64,
        layout: &Layout,
        ends: &[RowEnd],
    ) -> Result<DataFile> {
        let ids = UInt64Array::from_iter_values(ends.iter().map(|end| end.row_id));
        let times =
            layout.system_period()?.types[1].array(ends.iter().map(|end| end.time).collect())?;
        let batch = RecordBatch::try_new(ends_schema(layout)?, vec![Arc::new(ids), times])?;
        self.write(ENDS, sequence, batch, 0).await
    }

    /// The ends in several files.
    pub(super) async fn read_all_ends(
        &self,
        layout: &Layout,
        files: Vec<&DataFile>,
    ) -> Result<Vec<RowEnd>> {
        let reads: Vec<_> = files.into_iter().map(|file| self.read_ends(layout, file)).collect();
        futures::stream::iter(reads).buffered(self.requests_at_once()).try_concat().await
    }

    pub(super) async fn read_ends(&self, layout: &Layout, file: &DataFile) -> Result<Vec<RowEnd>> {
        let batch = self.read(file, ends_schema(layout)?, None).await?;
        let wrong = || self.damaged(&file.path, "does not hold row IDs and their ends");
        let [ids, times] = batch.columns() else { return Err(wrong()) };
        let (ids, times) =
            (rising_ids(ids).ok_or_else(wrong)?, layout.system_period()?.types[1].ticks(times)?);
        Ok(ids
            .values()
            .iter()
            .zip(times.values())
            .map(|(&row_id, &time)| RowEnd { row_id, time })
            .collect())
    }
}

fn ends_schema(layout: &Layout) -> Result<SchemaRef> {
    let (period, schema) = (layout.system_period()?, layout.schema());
    let end = schema.field(period.columns[1]).name();
    let end = Field::new(end, period.types[1].data_type().clone(), false);
    Ok(Arc::new(Schema::new(vec![schema.field(layout.row_id_column()).clone(), end])))
}

fn rising_ids(column: &ArrayRef) -> Option<UInt64Array> {
    let ids = column.as_primitive_opt::<UInt64Type>()?;
    ids.values().is_sorted_by(|a, b| a < b).then(|| ids.clone())
}
