//! Finds a CSV file's separator and header, and reads its chunks.

use std::sync::Arc;

use datafusion::common::{Result, exec_datafusion_err, exec_err};

use super::cell::{Cell, Quoting};
use super::chunks::{ReadError, TextChunk, TextChunks};
use super::column::Column;
use super::dialect::{Dialect, UnclosedQuote};
use super::parse_cells::read_columns;
use super::settings::TextSettings;
use super::text_columns::{ColumnChunks, TextColumns};
use crate::load::names::loosely_equal;

const SEPARATORS: [u8; 4] = *b",\t;|";
/// How many records may come before the header.
const HEAD_RECORDS: usize = 100;

pub(super) struct CsvReader {
    pub dialect: Dialect,
    places: Vec<usize>,
    columns: Vec<Column>,
    /// How many cells a row must have.
    required: usize,
    settings: Arc<TextSettings>,
}

/// One of a file's first records.
struct Record<'a> {
    start: usize,
    end: usize,
    cells: Vec<Cell<'a>>,
}

fn is_blank(cells: &[Cell]) -> bool {
    cells.iter().all(|cell| cell.text.is_empty())
}

/// The rule under the header and the row count at the end, which database consoles print.
fn is_decoration(cells: &[Cell]) -> bool {
    let is_rule = |cell: &Cell| !cell.text.is_empty() && cell.text.bytes().all(|byte| byte == b'-');
    let is_count = |text: &str| {
        let words = text
            .strip_prefix('(')
            .and_then(|text| text.strip_suffix(')'))
            .unwrap_or(text.trim_end_matches('.'));
        words
            .split_once(' ')
            .is_some_and(|(count, rest)| count.parse::<u64>().is_ok() && rest.starts_with("row"))
    };
    match cells {
        [only] => is_count(only.text) || only.text.starts_with("Completion time: "),
        _ => cells.iter().all(is_rule) && cells.iter().any(|cell| cell.text.len() > 1),
    }
}

fn first_records(text: &str, from: usize, dialect: Dialect) -> Vec<Record<'_>> {
    let (mut records, mut at) = (Vec::new(), from);
    while at < text.len() && records.len() < HEAD_RECORDS {
        let (start, mut cells) = (at, Vec::new());
        if dialect.read_record(text, &mut at, &mut cells).is_err() {
            break;
        }
        records.extend((!is_blank(&cells)).then_some(Record { start, end: at, cells }));
    }
    records
}

/// The header, or the first row if there is none, and how sure that is: by how many of the columns
/// that the options name it has, by being as wide as the column list, and by how many records are as wide.
fn first_row<'a, 'b>(
    records: &'b [Record<'a>],
    settings: &TextSettings,
) -> Option<(&'b Record<'a>, [usize; 4])> {
    let declared = settings.declared_names();
    let named = |record: &Record| {
        let has = |name: &str| record.cells.iter().any(|cell| loosely_equal(cell.text, name));
        // A column list may rename the header, and then a match is only a value of some row.
        let could_be_header = settings.has_header && declared.iter().all(|name| has(name));
        settings.options.column_names().filter(|name| could_be_header && has(name)).count()
    };
    let alike = |record: &Record| match record.cells.len() {
        1 => 0,
        width => records.iter().filter(|other| other.cells.len() == width).count(),
    };
    let with_sureness = |record: &'b Record<'a>| {
        let width = record.cells.len();
        (record, [named(record), usize::from(width == declared.len()), alike(record), width])
    };
    if !settings.has_header {
        return records.first().map(with_sureness);
    }
    let best =
        records.iter().rev().max_by_key(|record| named(record)).filter(|record| named(record) > 0);
    let best = best.or_else(|| {
        // A title has one cell. Passing over anything wider could lose a row.
        let has_title = records.iter().any(|record| alike(record) > 0);
        records.iter().find(|record| {
            !has_title || record.cells.iter().filter(|cell| !cell.text.is_empty()).count() > 1
        })
    });
    best.or(records.first()).map(with_sureness)
}

/// Whether a record has values of the column list's types, as a header does not. A time in a
/// period's column is enough, so that a bad value beside it is reported rather than dropped.
fn is_data(record: &Record, settings: &Arc<TextSettings>) -> bool {
    let names = settings.declared_names();
    let is_as_wide = match record.cells.get(names.len()..) {
        Some(extra) => is_blank(extra),
        None => settings.csv.truncated_rows == Some(true) && record.cells.len() > 1,
    };
    let (mut all_fit, mut has_time, mut has_name) = (None, false, false);
    for (name, &cell) in names.iter().zip(&record.cells) {
        let column = Column::new(name, settings);
        if let Some(fits) = column.fits_declared_type(cell) {
            *all_fit.get_or_insert(true) &= fits;
            has_time |= fits && column.role.is_some();
        }
        // As in `name,2023,2024`.
        has_name |= loosely_equal(cell.text, name);
    }
    is_as_wide && (has_time || all_fit == Some(true)) && !has_name
}

impl CsvReader {
    /// Reads up to the first row of data. `None` if the file has no records.
    pub async fn sniff(
        chunks: &mut TextChunks,
        columns: &mut TextColumns<'_>,
        settings: &Arc<TextSettings>,
    ) -> Result<Option<Self>, ReadError> {
        let head = chunks.head().await?;
        let first_line = head.lines().next().unwrap_or("").split('\r').next().unwrap_or("");
        let announced = match first_line.trim_matches('"').as_bytes() {
            [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', separator] => Some(*separator),
            _ => None,
        };
        let from = if announced.is_some() { first_line.len() } else { 0 };
        let csv = &settings.csv;
        let dialect = |delimiter| Dialect {
            delimiter,
            quote: csv.quote,
            escape: csv.escape,
            comment: csv.comment,
            terminator: csv.terminator.unwrap_or(b'\n'),
        };
        if ![csv.delimiter, csv.quote]
            .into_iter()
            .chain(csv.escape)
            .chain(csv.comment)
            .chain(csv.terminator)
            .all(|byte| byte.is_ascii())
        {
            return Err(exec_datafusion_err!(
                "the separator, quote, escape, comment and terminator must be ASCII characters"
            )
            .into());
        }
        let candidates = settings
            .delimiter
            .or(announced)
            .map_or(SEPARATORS.to_vec(), |delimiter| vec![delimiter]);
        let sureness = |&delimiter: &u8| {
            first_row(&first_records(head, from, dialect(delimiter)), settings)
                .map(|(_, sureness)| sureness)
        };
        let dialect = dialect(candidates.into_iter().rev().max_by_key(sureness).unwrap_or(b','));

        let records = first_records(head, from, dialect);
        let Some((first, [named, ..])) = first_row(&records, settings) else {
            return match head[from..].contains(char::from(dialect.quote)) {
                true => Err(exec_datafusion_err!("a quote in the header never closes").into()),
                false => Ok(None),
            };
        };
        // A row with a single value may have been passed over as a title.
        let mut up_to_first = records.iter().take_while(|record| record.start <= first.start);
        let may_lack_header = named == 0 && csv.has_header.is_none();
        let first_data = up_to_first.find(|record| may_lack_header && is_data(record, settings));
        let first = first_data.unwrap_or(first);
        let header =
            (settings.has_header && first_data.is_none()).then_some(first.cells.as_slice());
        let written: Vec<String> = header
            .unwrap_or_default()
            .iter()
            .map(|cell| cell.unescaped().trim().to_owned())
            .collect();
        let names = column_names(&written, first.cells.len(), settings)?;
        let is_unnamed = |at: usize| {
            settings.declared_names().is_empty() && written.get(at).is_some_and(String::is_empty)
        };
        let quotes_text =
            header.is_some_and(|cells| cells.iter().all(|cell| cell.quoting != Quoting::None));
        let data_start = if header.is_some() { first.end } else { first.start };

        let places = columns.places(&names);
        let columns = places.iter().enumerate().map(|(at, &place)| {
            let column = &mut columns.all[place];
            column.is_unnamed = is_unnamed(at);
            column.in_semicolon_file |= dialect.delimiter == b';';
            Column { quotes_text, ..column.clone() }
        });
        let columns = columns.collect();
        let required = if csv.truncated_rows == Some(true) {
            0
        } else {
            (0..names.len()).rfind(|&at| !is_unnamed(at)).map_or(0, |last| last + 1)
        };
        chunks.take(data_start);
        Ok(Some(Self { dialect, places, columns, required, settings: Arc::clone(settings) }))
    }

    pub fn read(&self, chunk: &TextChunk) -> Result<ColumnChunks> {
        let (text, width) = (chunk.text.as_str(), self.columns.len());
        let mut cells: Vec<Vec<Cell>> =
            (0..width).map(|_| Vec::with_capacity(text.len() / width / 6)).collect();
        let (mut record, mut starts, mut skipped, mut at) = (Vec::new(), Vec::new(), 0, 0);
        while at < text.len() {
            let start = at;
            if let Err(UnclosedQuote(open)) = self.dialect.read_record(text, &mut at, &mut record) {
                return exec_err!(
                    "a quote on {} never closes: close it, or give another as 'format.quote'",
                    chunk.line_at(open)
                );
            }
            if is_blank(&record) || is_decoration(&record) {
                continue;
            }
            if record.len() < self.required || !is_blank(record.get(width..).unwrap_or_default()) {
                if self.settings.options.skip_invalid {
                    skipped += 1;
                    continue;
                }
                let fix = if record.len() < width {
                    "mend it, or set 'format.truncated_rows'"
                } else {
                    "quote any value with a separator in it"
                };
                let (line, separator) = (chunk.line_at(start), char::from(self.dialect.delimiter));
                return exec_err!(
                    "{line} has {} values separated by {separator:?}, but there are {width} columns: {fix}, or set 'bitemporal.on_invalid' to 'skip'",
                    record.len()
                );
            }
            record.resize(width, Cell::bare(""));
            cells.iter_mut().zip(&record).for_each(|(column, cell)| column.push(*cell));
            starts.push(start);
        }
        let (parts, kept) =
            read_columns(&self.columns, cells, starts.len(), &|row| chunk.line_at(starts[row]))?;
        let rows = kept.map_or(starts.len(), |kept| kept.true_count());
        Ok(ColumnChunks {
            rows,
            skipped: skipped + starts.len() - rows,
            parts: self.places.iter().copied().zip(parts).collect(),
        })
    }
}

/// A column list names the columns by place, as in DataFusion, unless the header has the same names
/// in another order.
fn column_names(header: &[String], width: usize, settings: &TextSettings) -> Result<Vec<String>> {
    let declared = settings.declared_names();
    if declared.is_empty() {
        let name = |at: usize| {
            header
                .get(at)
                .filter(|name| !name.is_empty())
                .cloned()
                .unwrap_or_else(|| format!("column_{}", at + 1))
        };
        return Ok((0..width).map(name).collect());
    }
    let header =
        &header[..header.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1)];
    if !header.is_empty() && header.len() != declared.len() {
        return exec_err!(
            "the header has {} columns, but the column list has {}: list them all",
            header.len(),
            declared.len()
        );
    }
    let is_reordered = declared
        .iter()
        .all(|name| header.iter().filter(|written| loosely_equal(written, name)).count() == 1);
    Ok(if is_reordered { header.to_vec() } else { declared })
}
