//! Settles on one way to read each column, from what every chunk found.

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{Float64Type, Int64Type};
use datafusion::common::{Result, exec_err};
use datafusion_bitemporal_table::DateOrder;

use super::TextSettings;
use super::cell_type::{CellType, Example};
use super::column::Column;
use super::column_chunk::{ChunkValues, ColumnChunk};
use super::number::Mark;

/// Whether every chunk was read as its column's final cell type. If not, each column's
/// `first_cell_type` is moved on, and the files must be read again.
pub(super) fn agree<'a>(
    columns: &mut [Column],
    parts: impl Iterator<Item = &'a (usize, ColumnChunk)>,
    settings: &TextSettings,
) -> Result<bool> {
    let mut by_column: Vec<Vec<&ColumnChunk>> = vec![Vec::new(); columns.len()];
    parts.for_each(|(place, part)| by_column[*place].push(part));
    let found: Vec<Option<CellType>> = by_column
        .iter()
        .map(|parts| parts.iter().filter_map(|part| part.cell_type).max())
        .collect();
    let is_proved = |place: usize| {
        by_column[place].iter().any(|part| part.is_proved && part.cell_type == found[place])
    };
    let is_proved_anywhere = |cell_type: CellType| {
        (0..found.len()).any(|place| found[place] == Some(cell_type) && is_proved(place))
    };

    let (mut wanted, mut doubts) = (found.clone(), Vec::new());
    for (place, (column, parts)) in columns.iter().zip(&by_column).enumerate() {
        let doubt = parts
            .iter()
            .filter_map(|part| part.doubt.as_ref())
            .min_by_key(|doubt| !doubt.text.contains(','));
        match found[place] {
            // A column of nothing but "NA" may be Namibia.
            None if column.role.is_none() && parts.iter().any(|part| part.has_spelled_null) => {
                wanted[place] = Some(CellType::Text)
            }
            Some(CellType::Number(_)) if holds_dates(place, columns, &found, parts, settings) => {
                wanted[place] = Some(CellType::Time(DateOrder::DayFirst));
            }
            Some(cell_type) if !is_proved(place) => {
                match (doubt, is_proved_anywhere(cell_type), is_proved_anywhere(cell_type.rival()))
                {
                    (None, ..) | (_, true, false) => {}
                    // A comma in a file that commas separate may be a list's, and proves too little.
                    (Some(doubt), false, true) if is_plain_decimal(column, cell_type, doubt) => {
                        doubts.push((column, cell_type, doubt))
                    }
                    (Some(doubt), ..) if is_plain_decimal(column, cell_type, doubt) => {}
                    (_, false, true) if cell_type < cell_type.rival() => {
                        wanted[place] = Some(cell_type.rival())
                    }
                    (Some(doubt), ..) => doubts.push((column, cell_type, doubt)),
                }
            }
            _ => {}
        }
    }

    let is_settled = |(parts, wanted): (&Vec<&ColumnChunk>, &Option<CellType>)| {
        parts.iter().all(|part| {
            part.cell_type == *wanted
                || (part.cell_type.is_none()
                    && !(part.has_spelled_null && *wanted == Some(CellType::Text)))
        })
    };
    if by_column.iter().zip(&wanted).all(is_settled) {
        doubts
            .into_iter()
            .try_for_each(|(column, cell_type, doubt)| refuse_to_guess(column, cell_type, doubt))?;
        for (column, parts) in columns.iter().zip(&by_column) {
            warn_of_stray_text(column, parts);
            warn_of_rounded_keys(column, parts);
        }
        return Ok(true);
    }
    // Reading again helps only if some column starts further on.
    let is_stuck = columns
        .iter()
        .zip(&wanted)
        .all(|(column, wanted)| wanted.is_none_or(|wanted| wanted <= column.first_cell_type));
    if is_stuck {
        let unsettled =
            by_column.iter().zip(&wanted).position(|column| !is_settled(column)).unwrap_or(0);
        return exec_err!(
            "the files give the column \"{}\" types that do not go together: give it one shape",
            columns[unsettled].name
        );
    }
    for (column, wanted) in columns.iter_mut().zip(wanted) {
        column.first_cell_type = column.first_cell_type.max(wanted.unwrap_or(CellType::Boolean));
    }
    Ok(false)
}

/// Whether a period's column of numbers, such as 20240131, is one of dates.
fn holds_dates(
    place: usize,
    columns: &[Column],
    found: &[Option<CellType>],
    parts: &[&ColumnChunk],
    settings: &TextSettings,
) -> bool {
    let Some(role) = columns[place].role.as_ref().filter(|_| columns[place].declared.is_none())
    else {
        return false;
    };
    let partner = columns[place].partner(columns);
    let first = parts.iter().find_map(|part| part.first_value.as_deref());
    role.has_calendar_length
        || partner.is_some_and(|partner| matches!(found[partner], Some(CellType::Time(_))))
        || settings
            .date_format
            .as_ref()
            .zip(first)
            .is_some_and(|(format, first)| format.is_count() || format.read(first).is_some())
}

/// Whether `doubt` is such as `1.234`, outside the files separated by semicolons that group thousands so.
fn is_plain_decimal(column: &Column, cell_type: CellType, doubt: &Example) -> bool {
    cell_type == CellType::Number(Mark::Point)
        && !doubt.text.contains(',')
        && !column.in_semicolon_file
}

fn refuse_to_guess(
    column: &Column,
    cell_type: CellType,
    Example { place, text }: &Example,
) -> Result<()> {
    let name = &column.name;
    match cell_type {
        CellType::Time(_) => exec_err!(
            "the dates in column \"{name}\", such as '{text}' at {place}, could have the day or the month first: \
             set 'bitemporal.date_format', to '%d/%m/%Y' or '%m/%d/%Y' for example"
        ),

        _ => exec_err!(
            "the numbers in column \"{name}\", such as '{text}' at {place}, could have decimals or thousands: \
             set 'bitemporal.decimal_mark' to '.' or ','"
        ),
    }
}

fn warn_of_stray_text(column: &Column, parts: &[&ColumnChunk]) {
    if let Some(Example { place, text }) = parts.iter().find_map(|part| part.stray.as_ref()) {
        log::warn!(
            "column \"{}\" is read as text, because {place} has '{text}' among its numbers or dates",
            column.name
        );
    }
}

/// One fraction among a key's integers makes floats of them all, and large ones may become equal.
fn warn_of_rounded_keys(column: &Column, parts: &[&ColumnChunk]) {
    const EXACT_BELOW: u64 = 1 << f64::MANTISSA_DIGITS;
    let mut arrays = parts.iter().filter_map(|part| match &part.values {
        ChunkValues::Array(values) if column.is_key && column.declared.is_none() => Some(values),
        _ => None,
    });
    let is_large = |values: &ArrayRef| match values.as_primitive_opt::<Float64Type>() {
        Some(floats) => floats.iter().flatten().any(|it| it.abs() >= EXACT_BELOW as f64),
        None => values.as_primitive_opt::<Int64Type>().is_some_and(|wholes| {
            wholes.iter().flatten().any(|it| it.unsigned_abs() >= EXACT_BELOW)
        }),
    };
    if arrays.clone().any(|it| it.data_type().is_floating()) && arrays.any(is_large) {
        log::warn!(
            "the key \"{}\" is read as floats, which round its largest numbers, so different keys may have become \
             one: give it the type DECIMAL or VARCHAR in a column list",
            column.name
        );
    }
}
