//! Turns one chunk's cells of one column into values.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, BooleanArray, Float64Array, Int64Array, NullBufferBuilder, StringArray,
    StringBuilder, new_null_array,
};
use datafusion_bitemporal_table::{DateOrder, Moment};

use arrow::datatypes::{DataType, Field};
use chrono::Datelike;
use datafusion::common::format::DEFAULT_CAST_OPTIONS;
use datafusion::common::nested_struct::cast_column;
use datafusion::common::{Result, exec_datafusion_err, exec_err};

use super::TextSettings;
use super::cell_type::{CellType, Example};
use super::number::{Mark, Number, NumberStyle, RivalHint, loses_its_spelling};
use super::times::ParsedTimes;
use crate::load::names::loosely_equal;
use crate::load::options::PeriodRole;

/// Words that mean NULL among numbers and dates, in any letter case.
const NULL_WORDS: [&str; 10] =
    ["null", "\\n", "na", "n/a", "#n/a", "<na>", "none", "nat", "nil", "(null)"];
/// Further words that mean NULL among a period's ends.
const NULL_ENDS: [&str; 2] = ["nan", "-"];
const OPEN_WORDS: [&str; 9] =
    ["infinity", "+infinity", "inf", "∞", "open", "current", "present", "ongoing", "forever"];

fn is_among(words: &[&str], text: &str) -> bool {
    words.iter().any(|word| text.eq_ignore_ascii_case(word))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Quoting {
    None,
    Plain,
    Escaped {
        quote: u8,
        escape: Option<u8>,
    },
    /// A JSON string, which is text even when it is empty.
    Json,
}

#[derive(Clone, Copy)]
pub(super) struct Cell<'a> {
    pub text: &'a str,
    pub quoting: Quoting,
}

#[inline]
fn trimmed(text: &str) -> &str {
    match text.as_bytes() {
        [b'!'..=b'~', .., b'!'..=b'~'] => text,
        _ => text.trim(),
    }
}

impl<'a> Cell<'a> {
    #[inline]
    pub fn bare(text: &'a str) -> Self {
        Self { text: trimmed(text), quoting: Quoting::None }
    }

    pub fn unescaped(self) -> Cow<'a, str> {
        let Quoting::Escaped { quote, escape } = self.quoting else { return self.text.into() };
        let escapes = [quote, escape.unwrap_or(quote)].map(char::from);
        let mut characters = self.text.chars();
        std::iter::from_fn(|| {
            characters.next().and_then(|next| {
                if escapes.contains(&next) { characters.next() } else { Some(next) }
            })
        })
        .collect()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum JsonKind {
    Strings,
    /// Numbers and Booleans.
    Literals,
}

#[derive(Clone)]
pub(super) struct Column {
    pub name: String,
    pub settings: Arc<TextSettings>,
    pub role: Option<PeriodRole>,
    pub is_key: bool,
    pub declared: Option<Field>,
    /// The first cell type to try. Earlier ones are known not to fit.
    pub first_cell_type: CellType,
    /// Whether the header has no name for it. If it has no values either, it is dropped.
    pub is_unnamed: bool,
    pub in_semicolon_file: bool,
    /// Whether the file quotes all its text, as R does, so that a bare NA is not text.
    pub quotes_text: bool,
    pub json: Option<JsonKind>,
}

enum Values {
    Missing,
    Array(ArrayRef),
    ParsedTimes(ParsedTimes),
}

/// One chunk of a column.
pub(super) struct ColumnChunk {
    values: Values,
    /// The type that the cells were read as, or `None` if every cell is NULL.
    pub cell_type: Option<CellType>,
    pub has_spelled_null: bool,
    pub is_proved: bool,
    pub doubt: Option<Example>,
    /// The cell that made text of what is mostly numbers or dates.
    pub stray: Option<Example>,
    pub first_value: Option<String>,
    open_word: Option<String>,
}

impl ColumnChunk {
    fn new(values: Values, cell_type: Option<CellType>) -> Self {
        Self {
            values,
            cell_type,
            has_spelled_null: false,
            is_proved: false,
            doubt: None,
            stray: None,
            first_value: None,
            open_word: None,
        }
    }

    pub fn nested(values: ArrayRef) -> Self {
        Self::new(Values::Array(values), Some(CellType::Text))
    }

    /// Whether it has a time that nanoseconds do not reach.
    pub fn is_far(&self) -> bool {
        matches!(&self.values, Values::ParsedTimes(times) if times.is_far())
    }

    /// Whether it has a time of day that a date would lose.
    pub fn has_time_of_day(&self) -> bool {
        matches!(&self.values, Values::ParsedTimes(times) if !times.are_midnights())
    }

    pub fn bytes(&self) -> usize {
        match &self.values {
            Values::Missing => 0,
            Values::Array(values) => values.get_buffer_memory_size(),
            Values::ParsedTimes(times) => times.bytes(),
        }
    }
}

/// What the cells show for or against the rival cell type.
#[derive(Default)]
struct CellTypeEvidence {
    is_proved: bool,
    doubt: Option<usize>,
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
    pub fn new(name: &str, settings: &Arc<TextSettings>) -> Self {
        Self {
            name: name.to_owned(),
            settings: Arc::clone(settings),
            role: settings.options.role_of(name),
            is_key: settings.options.key.iter().any(|key| loosely_equal(key, name)),
            declared: settings.declared(name).cloned(),
            first_cell_type: CellType::Boolean,
            is_unnamed: false,
            in_semicolon_file: false,
            quotes_text: false,
            json: None,
        }
    }

    /// Where the other column of its period is.
    pub fn partner(&self, columns: &[Self]) -> Option<usize> {
        let name = self.role.as_ref()?.partner.as_ref()?;
        columns.iter().position(|column| loosely_equal(&column.name, name))
    }

    pub fn is_nullable(&self) -> bool {
        // An open end is NULL until it is given the greatest time.
        self.declared.as_ref().is_none_or(Field::is_nullable)
            || self.is_end() && self.settings.options.has_greatest_ends()
    }

    fn is_end(&self) -> bool {
        self.role.as_ref().is_some_and(|role| role.is_end)
    }

    fn declared_type(&self) -> Option<&DataType> {
        self.declared.as_ref().map(Field::data_type)
    }

    fn decimal_mark(&self) -> Option<Mark> {
        if self.json.is_some() { Some(Mark::Point) } else { self.settings.decimal_mark }
    }

    fn cell_types(&self) -> impl Iterator<Item = CellType> {
        let allows = |cell_type: &CellType| match (cell_type, self.declared_type()) {
            (CellType::Number(mark), _)
                if self.decimal_mark().is_some_and(|given| given != *mark) =>
            {
                false
            }
            (CellType::Number(_), Some(declared)) => declared.is_numeric(),
            (CellType::Time(_), Some(declared)) => is_calendar(declared),
            (CellType::Text, Some(declared)) => !declared.is_numeric() && !is_calendar(declared),
            (CellType::Boolean, Some(_)) => false,
            (CellType::Boolean | CellType::Text, None) if self.role.is_some() => false,
            (CellType::Boolean | CellType::Number(_), None) => {
                self.role.is_some() || self.json != Some(JsonKind::Strings)
            }
            _ => true,
        };
        CellType::ALL
            .into_iter()
            .filter(|cell_type| *cell_type >= self.first_cell_type)
            .filter(allows)
    }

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

    /// The text of a cell of numbers or dates, unless it spells NULL.
    #[inline]
    fn value<'a>(&self, cell: &Cell<'a>) -> Option<&'a str> {
        let text = trimmed(cell.text);
        let is_null = match (&self.settings.null_pattern, text.as_bytes()) {
            (_, []) => true,
            (Some(pattern), _) if pattern.is_match(text) => true,
            (_, [b'1'..=b'9', ..]) => false,
            (_, [b'0', ..]) => self.is_end() && self.settings.options.open_word() == Some(text),
            (pattern, _) => {
                (pattern.is_none() && is_among(&NULL_WORDS, text))
                    || (self.is_end() && (is_among(&NULL_ENDS, text) || self.is_open_word(text)))
            }
        };
        (!is_null).then_some(text)
    }

    fn is_open_word(&self, text: &str) -> bool {
        is_among(&OPEN_WORDS, text) || is_among(self.settings.options.open_word().as_slice(), text)
    }

    /// The first word among `cells` that stands for an open end.
    fn open_word(&self, cells: &[Cell]) -> Option<String> {
        let nulls =
            cells.iter().take_while(|_| self.is_end()).filter(|it| self.value(it).is_none());
        nulls.map(|cell| trimmed(cell.text)).find(|text| self.is_open_word(text)).map(str::to_owned)
    }

    /// An open end that was written as a date or a word, and is NULL in a column of `data_type`.
    pub fn end_made_null(&self, part: &ColumnChunk, data_type: &DataType) -> Option<String> {
        part.open_word.clone().or_else(|| match &part.values {
            Values::ParsedTimes(times) if self.is_end() => {
                Some(times.end_made_null(data_type)?.to_string())
            }
            _ => None,
        })
    }

    fn text<'a>(&self, cell: &Cell<'a>) -> Option<Cow<'a, str>> {
        let is_string = |declared: &DataType| {
            matches!(declared, DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View)
        };
        let is_null = match (cell.quoting, &self.settings.null_pattern, self.declared_type()) {
            (_, _, Some(declared)) if !is_string(declared) => self.value(cell).is_none(),
            (Quoting::Json, ..) => false,
            _ if cell.text.is_empty() => true,
            (_, Some(pattern), _) => pattern.is_match(cell.text),
            (Quoting::None, _, None) => {
                matches!(cell.text, "NULL" | "\\N") || (self.quotes_text && cell.text == "NA")
            }
            _ => false,
        };
        (!is_null).then(|| cell.unescaped())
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
                ..ColumnChunk::new(Values::Missing, None)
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
    ) -> Result<Values, usize> {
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
                return Ok(Values::ParsedTimes(ParsedTimes::new(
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
        Ok(Values::Array(array))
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

    /// The type that holds every part, or `None` if the column is to be dropped.
    pub fn data_type(&self, parts: &[&ColumnChunk], partner_is_far: bool) -> Option<DataType> {
        let zone = self.settings.zone.as_ref();
        let times = || {
            parts.iter().filter_map(|part| {
                if let Values::ParsedTimes(times) = &part.values { Some(times) } else { None }
            })
        };
        let arrays = parts.iter().filter_map(|part| {
            if let Values::Array(array) = &part.values { Some(array.data_type()) } else { None }
        });
        Some(match self.declared_type() {
            Some(DataType::Timestamp(unit, None)) => {
                DataType::Timestamp(*unit, zone.map(|zone| zone.name()))
            }
            Some(declared) => declared.clone(),
            None if times().next().is_some() => {
                let is_last_day = self.role.as_ref().is_some_and(|role| role.is_inclusive_end);
                match is_last_day && times().all(ParsedTimes::are_midnights) {
                    true => DataType::Date32,
                    false => ParsedTimes::data_type(&self.name, times(), zone, partner_is_far),
                }
            }
            None => match arrays
                .max_by_key(|data_type| data_type.is_floating() || data_type.is_nested())
            {
                Some(widest) => widest.clone(),
                None if self.is_unnamed => return None,
                None if self.role.is_some() => DataType::Null,
                None => DataType::Utf8,
            },
        })
    }

    /// A chunk's values in the column's final type. `part` is `None` if its file lacks the column.
    pub fn array(
        &self,
        part: Option<ColumnChunk>,
        rows: usize,
        data_type: &DataType,
    ) -> Result<ArrayRef> {
        match part.map_or(Values::Missing, |part| part.values) {
            Values::Missing => Ok(new_null_array(data_type, rows)),
            Values::ParsedTimes(times) => times.array(&self.name, data_type, self.is_end()),
            Values::Array(values) => cast_column(&values, data_type, &DEFAULT_CAST_OPTIONS)
                .map_err(|error| {
                    exec_datafusion_err!(
                        "column \"{}\" does not fit the type {data_type}: {error}",
                        self.name
                    )
                }),
        }
    }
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

pub(in crate::load) fn is_calendar(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Date32 | DataType::Date64 | DataType::Timestamp(..))
}
