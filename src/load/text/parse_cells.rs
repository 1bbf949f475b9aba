//! Turns one chunk's cells into values, of the first type that fits them.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, Float64Array, Int64Array, NullBufferBuilder, StringArray, StringBuilder,
};
use arrow::datatypes::DataType;
use chrono::Datelike;
use datafusion::common::{Result, exec_err};
use datafusion_bitemporal_table::{DateOrder, Moment};

use super::cell::Cell;
use super::cell_type::{CellType, Example};
use super::column::{Column, is_calendar};
use super::column_chunk::{ChunkValues, ColumnChunk};
use super::number::{Mark, Number, NumberStyle, RivalHint, loses_its_spelling};
use super::times::ParsedTimes;

/// What the cells show for or against the rival cell type.
#[derive(Default)]
struct CellTypeEvidence {
    is_proved: bool,
    doubt: Option<usize>,
}

impl CellTypeEvidence {
    #[inline]
    fn add(&mut self, row: usize, hint: RivalHint) {
        self.is_proved |= hint == RivalHint::Proof;
        if hint == RivalHint::Doubt {
            self.doubt.get_or_insert(row);
        }
    }
}

type Locate<'a> = &'a dyn Fn(usize) -> String;

/// Reads every column of a chunk. If rows with unreadable periods are to be skipped, the mask has those that were kept.
pub(super) fn read_columns(
    columns: &[Column],
    mut cells: Vec<Vec<Cell>>,
    rows: usize,
    locate: Locate,
) -> Result<(Vec<ColumnChunk>, Option<BooleanArray>)> {
    let read = |cells: &[Vec<Cell>], locate: Locate| {
        columns
            .iter()
            .zip(cells)
            .map(|(column, cells)| column.read(cells, locate))
            .collect::<Result<Vec<_>>>()
    };
    let first_try = read(&cells, locate);
    if first_try.is_ok() || !columns.iter().any(|column| column.settings.options.skip_invalid) {
        return Ok((first_try?, None));
    }
    let periods = columns.iter().zip(&cells).filter(|(column, _)| column.role.is_some());
    let fitting: Vec<_> = periods.map(|(column, cells)| column.best_fit(cells)).collect();
    let is_readable = |row: &usize| fitting.iter().all(|fits| fits[*row]);
    let kept: Vec<usize> = (0..rows).filter(is_readable).collect();
    cells.iter_mut().for_each(|cells| *cells = kept.iter().map(|&row| cells[row]).collect());
    let mask = (0..rows).map(|row| Some(kept.binary_search(&row).is_ok())).collect();
    Ok((read(&cells, &|row| locate(kept[row]))?, Some(mask)))
}

impl Column {
    fn fits(&self, cell_type: CellType, cell: Cell) -> bool {
        self.read_as(cell_type, &[cell], &mut CellTypeEvidence::default()).is_ok()
    }

    /// Whether `cell` is a number or time of the declared type. `None` for a NULL, or another type.
    pub fn fits_declared_type(&self, cell: Cell) -> Option<bool> {
        self.declared_type().filter(|it| it.is_numeric() || is_calendar(it))?;
        self.value(&cell).map(|_| self.cell_types().any(|cell_type| self.fits(cell_type, cell)))
    }

    /// Which cells fit the cell type that most of them do.
    fn best_fit(&self, cells: &[Cell]) -> Vec<bool> {
        let each =
            self.cell_types().map(|it| cells.iter().map(|&cell| self.fits(it, cell)).collect());
        let count = |fits: &Vec<bool>| fits.iter().filter(|&&fits| fits).count();
        each.max_by_key(count).unwrap_or_else(|| vec![false; cells.len()])
    }

    pub fn read(&self, cells: &[Cell], locate: Locate) -> Result<ColumnChunk> {
        let example = |row: usize| Example {
            place: locate(row),
            text: cells[row].text.chars().take(60).collect(),
        };
        let first_value = cells.iter().find_map(|cell| self.value(cell));
        let open_word = self.open_word(cells);
        let is_text = self.cell_types().next() == Some(CellType::Text);
        if first_value.is_none() && !is_text {
            let has_spelled_null = cells.iter().any(|cell| self.text(cell).is_some());
            return Ok(ColumnChunk {
                has_spelled_null,
                open_word,
                ..ColumnChunk::new(ChunkValues::Missing, None)
            });
        }
        let mut failures: Vec<(usize, CellType)> = Vec::new();
        for cell_type in self.cell_types() {
            let mut evidence = CellTypeEvidence::default();
            match self.read_as(cell_type, cells, &mut evidence) {
                Ok(values) => {
                    let stray = (cell_type == CellType::Text).then(|| self.stray(cells)).flatten();
                    return Ok(ColumnChunk {
                        is_proved: evidence.is_proved,
                        doubt: evidence.doubt.map(example),
                        stray: stray.map(example),
                        first_value: first_value.map(str::to_owned),
                        open_word,
                        ..ColumnChunk::new(values, Some(cell_type))
                    });
                }
                Err(row) => failures.push((row, cell_type)),
            }
        }
        let (row, cell_type) = failures.into_iter().max().unwrap_or((0, CellType::Text));
        let (Example { place, text }, name) = (example(row), &self.name);
        let wanted = match (self.declared_type(), cell_type) {
            (Some(declared), _) => format!("a value of type {declared}"),
            (None, _)
                if row == 0 && self.first_cell_type >= CellType::Time(DateOrder::DayFirst) =>
            {
                "a date or timestamp of the kind that the column needs".to_owned()
            }
            (None, _) if row == 0 => "an integer, date or timestamp".to_owned(),
            (None, CellType::Number(_)) => "an integer like the others".to_owned(),
            (None, _) => "a date or timestamp like the others".to_owned(),
        };
        let skip = if self.role.is_some() {
            let example = if text.contains('Q') { "%YQ%q" } else { "%d/%m/%y" };
            &format!(
                ", give its pattern, such as '{example}', as 'bitemporal.date_format', or set 'bitemporal.on_invalid' to 'skip'"
            )
        } else {
            ", or declare another type"
        };
        exec_err!(
            "{place} has '{text}' in column \"{name}\", which is not {wanted}: correct it{skip}"
        )
    }

    /// The first cell that is neither a number nor a date, if most of a sample are.
    fn stray(&self, cells: &[Cell]) -> Option<usize> {
        const SAMPLE: usize = 50;
        let typed = [
            CellType::Number(Mark::Point),
            CellType::Number(Mark::Comma),
            CellType::Time(DateOrder::DayFirst),
            CellType::Time(DateOrder::MonthFirst),
        ];
        let fits = |cell: &Cell| typed.iter().any(|&cell_type| self.fits(cell_type, *cell));
        let sample: Vec<_> =
            cells.iter().filter(|cell| self.value(cell).is_some()).take(SAMPLE).collect();
        let is_code =
            |cell: &&Cell| matches!(cell.text.as_bytes(), [b'0', b'0'..=b'9', ..]) && !fits(cell);
        let is_free = self.declared.is_none() && self.json.is_none() && !sample.iter().any(is_code);
        let is_mostly_typed =
            is_free && 2 * sample.iter().filter(|cell| fits(cell)).count() > sample.len();
        is_mostly_typed.then(|| cells.iter().position(|cell| !fits(cell))).flatten()
    }

    /// The values, or the first row that does not fit.
    fn read_as(
        &self,
        cell_type: CellType,
        cells: &[Cell],
        evidence: &mut CellTypeEvidence,
    ) -> Result<ChunkValues, usize> {
        let values = cells.iter().map(|cell| self.value(cell)).enumerate();
        let array: ArrayRef = match cell_type {
            CellType::Boolean => {
                let truth = |text: &str| {
                    [false, true].into_iter().find(|&truth| {
                        text.eq_ignore_ascii_case(if truth { "true" } else { "false" })
                    })
                };
                let values =
                    values.map(|(row, text)| text.map(|text| truth(text).ok_or(row)).transpose());
                Arc::new(values.collect::<Result<BooleanArray, _>>()?)
            }
            CellType::Number(mark) => self.numbers(mark, values, evidence)?,
            CellType::Time(order) => {
                let moments = values.map(|(row, text)| {
                    text.map(|text| self.moment(text, order, row, evidence).ok_or(row)).transpose()
                });
                return Ok(ChunkValues::ParsedTimes(ParsedTimes::new(
                    moments.collect::<Result<_, _>>()?,
                    self.is_end(),
                )));
            }
            CellType::Text => {
                let mut texts = StringBuilder::with_capacity(
                    cells.len(),
                    cells.iter().map(|cell| cell.text.len()).sum(),
                );
                cells.iter().for_each(|cell| texts.append_option(self.text(cell)));
                Arc::new(texts.finish())
            }
        };
        Ok(ChunkValues::Array(array))
    }

    fn moment(
        &self,
        text: &str,
        order: DateOrder,
        row: usize,
        evidence: &mut CellTypeEvidence,
    ) -> Option<Moment> {
        if let Some(format) = &self.settings.date_format {
            let moment = match (&self.role, &self.declared) {
                (Some(role), _) if role.is_inclusive_end => format.read_last(text),
                // A code such as 01234 would be a date too.
                (None, None) if format.is_count() => None,
                _ => format.read(text),
            };
            return moment.or_else(|| Moment::read(text, None));
        }
        let moment = Moment::read(text, Some(order))?;
        if moment.needs_order && moment.local.day() != moment.local.month() {
            evidence.add(
                row,
                if moment.local.day() > 12 { RivalHint::Proof } else { RivalHint::Doubt },
            );
        }
        Some(moment)
    }

    fn numbers<'a>(
        &self,
        mark: Mark,
        values: impl ExactSizeIterator<Item = (usize, Option<&'a str>)>,
        evidence: &mut CellTypeEvidence,
    ) -> Result<ArrayRef, usize> {
        let is_given = self.decimal_mark().is_some();
        let style = NumberStyle {
            mark,
            is_certain: self.role.is_some() || self.declared.is_some(),
            groups_with_points: self.in_semicolon_file || is_given,
        };
        let mut note = |row: usize, hint: RivalHint| {
            evidence.add(row, if is_given { RivalHint::None } else { hint })
        };
        let mut plain = String::new();
        if self
            .declared_type()
            .is_some_and(|declared| declared.is_decimal() || *declared == DataType::UInt64)
        {
            // These may have more digits than a float or a signed integer, so Arrow reads them.
            let mut spell = |row: usize, text: &str| {
                style
                    .spell_plainly(text, &mut plain)
                    .map(|hint| note(row, hint))
                    .map(|()| plain.clone())
                    .ok_or(row)
            };
            return Ok(Arc::new(
                values
                    .map(|(row, text)| text.map(|text| spell(row, text)).transpose())
                    .collect::<Result<StringArray, _>>()?,
            ));
        }

        let must_be_whole = self.declared_type().map_or(self.role.is_some(), DataType::is_integer);
        let is_code = self.is_key && !style.is_certain && self.json.is_none();
        let mut nulls = NullBufferBuilder::new(values.len());
        let (mut wholes, mut floats) = (Vec::with_capacity(values.len()), None::<Vec<f64>>);
        for (row, text) in values {
            nulls.append(text.is_some());
            let (number, hint) = text
                .map_or(Some((Number::Whole(0), RivalHint::None)), |text| {
                    style.read(text, &mut plain)
                })
                .ok_or(row)?;
            note(row, hint);
            if is_code && text.is_some_and(loses_its_spelling) {
                return Err(row);
            }
            match (number, &mut floats) {
                (Number::Whole(whole), None) => wholes.push(whole),
                (Number::Whole(whole), Some(floats)) => floats.push(whole as f64),
                // pandas writes integers as floats once one is missing.
                (Number::Float(float), _) if must_be_whole => {
                    wholes.push(
                        Some(float as i64)
                            .filter(|&whole| {
                                whole as f64 == float && whole.unsigned_abs() <= 1 << 53
                            })
                            .ok_or(row)?,
                    );
                }
                (Number::Float(float), floats) => floats
                    .get_or_insert_with(|| wholes.iter().map(|&whole| whole as f64).collect())
                    .push(float),
            }
        }
        Ok(match floats {
            Some(floats) => Arc::new(Float64Array::new(floats.into(), nulls.finish())),
            None => Arc::new(Int64Array::new(wholes.into(), nulls.finish())),
        })
    }
}
