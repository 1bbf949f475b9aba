//! Reads CSV and JSON files as people really have them.
//!
//! ```text
//!   bytes ─► decompress ─► decode ─► cut between records ─► cells ─► typed columns
//!                                                           └── on every core ──┘
//! ```
//!
//! Each chunk reads a column in the first way that fits its cells. If chunks disagree, the files
//! are read again, starting from the latest of those ways. So the whole table decides each type,
//! and a clean one is still read once.

mod cell;
mod cell_type;
mod chunks;
mod column;
mod column_chunk;
mod csv;
mod date_reader;
mod day_ends;
mod dialect;
mod encoding;
mod json;
mod non_finite;
mod number;
mod parse_cells;
mod settings;
mod text_columns;
mod times;
mod type_inference;

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{Field, Schema, SchemaRef};

use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use datafusion::execution::memory_pool::MemoryReservation;
use futures::StreamExt;
use futures::stream::FuturesOrdered;
use rayon::iter::{IntoParallelIterator, ParallelIterator};

use self::cell::{Cell, Quoting};
use self::chunks::{ReadError, TextChunk, TextChunks};
use self::column::Column;
pub(super) use self::column::is_calendar;
use self::column_chunk::ColumnChunk;
pub(super) use self::date_reader::DateReader;
pub(super) use self::settings::TextSettings;
use self::text_columns::{ColumnChunks, TextColumns};
use super::open_ends::warn_of_null_end;
use super::source_file::{Format, SourceFile};
use super::{blocking, reserve};

pub(super) struct TextTable {
    pub schema: SchemaRef,
    /// Each file's batches.
    pub files: Vec<Vec<RecordBatch>>,
}

pub(super) async fn read(
    files: &[SourceFile],
    settings: &Arc<TextSettings>,
    memory: &MemoryReservation,
) -> Result<TextTable> {
    let mut columns = TextColumns { settings, all: Vec::new() };
    columns.places(&settings.declared_names());
    let mut sources: Vec<_> = files
        .iter()
        .map(|file| TextFile { file, encoding: settings.encoding, json: None })
        .collect();
    let contents = loop {
        memory.free();
        let mut contents = Vec::new();
        for source in &mut sources {
            contents.push(source.read(&mut columns, memory).await?);
        }
        if json::unify(sources.iter_mut().filter_map(|source| source.json.as_mut()).collect())? {
            continue;
        }
        if type_inference::agree(
            &mut columns.all,
            contents.iter().flatten().flat_map(|chunk| &chunk.parts),
            settings,
        )? {
            break contents;
        }
    };
    if columns.all.is_empty() {
        return exec_err!("{} is empty, with not even a header: check the export", files[0].name);
    }
    let skipped: usize = contents.iter().flatten().map(|chunk| chunk.skipped).sum();
    if skipped > 0 {
        log::warn!("skipped {skipped} rows that could not be read, as on_invalid is 'skip'");
    }
    let columns = columns.all;
    blocking(move || assemble(&columns, contents)).await
}

fn assemble(columns: &[Column], contents: Vec<Vec<ColumnChunks>>) -> Result<TextTable> {
    let mut fields = Vec::new();
    let parts_of = |place: usize| {
        let all = contents.iter().flatten().flat_map(|chunk| &chunk.parts);
        all.filter(move |(of, _)| *of == place).map(|(_, part)| part)
    };
    for (place, column) in columns.iter().enumerate() {
        let partner_is_far =
            column.partner(columns).into_iter().flat_map(parts_of).any(ColumnChunk::is_far);
        let data_type = column.data_type(&parts_of(place).collect::<Vec<_>>(), partner_is_far);
        let Some(data_type) = data_type else { continue };
        if let Some(end) = parts_of(place).find_map(|part| column.end_made_null(part, &data_type)) {
            warn_of_null_end(&column.name, &end, &column.settings.options);
        }
        fields.push((place, Field::new(&column.name, data_type, column.is_nullable())));
    }
    let schema =
        Arc::new(Schema::new(fields.iter().map(|(_, field)| field.clone()).collect::<Vec<_>>()));
    let batch = |mut chunk: ColumnChunks| {
        let arrays = fields.iter().map(|(place, field)| {
            let found = chunk.parts.iter().position(|(of, _)| of == place);
            columns[*place].array(
                found.map(|at| chunk.parts.swap_remove(at).1),
                chunk.rows,
                field.data_type(),
            )
        });
        Ok(RecordBatch::try_new(Arc::clone(&schema), arrays.collect::<Result<_>>()?)?)
    };
    let files =
        contents.into_iter().map(|chunks| chunks.into_par_iter().map(batch).collect::<Result<_>>());
    Ok(TextTable { files: files.collect::<Result<_>>()?, schema })
}

/// Types a column that has one value for each file, as a folder's name gives it.
pub(super) fn type_values(
    name: &str,
    values: &[Option<String>],
    settings: &Arc<TextSettings>,
) -> Result<ArrayRef> {
    let cells: Vec<_> = values
        .iter()
        .map(|value| Cell { text: value.as_deref().unwrap_or(""), quoting: Quoting::None })
        .collect();
    let mut column = [Column::new(name, settings)];
    loop {
        let part = (0, column[0].read(&cells, &|_| "a folder's name".to_owned())?);
        if type_inference::agree(&mut column, [&part].into_iter(), settings)? {
            let data_type =
                column[0].data_type(&[&part.1], false).unwrap_or(arrow::datatypes::DataType::Utf8);
            return column[0].array(Some(part.1), values.len(), &data_type);
        }
    }
}

/// A file, and what earlier passes found out about it.
struct TextFile<'a> {
    file: &'a SourceFile,
    encoding: Option<&'static encoding_rs::Encoding>,
    json: Option<Schema>,
}

impl TextFile<'_> {
    async fn read(
        &mut self,
        columns: &mut TextColumns<'_>,
        memory: &MemoryReservation,
    ) -> Result<Vec<ColumnChunks>> {
        loop {
            let held = memory.size();
            match self.read_once(columns, memory).await {
                Ok(parts) => return Ok(parts),
                Err(ReadError::NotUtf8) => self.encoding = Some(encoding::detect(self.file).await?),
                Err(ReadError::Other(error @ DataFusionError::ResourcesExhausted(_))) => {
                    return Err(error);
                }
                Err(ReadError::Other(error)) => {
                    return Err(exec_datafusion_err!("in {}: {}", self.file.name, error.message()));
                }
            }
            memory.resize(held);
        }
    }

    async fn read_once(
        &mut self,
        columns: &mut TextColumns<'_>,
        memory: &MemoryReservation,
    ) -> Result<Vec<ColumnChunks>, ReadError> {
        let (settings, known) = (Arc::clone(columns.settings), columns.all.len());
        let keep = |parts: &ColumnChunks| {
            reserve(memory, parts.parts.iter().map(|(_, part)| part.bytes()).sum())
        };
        let mut chunks = TextChunks::open(self.file, self.encoding);
        let parts = if self.file.format == Format::Json {
            let has_tombstones = settings.options.is_debezium;
            let boundary = |text: &str| json::last_boundary(text, has_tombstones);
            let schema_of = move |chunk| json::schema_of(chunk, has_tombstones);
            let schema = match self.json.take() {
                Some(schema) => schema,
                None => {
                    let again = TextChunks::open(self.file, self.encoding);
                    json::merge(in_parallel(again, boundary, schema_of, |_| Ok(())).await?)?
                }
            };
            let reader = json::JsonReader::new(self.json.insert(schema), columns);
            in_parallel(chunks, boundary, move |chunk| reader.read(&chunk), keep).await
        } else {
            let Some(reader) = csv::CsvReader::sniff(&mut chunks, columns, &settings).await? else {
                return Ok(Vec::new());
            };
            let dialect = reader.dialect;
            in_parallel(
                chunks,
                move |text| dialect.last_boundary(text),
                move |chunk| reader.read(&chunk),
                keep,
            )
            .await
        };
        if parts.is_err() {
            // The header may read differently in another encoding.
            columns.all.truncate(known);
        }
        parts
    }
}

/// Cuts a file at `boundary`, and gives its chunks to `work` on all cores.
async fn in_parallel<T: Send + 'static>(
    mut chunks: TextChunks,
    boundary: impl Fn(&str) -> usize,
    work: impl Fn(TextChunk) -> Result<T> + Send + Sync + 'static,
    keep: impl Fn(&T) -> Result<()>,
) -> Result<Vec<T>, ReadError> {
    let ahead = 2 * rayon::current_num_threads();
    let (work, mut running, mut done) = (Arc::new(work), FuturesOrdered::new(), Vec::new());
    loop {
        while running.len() < ahead
            && let Some(chunk) = chunks.next(&boundary).await?
        {
            let work = Arc::clone(&work);
            running.push_back(blocking(move || work(chunk)));
        }
        let Some(outcome) = running.next().await.transpose()? else { return Ok(done) };
        keep(&outcome)?;
        done.push(outcome);
    }
}
