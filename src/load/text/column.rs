//! A column of a text file: which types it may have, and which of its cells mean NULL.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field};

use super::TextSettings;
use super::cell::{Cell, Quoting, trimmed};
use super::cell_type::CellType;
use super::number::Mark;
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

    pub fn is_end(&self) -> bool {
        self.role.as_ref().is_some_and(|role| role.is_end)
    }

    pub fn declared_type(&self) -> Option<&DataType> {
        self.declared.as_ref().map(Field::data_type)
    }

    pub fn decimal_mark(&self) -> Option<Mark> {
        if self.json.is_some() { Some(Mark::Point) } else { self.settings.decimal_mark }
    }

    pub fn cell_types(&self) -> impl Iterator<Item = CellType> {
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

    /// The text of a cell of numbers or dates, unless it spells NULL.
    #[inline]
    pub fn value<'a>(&self, cell: &Cell<'a>) -> Option<&'a str> {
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
    pub fn open_word(&self, cells: &[Cell]) -> Option<String> {
        let nulls =
            cells.iter().take_while(|_| self.is_end()).filter(|it| self.value(it).is_none());
        nulls.map(|cell| trimmed(cell.text)).find(|text| self.is_open_word(text)).map(str::to_owned)
    }

    pub fn text<'a>(&self, cell: &Cell<'a>) -> Option<Cow<'a, str>> {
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
}

pub(in crate::load) fn is_calendar(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Date32 | DataType::Date64 | DataType::Timestamp(..))
}
